//! The log, sealing, search and upkeep together, on a real database.

mod changes;
mod sessions;

use ed25519_dalek::{Signer, SigningKey};
use futures::TryStreamExt;
use jiff::{SignedDuration, Timestamp};
use remit_core::{
    audit::{self, Author, Decision, Head, Search, sha256_hex},
    evidence::{Consistency, Entry, Event, Selection, Settings, Signed, Submission, Verifier},
    messages::segment_message,
};
use remit_transport::{audit::Segment, random};
use serde_json::{Value, json};
use tempfile::TempDir;
use uuid::Uuid;

use super::{Sidecar, Store};

const DAY: u64 = 86_400;

fn open() -> (TempDir, Store) {
    let dir = TempDir::new().unwrap();
    let store = Store::open(dir.path()).unwrap();
    store.connection.lock().execute_batch("PRAGMA synchronous = OFF").unwrap();
    (dir, store)
}

fn submission(key: &str, namespace: &str, agent: Option<&str>, event: Event) -> Submission {
    Submission {
        key: key.into(),
        namespace: namespace.into(),
        agent: agent.map(Into::into),
        at: Timestamp::now(),
        event,
    }
}

fn approval(number: u64) -> Event {
    let text = String::new;
    Event::Approval {
        hold: number.to_string(),
        upstream: text(),
        action: text(),
        verdict: text(),
        by: None,
    }
}

fn revision(revision: u64) -> Submission {
    let passport = json!({
        "id": format!("urn:{revision}"), "cryptographic_identity": {"did": "did:web:a.example"},
        "security": {"attestation": {}}, "extensions": {"dev.remit": {"tier": "R2"}},
    });
    submission(
        &format!("r{revision}"),
        "team",
        Some("bot"),
        Event::Revision { revision, sources: Vec::new(), passport },
    )
}

fn of(namespace: &str, agent: Option<&str>) -> Selection {
    Selection {
        namespace: Some(namespace.into()),
        agent: agent.map(Into::into),
        ..Selection::default()
    }
}

fn export(store: &Store, selection: Selection) -> Vec<String> {
    let contents = store.contents(selection).unwrap();
    let (mut text, mut done) = (Signed::line(&contents, &store.key()).unwrap(), 0);
    while let (lines, count @ 1..) = store.lines(&contents, done).unwrap() {
        text.extend(lines);
        done += count;
    }
    String::from_utf8(text).unwrap().lines().map(Into::into).collect()
}

/// The entries, or the number of the first bad line and its fault.
fn verify(store: &Store, lines: &[String]) -> Result<Vec<Entry>, (usize, String)> {
    let verifier = Verifier::new(lines[0].as_bytes(), Some(&[store.key().verifying_key()]));
    let mut verifier = verifier.map_err(|why| (1, why))?;
    let entries = (2..)
        .zip(&lines[1..])
        .map(|(number, line)| verifier.feed(line.as_bytes()).map_err(|why| (number, why)));
    let entries = entries.collect::<Result<_, _>>()?;
    verifier.finish().map(|_| entries).map_err(|why| (lines.len() + 1, why))
}

struct Pod {
    sidecar: Sidecar,
    head: Head,
    key: SigningKey,
}

impl Pod {
    fn start(store: &Store) -> Self {
        let (id, key) = (random::uuid().unwrap(), SigningKey::from_bytes(&[1; 32]));
        let sidecar = Sidecar {
            id,
            agent_id: format!("cluster.local/{id}"),
            namespace: "team".into(),
            agent: "team/bot".into(),
        };
        store.register(&sidecar, Some("bot-0"), &key.verifying_key()).unwrap();
        Self { sidecar, head: Head::default(), key }
    }

    /// Ships one segment of allowed calls, each with some fields replaced.
    fn ship(&mut self, store: &Store, changes: &[Value]) -> Segment {
        let (author, mut text) = (
            Author { agent_id: self.sidecar.agent_id.clone(), agent: "team/bot".into() },
            Vec::new(),
        );
        for change in changes {
            let entry = audit::Entry {
                decision: Decision::Allow,
                tool: "search".into(),
                upstream: Some("tickets".into()),
                revision: Some(1),
                principal_id: "support@acme.example".into(),
                policy_name: "spiffe://cluster.local/ns/team/agent/bot".into(),
                arguments_hash: sha256_hex(&random::bytes::<8>().unwrap()),
                ..audit::Entry::default()
            };
            let line = self
                .head
                .append(&author, entry, Timestamp::now(), random::uuid().unwrap())
                .unwrap()
                .0;
            let mut record: Value = serde_json::from_slice(&line).unwrap();
            record.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
            self.head = Head::after(self.head.records, record.to_string().as_bytes());
            text.extend(format!("{record}\n").bytes());
        }
        let body = zstd::bulk::compress(&text, 1).unwrap();
        let segment =
            Segment { signature: self.key.sign(&segment_message(self.sidecar.id, &body)), body };
        store.append(&self.sidecar, &segment).unwrap();
        segment
    }
}

