//! Waiting on a condition.

use std::fmt::Display;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(180);

/// Tries `attempt` until it succeeds, and panics with its last error if it never does.
#[track_caller]
pub fn eventually<T, E: Display>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(100));
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) if start.elapsed() > PATIENCE => {
                panic!("gave up waiting until {what}: {error}")
            }
            Err(_) => sleep(pause),
        }
        pause = Duration::from_secs(1).min(pause * 2);
    }
}
