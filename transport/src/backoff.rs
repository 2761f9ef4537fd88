//! Waiting between attempts to reach another part.

use std::time::Duration;

use crate::random;

const FIRST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(3);

/// Doubles the wait after each failure, and logs a failure only when it differs from the last.
pub struct Backoff {
    what: &'static str,
    delay: Duration,
    last_error: String,
}

impl Backoff {
    pub fn new(what: &'static str) -> Self {
        Self { what, delay: FIRST, last_error: String::new() }
    }

    pub async fn wait(&mut self, error: &anyhow::Error) {
        let error = format!("{error:#}");
        if error != self.last_error {
            tracing::warn!(error, "{}; retrying", self.what);
            self.last_error = error;
        }
        // Jitter keeps every sidecar from returning at the same moment.
        let [jitter] = random::bytes().unwrap_or([0]);
        tokio::time::sleep(self.delay.mul_f32(0.5 + f32::from(jitter) / 512.0)).await;
        self.delay = LONGEST.min(self.delay * 2);
    }

    pub fn reset(&mut self) {
        *self = Self::new(self.what);
    }
}
