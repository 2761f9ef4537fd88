//! Track records. Whatever changes one is written in the same transaction, with its notices in the evidence log.

use jiff::Timestamp;
use remit_core::audit::{self, sha256_hex};
use remit_core::evidence::{self, Event, Submission};
use remit_core::messages::AgentName;
use remit_core::trust::{Notice, Payment, TrackRecord};
use remit_transport::random;
use rusqlite::{Connection, OptionalExtension};

use super::{Store, log};
use crate::refusal::Refusal;

/// Whose record it is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Holder {
    /// By its name, so that neither a restart nor making the Agent again resets it.
    Agent(AgentName),
    /// By the AIP Agent ID that a person registered.
    Outsider(String),
}

const OUTSIDER: &str = "aip:";

impl Holder {
    pub(super) fn key(&self) -> String {
        match self {
            Self::Agent(name) => name.to_string(),
            Self::Outsider(id) => format!("{OUTSIDER}{id}"),
        }
    }

    fn from_key(key: &str) -> Option<Self> {
        let outsider = key.strip_prefix(OUTSIDER).map(|id| Self::Outsider(id.into()));
        outsider.or_else(|| key.parse().ok().map(Self::Agent))
    }
}

/// The Agent in a SPIFFE ID of any trust domain.
pub(crate) fn agent_in(spiffe_id: &str) -> Option<AgentName> {
    let rest = spiffe_id.strip_prefix("spiffe://")?;
    AgentName::from_spiffe_path(rest.get(rest.find('/')?..)?)
}

/// How far a reader has followed the records and the log.
#[derive(Clone, Copy, Default)]
pub(crate) struct Bookmark {
    serial: i64,
    /// `None` skips what is logged already.
    logged: Option<i64>,
}

#[derive(Default)]
pub(crate) struct News {
    pub(crate) records: Vec<(Holder, TrackRecord)>,
    pub(crate) notices: Vec<(Option<AgentName>, Notice)>,
    pub(crate) bookmark: Bookmark,
}

fn read(db: &Connection, holder: &Holder) -> Result<Option<TrackRecord>, Refusal> {
    let mut find = db.prepare_cached("SELECT body FROM track_records WHERE agent = ?")?;
    let body: Option<String> = find.query_row([holder.key()], |row| row.get(0)).optional()?;
    Ok(body.map(|body| serde_json::from_str(&body)).transpose()?)
}

fn amend<T>(
    db: &Connection,
    holder: &Holder,
    now: Timestamp,
    change: impl FnOnce(&mut TrackRecord) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    let mut record = read(db, holder)?.unwrap_or_else(|| TrackRecord::new(now));
    let result = change(&mut record)?;
    for notice in record.take_notices() {
        announce(db, holder, notice, &record, now)?;
    }
    db.prepare_cached(
        "INSERT INTO track_records VALUES (?, (SELECT coalesce(max(serial), 0) + 1 FROM track_records), ?)
         ON CONFLICT (agent) DO UPDATE SET serial = excluded.serial, body = excluded.body",
    )?
    .execute((holder.key(), serde_json::to_string(&record)?))?;
    Ok(result)
}

fn announce(
    db: &Connection,
    holder: &Holder,
    mut notice: Notice,
    record: &TrackRecord,
    now: Timestamp,
) -> Result<(), Refusal> {
    let (namespace, agent) = match holder {
        Holder::Agent(AgentName { namespace, name }) => (namespace.clone(), Some(name.clone())),
        Holder::Outsider(id) => {
            notice.message = format!("{id}: {}", notice.message);
            (String::new(), None)
        }
    };
    let (key, event) =
        (format!("trust/{}", random::uuid()?), Event::Trust { notice, trust: record.status(now) });
    log::append(db, Submission { key, namespace, agent, at: now, event })
}

/// Logs something that changes no record.
pub(super) fn note(
    db: &Connection,
    holder: &Holder,
    notice: Notice,
    now: Timestamp,
) -> Result<(), Refusal> {
    let record = amend(db, holder, now, |record| Ok(record.clone()))?;
    announce(db, holder, notice, &record, now)
}

/// Counts the calls in a segment that is new to the store.
pub(super) fn note_calls(
    db: &Connection,
    agent: &str,
    lines: &[u8],
    now: Timestamp,
) -> Result<(), Refusal> {
    let Ok(agent) = agent.parse() else { return Ok(()) };
    amend(db, &Holder::Agent(agent), now, |record| {
        for call in serde_json::Deserializer::from_slice(lines).into_iter::<audit::Record>() {
            let audit::Record { entry, ts, .. } = call?;
            record.note_call(&entry, ts, now);
        }
        Ok(())
    })
}

/// Puts a payment that has been decided to the anomaly rules. It is `counted` unless it was refused.
pub(super) fn note_payment(
    db: &Connection,
    agent: &AgentName,
    cents: u64,
    counterparty: Option<&str>,
    counted: bool,
    now: Timestamp,
) -> Result<(), Refusal> {
    let holder = Holder::Agent(agent.clone());
    amend(db, &holder, now, |record| {
        let mut payment = Payment { cents, counted, to_stranger: false, to_sibling: false };
        if let Some(name) = counterparty.map(str::trim) {
            let row = (holder.key(), format!("{:.32}", sha256_hex(name.to_lowercase().as_bytes())));
            let mut known =
                db.prepare_cached("SELECT 1 FROM counterparties WHERE agent = ? AND hash = ?")?;
            payment.to_stranger = !known.exists((&row.0, &row.1))?;
            if payment.to_stranger && counted {
                db.prepare_cached("INSERT INTO counterparties VALUES (?, ?)")?.execute(row)?;
            }
            let principal = &record.footing().principal;
            let payee = agent_in(name)
                .or_else(|| name.parse().ok())
                .map(|payee| read(db, &Holder::Agent(payee)));
            payment.to_sibling = name.eq_ignore_ascii_case(principal)
                || payee
                    .transpose()?
                    .flatten()
                    .is_some_and(|payee| payee.footing().principal == *principal);
        }
        record.note_payment(payment, now);
        Ok(())
    })
}