async fn audit_export(store: &Store) -> Vec<String> {
    let text = crate::export::stream(store.clone(), None, &|_| true)
        .await
        .unwrap()
        .try_concat()
        .await
        .unwrap();
    String::from_utf8(text).unwrap().lines().map(Into::into).collect()
}

fn verify_audit(lines: &[String]) -> Result<audit::Summary, audit::Fault> {
    let mut verifier = audit::Verifier::new(None);
    (1..).zip(lines).try_for_each(|(number, line)| verifier.feed(number, line.as_bytes()))?;
    verifier.finish()
}

#[test]
fn verification_names_the_first_fault_of_any_selection() {
    let ((_dir, store), (_other_dir, other)) = (open(), open());
    let owners = [("team", Some("bot")), ("other", Some("bot")), ("team", None)];
    let all: Vec<_> = (0..12)
        .zip(owners.iter().cycle())
        .map(|(n, (ns, agent))| submission(&n.to_string(), ns, *agent, approval(n)))
        .collect();
    for store in [&store, &store, &other] {
        store.log(&all).unwrap();
    }
    let everything = export(&store, Selection::default());
    for (namespace, agent, count) in
        [(None, None, 12), (Some("team"), None, 8), (Some("team"), Some("bot"), 4)]
    {
        let selection = Selection {
            namespace: namespace.map(Into::into),
            agent: agent.map(Into::into),
            ..Selection::default()
        };
        let lines = export(&store, selection.clone());
        assert_eq!(verify(&store, &lines).unwrap().len(), count);
        let fault = |change: &dyn Fn(&mut Vec<String>), line, expected: &str| {
            let mut changed = lines.clone();
            change(&mut changed);
            let (at, why) = verify(&store, &changed).unwrap_err();
            assert!(at == line && why.contains(expected), "line {at}: {why}");
        };
        let edit = |line: &mut String| *line = line.replace("\"hold\":\"", "\"hold\":\"1");
        fault(&|lines| edit(&mut lines[2]), 3, "altered or made up");
        fault(&|lines| edit(&mut lines[count]), count + 1, "altered or made up");
        fault(&|lines| drop(lines.remove(1)), 2, "missing, repeated or moved");
        fault(&|lines| lines.swap(2, 3), 3, "missing, repeated or moved");
        fault(&|lines| lines.insert(3, everything[2].clone()), 4, "");
        fault(&|lines| lines.push(lines[count].clone()), count + 2, "added after");
        fault(&|lines| drop(lines.pop()), count + 1, "cut off");
        fault(
            &|lines| lines[0] = lines[0].replace("\"size\":", "\"size\":1"),
            1,
            "signature is invalid",
        );
        fault(&|lines| *lines = export(&other, selection.clone()), 1, "another key");
    }
    let times: Vec<_> = verify(&store, &everything).unwrap().iter().map(|entry| entry.ts).collect();
    let window = export(
        &store,
        Selection { since: Some(times[3]), until: Some(times[7]), ..Selection::default() },
    );
    assert_eq!(
        verify(&store, &window).unwrap().iter().map(|entry| entry.index).collect::<Vec<_>>(),
        [3, 4, 5, 6]
    );
}

#[test]
fn a_checkpoint_shows_a_rewritten_log() {
    let (_dir, store) = open();
    let log = |name: &str, count| {
        (0..count).for_each(|n| {
            store.log(&[submission(&format!("{name}{n}"), "", None, approval(n))]).unwrap()
        })
    };
    log("a", 5);
    let earlier = Some(store.checkpoint(0).unwrap().checkpoint);
    let check =
        || Consistency { earlier: earlier.clone(), ..store.checkpoint(5).unwrap() }.check(None);
    log("b", 6);
    assert_eq!(check().unwrap().0.size, 11);
    store.connection.lock().execute_batch("DELETE FROM log; DELETE FROM log_nodes").unwrap();
    assert!(check().unwrap_err().contains("rewritten or cut"));
    log("c", 11);
    assert!(check().unwrap_err().contains("rewritten or cut"));
}

