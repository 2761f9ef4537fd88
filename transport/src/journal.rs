//! What the webhook and the operator have to tell the evidence log, on its way to the authority.
//!
//! Admission must work while the authority is down, so this waits in memory and never blocks. The authority is told
//! when a run begins and ends, and so can log a gap for one that was cut short.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;
use parking_lot::Mutex;
use remit_core::evidence::{MAX_ENTRY, Submission, Writer};
use reqwest::header::CONTENT_TYPE;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use uuid::Uuid;

use crate::{backoff::Backoff, exchange, random, shutdown::CancellationToken};

const CAPACITY: usize = 32 << 20;
const LINGER: Duration = Duration::from_millis(200);
const LAST_TRY: Duration = Duration::from_secs(3);
/// How often the authority hears from a journal that has nothing to say.
const HEARTBEAT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Journal(Arc<Shared>);

struct Shared {
    writer: Writer,
    run: Uuid,
    queue: Mutex<Queue>,
    written: Notify,
}

#[derive(Default)]
struct Queue {
    /// The key and the JSON of each.
    waiting: VecDeque<(String, String)>,
    keys: HashSet<String>,
    bytes: usize,
    /// How many the authority has taken.
    sent: u64,
    /// How many did not fit, and since when.
    lost: Option<(u64, Timestamp)>,
}

impl Queue {
    fn push(&mut self, submission: &Submission) {
        if self.keys.contains(&submission.key) {
            return;
        }
        match serde_json::to_string(submission) {
            Ok(json) if json.len() <= MAX_ENTRY / 2 && self.bytes + json.len() <= CAPACITY => {
                self.bytes += json.len();
                self.keys.insert(submission.key.clone());
                self.waiting.push_back((submission.key.clone(), json));
            }
            _ => {
                let (count, _) = self.lost.get_or_insert_with(|| {
                    tracing::warn!("records for the evidence log are being dropped");
                    (0, submission.at)
                });
                *count += 1;
            }
        }
    }

    /// The oldest ones as a JSON list, and how many they are.
    fn batch(&self) -> (String, usize) {
        let mut bytes = 0;
        let fits = |json: &&str| {
            bytes += json.len();
            bytes <= MAX_ENTRY
        };
        let batch: Vec<_> =
            self.waiting.iter().map(|(_, json)| json.as_str()).take_while(fits).collect();
        (format!("[{}]", batch.join(",")), batch.len())
    }

    fn forget(&mut self, count: usize, writer: Writer) -> std::io::Result<()> {
        self.sent += count as u64;
        for (key, json) in self.waiting.drain(..count) {
            self.keys.remove(&key);
            self.bytes -= json.len();
        }
        if let Some((lost, since)) = self.lost.take() {
            self.push(&Submission::gap(random::uuid()?.to_string(), writer, Some(lost), since));
        }
        Ok(())
    }
}

impl Journal {
    pub fn new(writer: Writer) -> std::io::Result<Self> {
        let run = random::uuid()?;
        Ok(Self(Arc::new(Shared { writer, run, queue: Mutex::default(), written: Notify::new() })))
    }

    pub fn write(&self, submission: &Submission) {
        self.0.queue.lock().push(submission);
        self.0.written.notify_one();
    }

    /// Sends what is written to the authority in `namespace` until `stop`, and then tries once more.
    pub async fn ship(
        &self,
        namespace: &str,
        client: impl Fn() -> anyhow::Result<reqwest::Client>,
        stop: &CancellationToken,
    ) {
        let url = format!("https://remit-authority.{namespace}.svc/v1/log");
        let send = async |query: String, body: String| {
            let request = client()?.post(format!("{url}?{query}"));
            exchange::send(request.header(CONTENT_TYPE, "application/json").body(body))
                .await
                .map(drop)
        };
        self.deliver(send, stop).await;
    }

    async fn deliver(
        &self,
        send: impl AsyncFn(String, String) -> anyhow::Result<()>,
        stop: &CancellationToken,
    ) {
        let Shared { writer, run, queue, written } = &*self.0;
        let flush = async |is_stopping: bool| loop {
            let ((body, count), sent) = {
                let queue = queue.lock();
                (queue.batch(), queue.sent)
            };
            let last = is_stopping && count == 0 && queue.lock().lost.is_none();
            send(format!("run={run}&sent={sent}&last={last}"), body).await?;
            let mut queue = queue.lock();
            queue.forget(count, *writer)?;
            if last || (!is_stopping && queue.waiting.is_empty()) {
                return anyhow::Ok(());
            }
        };
        let shipping = async {
            let mut backoff = Backoff::new("cannot write to the evidence log");
            loop {
                match flush(false).await {
                    Ok(()) => {
                        backoff.reset();
                        timeout(HEARTBEAT, written.notified()).await.ok();
                        sleep(LINGER).await;
                    }
                    Err(error) => backoff.wait(&error).await,
                }
            }
        };
        stop.run_until_cancelled(shipping).await;
        if !matches!(timeout(LAST_TRY, flush(true)).await, Ok(Ok(()))) {
            tracing::warn!(
                lost = queue.lock().waiting.len(),
                "stopping without the authority, which will log a gap"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use remit_core::evidence::Event;

    use super::*;

    #[test]
    fn what_does_not_fit_is_counted_in_the_log_itself() {
        let event = Event::Change {
            object: "a".repeat(MAX_ENTRY / 3),
            version: String::new(),
            manifest: None,
        };
        let large = Submission {
            key: "k".into(),
            namespace: String::new(),
            agent: None,
            at: Timestamp::UNIX_EPOCH,
            event,
        };
        let (mut queue, mut sent) = (Queue::default(), Vec::new());
        // The second of each that waits takes no room.
        for key in (0..40).chain(0..60) {
            queue.push(&Submission { key: key.to_string(), ..large.clone() });
        }
        while let (body, count @ 1..) = queue.batch() {
            assert!(body.len() < 2 * MAX_ENTRY);
            sent.extend(serde_json::from_str::<Vec<Submission>>(&body).unwrap());
            queue.forget(count, Writer::Webhook).unwrap();
        }
        let gap = sent.pop().unwrap();
        let lost = Event::Gap { writer: Writer::Webhook, lost: Some(13) };
        assert_eq!((sent.len(), gap.event, queue.bytes), (47, lost, 0));
    }

    #[tokio::test]
    async fn a_run_signs_off_only_once_the_authority_has_all_of_it() {
        for (is_up, expected) in [
            (true, &["sent=0&last=false", "sent=1&last=true"][..]),
            (false, &["sent=0&last=false"]),
        ] {
            let (journal, stop) =
                (Journal::new(Writer::Webhook).unwrap(), CancellationToken::new());
            journal.write(&Submission::gap(
                "k".into(),
                Writer::Webhook,
                None,
                Timestamp::UNIX_EPOCH,
            ));
            stop.cancel();
            let asked = Mutex::new(Vec::new());
            let send = async |query: String, _| {
                asked.lock().push(query.split_once('&').unwrap().1.to_owned());
                if is_up { Ok(()) } else { anyhow::bail!("it is down") }
            };
            journal.deliver(send, &stop).await;
            assert_eq!(asked.into_inner(), expected);
        }
    }
}