impl Store {
    pub(crate) fn track_record(&self, holder: &Holder) -> Result<Option<TrackRecord>, Refusal> {
        read(&self.connection.lock(), holder)
    }

    /// Changes one record, and returns it.
    pub(crate) fn amend_record(
        &self,
        holder: &Holder,
        now: Timestamp,
        change: impl FnOnce(&mut TrackRecord) -> Result<(), Refusal>,
    ) -> Result<TrackRecord, Refusal> {
        self.write(|db| amend(db, holder, now, |record| change(record).map(|()| record.clone())))
    }

    /// Changes many in one transaction.
    pub(crate) fn amend_records<T>(
        &self,
        changes: Vec<(Holder, T)>,
        now: Timestamp,
        change: impl Fn(&mut TrackRecord, T),
    ) -> Result<(), Refusal> {
        if changes.is_empty() {
            return Ok(());
        }
        self.write(|db| {
            changes.into_iter().try_for_each(|(holder, with)| {
                amend(db, &holder, now, |record| {
                    change(record, with);
                    Ok(())
                })
            })
        })
    }

    pub(crate) fn trust_news(&self, since: Bookmark) -> Result<News, Refusal> {
        let (db, mut news) = (self.connection.lock(), News { bookmark: since, ..News::default() });
        let mut changed = db.prepare_cached(
            "SELECT agent, serial, body FROM track_records WHERE serial > ? ORDER BY serial",
        )?;
        for row in
            changed.query_map([since.serial], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))?
        {
            let (key, serial, body): (String, i64, String) = row?;
            news.records.extend(Holder::from_key(&key).zip(Some(serde_json::from_str(&body)?)));
            news.bookmark.serial = serial;
        }
        let mut end = db.prepare_cached("SELECT coalesce(max(idx), -1) FROM log")?;
        let end = end.query_row([], |row| row.get(0))?;
        let mut logged = db.prepare_cached(
            "SELECT entry FROM log WHERE idx > ? AND kind = 'Trust' ORDER BY idx",
        )?;
        for entry in
            logged.query_map([since.logged.unwrap_or(end)], |row| row.get::<_, String>(0))?
        {
            if let evidence::Entry {
                namespace, agent, event: Event::Trust { notice, .. }, ..
            } = serde_json::from_str(&entry?)?
            {
                news.notices.push((agent.map(|name| AgentName { namespace, name }), notice));
            }
        }
        news.bookmark.logged = Some(end);
        Ok(news)
    }
}

#[cfg(test)]
mod tests {
    use remit_core::audit::{Author, Decision, Entry, Head};
    use remit_core::trust::Footing;

    use super::*;

    #[test]
    fn payments_and_calls_reach_the_record_and_each_notice_is_news_once() {
        let dir = tempfile::tempdir().unwrap();
        let (store, now) = (Store::open(dir.path()).unwrap(), Timestamp::now());
        let [refunds, triage] = ["refunds", "triage"].map(|name| AgentName::new("support", name));
        let both = [&refunds, &triage].map(|name| (Holder::Agent(name.clone()), "acme".to_owned()));
        let settle = |record: &mut TrackRecord, principal| {
            record.set_footing(Footing { principal, ..Footing::default() }, now)
        };
        store.amend_records(both.into(), now, settle).unwrap();
        let mut bookmark = store.trust_news(Bookmark::default()).unwrap().bookmark;
        let mut pay = |cents, to: &str, counted| {
            store.write(|db| note_payment(db, &refunds, cents, Some(to), counted, now)).unwrap();
            let news = store.trust_news(bookmark).unwrap();
            assert_eq!(news.records.len(), 1);
            bookmark = news.bookmark;
            news.notices
                .iter()
                .map(|(_, notice)| notice.change.reason())
                .collect::<Vec<_>>()
                .join(" ")
        };
        for cents in [100, 1900].repeat(10) {
            assert_eq!(pay(cents, "Ada", true), "");
        }
        assert_eq!(pay(2500, " ADA", true), "");
        assert_eq!(pay(2500, "Bo", false), "CounterpartyAnomaly");
        assert_eq!(pay(2500, "Bo", true), "CounterpartyAnomaly", "a refusal makes nobody known");
        assert_eq!(pay(9000, "Bo", true), "MagnitudeAnomaly");

        for payee in [
            "spiffe://cluster.local/ns/support/agent/triage",
            "support/triage",
            "acme",
            "support/nobody",
        ] {
            pay(100, payee, true);
        }
        let entry = Entry { decision: Decision::Allow, tool: "refund".into(), ..Entry::default() };
        let author = Author { agent_id: String::new(), agent: refunds.to_string() };
        let (line, _) = Head::default().append(&author, entry, now, uuid::Uuid::nil()).unwrap();
        store.write(|db| note_calls(db, &author.agent, &line.repeat(4), now)).unwrap();
        let needs =
            store.track_record(&Holder::Agent(refunds)).unwrap().unwrap().explain(now).needs;
        assert!(
            needs.contains(&"4 more successful calls".into()),
            "three went to its own: {needs:?}"
        );
    }
}