#[tokio::test]
async fn records_that_came_one_at_a_time_are_merged_into_200_bytes_each() {
    let (_dir, store) = open();
    let used = || {
        let used = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        store.connection.lock().query_row(used, [], |row| row.get::<_, i64>(0)).unwrap()
    };
    let (mut pod, empty) = (Pod::start(&store), used());
    let last = (0..2000).map(|_| pod.ship(&store, &[json!({})])).last().unwrap();
    let records = |mut lines: Vec<String>| lines.pop().map(|_| lines.split_off(1));
    let before = audit_export(&store).await;
    store.tidy(Timestamp::now() + SignedDuration::from_mins(10)).unwrap();

    let each = (used() - empty) / 2000;
    println!("{each} bytes a record");
    assert!(each <= 200, "{each} bytes a record");
    assert_eq!(records(audit_export(&store).await), records(before));
    assert_eq!(store.append(&pod.sidecar, &last).unwrap(), 0);
}

#[tokio::test]
async fn retention_removes_the_old_and_what_is_left_still_verifies() {
    let (_dir, store) = open();
    let settings = Settings {
        origin: String::new(),
        audit_retention_seconds: 90 * DAY,
        compliance_retention_seconds: 100 * DAY,
    };
    store
        .log(&[submission("s", "", None, Event::Settings(settings)), revision(1), revision(2)])
        .unwrap();
    let (mut pod, later) =
        (Pod::start(&store), |days: i64| Timestamp::now() + SignedDuration::from_hours(24 * days));
    pod.ship(&store, &[json!({}), json!({})]);
    store.tidy(later(89)).unwrap();
    assert_eq!(verify_audit(&audit_export(&store).await).unwrap().records, 2);

    let reading = store.reading().await;
    store.tidy(later(91)).unwrap();
    drop(reading);
    assert_eq!(verify_audit(&audit_export(&store).await).unwrap().records, 2);

    store.tidy(later(91)).unwrap();
    pod.ship(&store, &[json!({})]);
    let lines = audit_export(&store).await;
    let summary = verify_audit(&lines).unwrap();
    assert_eq!((summary.records, summary.expired_records), (1, 2));
    assert!(
        verify_audit(&[&lines[..1], &lines[2..]].concat()).is_err()
            && verify_audit(&lines[..2]).is_err()
    );
    assert_eq!(export(&store, Selection::default()).len(), 4);

    store.tidy(later(101)).unwrap();
    store.log(&[revision(3)]).unwrap();
    assert_eq!(
        verify(&store, &export(&store, Selection::default()))
            .unwrap()
            .iter()
            .map(|entry| entry.index)
            .collect::<Vec<_>>(),
        [3]
    );
    assert_eq!(
        [1, 2].map(|revision| store.passport("team/bot", Some(revision)).unwrap().is_some()),
        [false, true]
    );
}

#[test]
fn a_search_finds_only_what_it_asks_for_and_a_tail_only_what_is_new() {
    let (_dir, store) = open();
    let mut pod = Pod::start(&store);
    pod.ship(
        &store,
        &[
            json!({"ts": "2026-01-01T00:00:00Z"}),
            json!({"tool": "delete", "decision": "DENY", "eventId": Uuid::max()}),
        ],
    );
    pod.ship(&store, &[json!({"follows": Uuid::max()})]);
    let found = |search: Value| {
        let records =
            store.search(&serde_json::from_value::<Search>(search).unwrap()).unwrap().records;
        let mut seqs: Vec<_> = records
            .iter()
            .map(|line| serde_json::from_str::<audit::Record>(line.get()).unwrap().seq)
            .collect();
        seqs.sort();
        seqs
    };
    for (search, expected) in [
        (json!({"namespace": "team", "agent": "bot"}), vec![0, 1, 2]),
        (json!({"namespace": "other", "agent": "team/bot"}), vec![]),
        (json!({"agent": "other"}), vec![]),
        (json!({"decision": "DENY"}), vec![1]),
        (json!({"action": "se*"}), vec![0, 2]),
        (json!({"event": Uuid::max()}), vec![1, 2]),
        (json!({"since": "2026-01-01T00:00:01Z"}), vec![1, 2]),
        (json!({"until": "2026-01-01T00:00:01Z"}), vec![0]),
        (json!({"before": 2}), vec![0, 1]),
        (json!({"after": 1}), vec![2]),
        (json!({"after": 2}), vec![]),
    ] {
        assert_eq!(found(search.clone()), expected, "{search}");
    }
}
