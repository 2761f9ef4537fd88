use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

/// What small calls may use beyond the shared bound, so that large bodies cannot starve them.
const RESERVE: usize = 8 << 20;
const SMALL: usize = 64 << 10;

/// The memory that all buffered bodies share.
#[derive(Clone, Default)]
pub(crate) struct Room(Arc<AtomicUsize>);

/// Why a buffer took no more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Full {
    Body,
    Room,
}

/// A share of the room, for one body.
pub(crate) struct Claim {
    held: usize,
    limit: usize,
    room: Room,
}

/// Bytes that count against the room until the last reader drops them.
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    claim: Claim,
}

impl Room {
    /// A share of at most `limit` bytes. All of them together hold at most twice that, and a reserve.
    pub(crate) fn claim(&self, limit: usize) -> Claim {
        Claim { held: 0, limit, room: self.clone() }
    }

    pub(crate) fn buffer(&self, limit: usize) -> Buffer {
        Buffer { bytes: Vec::new(), claim: self.claim(limit) }
    }

    /// Counts the edited copy of a body that was buffered.
    pub(crate) fn adopt(&self, bytes: impl Into<Vec<u8>>) -> Bytes {
        let bytes = bytes.into();
        self.0.fetch_add(bytes.len(), Relaxed);
        let claim = Claim { held: bytes.len(), limit: bytes.len(), room: self.clone() };
        Bytes::from_owner(Buffer { bytes, claim })
    }
}

impl Claim {
    pub(crate) fn set(&mut self, length: usize) -> Result<(), Full> {
        if length > self.limit {
            return Err(Full::Body);
        }
        let bound = self.limit.saturating_mul(2).saturating_add(if length <= SMALL {
            2 * RESERVE
        } else {
            RESERVE
        });
        let change = |used: usize| {
            (used - self.held).checked_add(length).filter(|now| *now <= bound.max(used))
        };
        self.room.0.fetch_update(Relaxed, Relaxed, change).map_err(|_| Full::Room)?;
        self.held = length;
        Ok(())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.room.0.fetch_sub(self.held, Relaxed);
    }
}

impl Buffer {
    pub(crate) fn push(&mut self, chunk: &[u8]) -> Result<(), Full> {
        self.claim.set(self.bytes.len().saturating_add(chunk.len()))?;
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }

    /// Hands over what was pushed, and starts again.
    pub(crate) fn take(&mut self) -> Bytes {
        let empty = self.claim.room.buffer(self.claim.limit);
        Bytes::from_owner(std::mem::replace(self, empty))
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_bodies_share_a_bound_and_small_ones_still_pass() {
        let (room, large) = (Room::default(), vec![0; RESERVE]);
        let fill = |chunk: &[u8]| {
            let mut buffer = room.buffer(RESERVE);
            buffer.push(chunk).map(|()| buffer.take())
        };
        let mut held: Vec<_> = (0..3).map(|_| fill(&large).unwrap()).collect();
        assert_eq!(fill(&large), Err(Full::Room));
        assert!(fill(b"small").is_ok());
        held.pop();
        assert!(fill(&large).is_ok());
        assert_eq!(room.buffer(4).push(b"12345"), Err(Full::Body));
    }
}
