//! The rate limit of the public API.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::refusal::Refusal;

const PER_MINUTE: u32 = 120;
const MINUTE: Duration = Duration::from_secs(60);
const MAX_CLIENTS: usize = 100_000;

#[derive(Default)]
pub(crate) struct Throttle(Mutex<Clients>);

#[derive(Default)]
struct Clients {
    /// When each one's minute began, and its requests since.
    minutes: HashMap<IpAddr, (Instant, u32)>,
    swept: Option<Instant>,
}

impl Throttle {
    pub(crate) fn admit(&self, client: IpAddr, now: Instant) -> Result<(), Refusal> {
        let Clients { minutes, swept } = &mut *self.0.lock();
        if swept.is_none_or(|swept| now - swept >= MINUTE) {
            minutes.retain(|_, (start, _)| now - *start < MINUTE);
            *swept = Some(now);
        }
        if minutes.len() >= MAX_CLIENTS && !minutes.contains_key(&client) {
            return Err(Refusal::TooMany("the authority has too many clients just now".into()));
        }
        let (start, requests) = minutes.entry(client).or_insert((now, 0));
        if now - *start >= MINUTE {
            (*start, *requests) = (now, 0);
        }
        if *requests == PER_MINUTE {
            return Err(Refusal::TooMany(format!(
                "a client may make {PER_MINUTE} requests a minute"
            )));
        }
        *requests += 1;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_client_has_120_requests_a_minute() {
        let (throttle, start) = (Throttle::default(), Instant::now());
        let admitted = |client: u8, second| {
            let admit = |_: &u8| {
                throttle
                    .admit([192, 0, 2, client].into(), start + Duration::from_secs(second))
                    .is_ok()
            };
            (0..200).filter(admit).count()
        };
        assert_eq!(
            [admitted(1, 0), admitted(2, 30), admitted(1, 59), admitted(1, 60), admitted(2, 61)],
            [120, 120, 0, 120, 0]
        );
    }
}
