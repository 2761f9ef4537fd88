//! One lookup for any number of callers, and its result for a while after.

use super::error::Fault;
use moka::Expiry;
use prometheus::{IntCounterVec, Opts};
use remit_crds::image::Digest;
use std::time::{Duration, Instant};

/// How long a failure is kept: enough to absorb a burst of pods, and no obstacle to a fix.
pub(super) const BRIEFLY: Duration = Duration::from_secs(2);
/// A lookup goes on after its callers gave up, so that a slow registry costs one retry.
const LOOKUP_LIMIT: Duration = Duration::from_secs(20);
const CAPACITY: u64 = 10_000;

type Entry<T> = Result<(T, Duration), Fault>;

#[derive(Clone)]
pub(super) struct Cache<T> {
    entries: moka::future::Cache<Digest, Entry<T>>,
    step: &'static str,
    lookups: IntCounterVec,
}

/// A hash of all that decides a lookup's result, so that no credential stays in the cache.
pub(super) fn key(question: serde_json::Value) -> Digest {
    Digest::of(question.to_string().as_bytes())
}

#[expect(clippy::expect_used, reason = "the name and labels are constants")]
pub(super) fn lookup_counter() -> IntCounterVec {
    let help = "Lookups that went to an image registry, as opposed to the cache.";
    IntCounterVec::new(Opts::new("remit_image_lookups_total", help), &["step", "outcome"])
        .expect("a valid metric")
}

impl<T: Clone + Send + Sync + 'static> Cache<T> {
    pub(super) fn new(step: &'static str, lookups: IntCounterVec) -> Self {
        let entries = moka::future::Cache::builder().max_capacity(CAPACITY);
        Self { entries: entries.expire_after(OwnLifetime).build(), step, lookups }
    }

    /// The value for `key`. Only the first caller's `lookup` runs; it says how long to keep it.
    pub(super) async fn get(
        &self,
        key: Digest,
        lookup: impl Future<Output = Entry<T>> + Send + 'static,
    ) -> Result<T, Fault> {
        if let Some(entry) = self.entries.get(&key).await {
            return entry.map(|(value, _)| value);
        }
        let Self { entries, step, lookups } = self.clone();
        let counted = async move {
            let entry = tokio::time::timeout(LOOKUP_LIMIT, Box::pin(lookup)).await;
            let entry = entry.unwrap_or_else(|_| Err(Fault::late(LOOKUP_LIMIT)));
            let outcome = entry.as_ref().map_or_else(|fault| fault.kind().label(), |_| "ok");
            lookups.with_label_values(&[step, outcome]).inc();
            entry
        };
        let shared = tokio::spawn(async move { entries.get_with(key, counted).await });
        shared.await.map_err(Fault::unreachable)?.map(|(value, _)| value)
    }
}

struct OwnLifetime;

impl<T> Expiry<Digest, Entry<T>> for OwnLifetime {
    fn expire_after_create(&self, _: &Digest, entry: &Entry<T>, _: Instant) -> Option<Duration> {
        Some(entry.as_ref().map_or(BRIEFLY, |(_, lifetime)| *lifetime))
    }

    fn expire_after_update(
        &self,
        key: &Digest,
        entry: &Entry<T>,
        now: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        self.expire_after_create(key, entry, now)
    }
}
