//! What the webhook and the operator have to tell the evidence log, on its way to the authority.
//!
//! Admission must work while the authority is down, so this waits in memory and never blocks.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;
use parking_lot::Mutex;
use remit_core::evidence::{Event, MAX_ENTRY, Submission};
use reqwest::header::CONTENT_TYPE;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use crate::{backoff::Backoff, exchange, random, shutdown::CancellationToken};

const CAPACITY: usize = 32 << 20;
const LINGER: Duration = Duration::from_millis(200);
const LAST_TRY: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub struct Journal(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    written: Notify,
}

#[derive(Default)]
struct Queue {
    /// The key and the JSON of each.
    waiting: VecDeque<(String, String)>,
    keys: HashSet<String>,
    bytes: usize,
    lost: u64,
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
                if self.lost == 0 {
                    tracing::warn!("records for the evidence log are being dropped");
                }
                self.lost += 1;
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

    fn forget(&mut self, count: usize) -> std::io::Result<()> {
        for (key, json) in self.waiting.drain(..count) {
            self.keys.remove(&key);
            self.bytes -= json.len();
        }
        if self.lost > 0 {
            let (key, event) =
                (random::uuid()?.to_string(), Event::Gap { lost: std::mem::take(&mut self.lost) });
            self.push(&Submission {
                key,
                namespace: String::new(),
                agent: None,
                at: Timestamp::now(),
                event,
            });
        }
        Ok(())
    }
}

impl Journal {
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
        let flush = async || {
            while !self.0.queue.lock().waiting.is_empty() {
                let (body, count) = self.0.queue.lock().batch();
                exchange::send(
                    client()?.post(&url).header(CONTENT_TYPE, "application/json").body(body),
                )
                .await?;
                self.0.queue.lock().forget(count)?;
            }
            anyhow::Ok(())
        };
        let shipping = async {
            let mut backoff = Backoff::new("cannot write to the evidence log");
            loop {
                match flush().await {
                    Ok(()) => {
                        backoff.reset();
                        self.0.written.notified().await;
                        sleep(LINGER).await;
                    }
                    Err(error) => backoff.wait(&error).await,
                }
            }
        };
        stop.run_until_cancelled(shipping).await;
        if !matches!(timeout(LAST_TRY, flush()).await, Ok(Ok(()))) {
            tracing::warn!(
                lost = self.0.queue.lock().waiting.len(),
                "records never reached the evidence log"
            );
        }
    }
}

#[cfg(test)]
mod tests {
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
            queue.forget(count).unwrap();
        }
        let gap = sent.pop().unwrap();
        assert_eq!((sent.len(), gap.event, queue.bytes), (47, Event::Gap { lost: 13 }, 0));
    }
}
