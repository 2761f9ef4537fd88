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

/// Bytes that count against the room until the last reader drops them.
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    limit: usize,
    room: Room,
}

impl Room {
    /// A buffer for at most `limit` bytes. All of them together hold at most twice that, and a reserve.
    pub(crate) fn buffer(&self, limit: usize) -> Buffer {
        Buffer { bytes: Vec::new(), limit, room: self.clone() }
    }

    /// Counts the edited copy of a body that was buffered.
    pub(crate) fn adopt(&self, bytes: impl Into<Vec<u8>>) -> Bytes {
        let bytes = bytes.into();
        self.0.fetch_add(bytes.len(), Relaxed);
        Bytes::from_owner(Buffer { limit: bytes.len(), bytes, room: self.clone() })
    }
}

impl Buffer {
    pub(crate) fn push(&mut self, chunk: &[u8]) -> Result<(), Full> {
        let length = self.bytes.len().saturating_add(chunk.len());
        if length > self.limit {
            return Err(Full::Body);
        }
        let bound = self.limit.saturating_mul(2).saturating_add(if length <= SMALL { 2 * RESERVE } else { RESERVE });
        let take = |used: usize| used.checked_add(chunk.len()).filter(|used| *used <= bound);
        self.room.0.fetch_update(Relaxed, Relaxed, take).map_err(|_| Full::Room)?;
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }

    /// Hands over what was pushed, and starts again.
    pub(crate) fn take(&mut self) -> Bytes {
        let empty = self.room.buffer(self.limit);
        Bytes::from_owner(std::mem::replace(self, empty))
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.room.0.fetch_sub(self.bytes.len(), Relaxed);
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
