//! Merkle trees with the hashing and proofs of RFC 6962.

use aws_lc_rs::digest::{Context, SHA256};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use std::fmt;

/// A SHA-256 hash, written in hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hash(pub [u8; 32]);

fn sha256(parts: &[&[u8]]) -> Hash {
    let (mut context, mut hash) = (Context::new(&SHA256), [0; 32]);
    parts.iter().for_each(|part| context.update(part));
    hash.copy_from_slice(context.finish().as_ref());
    Hash(hash)
}

pub fn leaf(entry: &[u8]) -> Hash {
    sha256(&[&[0], entry])
}

pub fn parent(left: Hash, right: Hash) -> Hash {
    sha256(&[&[1], &left.0, &right.0])
}

/// The size of the left subtree of `size` leaves: the greatest power of two below it.
fn split(size: u64) -> u64 {
    1 << size.saturating_sub(1).checked_ilog2().unwrap_or(0)
}

/// A tree that keeps the hash of every complete subtree, from which all else follows.
pub trait Tree {
    type Error;

    /// The hash of the `index`th run of `2^level` leaves.
    fn complete(&self, level: u32, index: u64) -> Result<Hash, Self::Error>;

    fn root(&self, size: u64) -> Result<Hash, Self::Error> {
        if size == 0 { Ok(sha256(&[])) } else { subtree(self, 0, size) }
    }

    /// The proof that leaf `index` is among the first `size`.
    fn inclusion(&self, index: u64, size: u64) -> Result<Vec<Hash>, Self::Error> {
        let siblings = descend(index, size, |_, length| length <= 1).1;
        siblings.iter().rev().map(|span| subtree(self, span.start, span.length)).collect()
    }

    /// The proof that the tree of `size` leaves begins with the tree of `earlier` leaves.
    fn consistency(&self, earlier: u64, size: u64) -> Result<Vec<Hash>, Self::Error> {
        let Some((shared, siblings)) = descend_to_edge(earlier, size) else {
            return Ok(Vec::new());
        };
        // A verifier already holds the earlier root, so a subtree that is just that is left out.
        let spans = (shared.start > 0).then_some(&shared).into_iter().chain(siblings.iter().rev());
        spans.map(|span| subtree(self, span.start, span.length)).collect()
    }
}

struct Span {
    start: u64,
    length: u64,
}

fn subtree<T: Tree + ?Sized>(tree: &T, start: u64, length: u64) -> Result<Hash, T::Error> {
    if length.is_power_of_two() {
        return tree.complete(length.ilog2(), start / length);
    }
    let left = split(length);
    Ok(parent(subtree(tree, start, left)?, subtree(tree, start + left, length - left)?))
}

/// Goes from the root towards leaf `index`, and gives where it stopped and what it passed by.
fn descend(index: u64, size: u64, stop: impl Fn(u64, u64) -> bool) -> (Span, Vec<Span>) {
    let (mut at, mut siblings) = (Span { start: 0, length: size }, Vec::new());
    while !stop(at.start, at.length) {
        let left = Span { start: at.start, length: split(at.length) };
        let right = Span { start: left.start + left.length, length: at.length - left.length };
        let (next, sibling) = if index < right.start { (left, right) } else { (right, left) };
        siblings.push(sibling);
        at = next;
    }
    (at, siblings)
}

/// Down to the greatest subtree that ends where the earlier tree does.
fn descend_to_edge(earlier: u64, size: u64) -> Option<(Span, Vec<Span>)> {
    let ends_there = |start, length| start + length == earlier;
    (1..=size).contains(&earlier).then(|| descend(earlier - 1, size, ends_there))
}

pub fn includes(root: Hash, size: u64, index: u64, leaf: Hash, proof: &[Hash]) -> bool {
    let siblings = descend(index, size, |_, length| length <= 1).1;
    let climb = |hash, (span, sibling): (&Span, &Hash)| match span.start > index {
        true => parent(hash, *sibling),
        false => parent(*sibling, hash),
    };
    index < size
        && siblings.len() == proof.len()
        && siblings.iter().rev().zip(proof).fold(leaf, climb) == root
}

/// Whether the tree `later` begins with the tree `earlier`. Each is a size and a root.
pub fn extends(earlier: (u64, Hash), later: (u64, Hash), proof: &[Hash]) -> bool {
    let Some((shared, siblings)) = descend_to_edge(earlier.0, later.0) else {
        return earlier == (0, sha256(&[])) && proof.is_empty();
    };
    let start = if shared.start > 0 { proof.split_first() } else { Some((&earlier.1, proof)) };
    let Some((start, proof)) = start.filter(|(_, proof)| proof.len() == siblings.len()) else {
        return false;
    };
    let climb = |(old, new), (span, sibling): (&Span, &Hash)| match span.start >= earlier.0 {
        true => (old, parent(new, *sibling)),
        false => (parent(*sibling, old), parent(*sibling, new)),
    };
    siblings.iter().rev().zip(proof).fold((*start, *start), climb) == (earlier.1, later.1)
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl Serialize for Hash {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Hash {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut hash = [0; 32];
        hex::decode_to_slice(String::deserialize(deserializer)?, &mut hash)
            .map_err(D::Error::custom)?;
        Ok(Self(hash))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Tree for Vec<Hash> {
        type Error = ();

        fn complete(&self, level: u32, index: u64) -> Result<Hash, ()> {
            match level {
                0 => self.get(index as usize).copied().ok_or(()),
                _ => Ok(parent(
                    self.complete(level - 1, 2 * index)?,
                    self.complete(level - 1, 2 * index + 1)?,
                )),
            }
        }
    }

    /// The tree of seven leaves that RFC 6962 §2.1.3 draws.
    #[test]
    fn proofs_are_those_of_the_rfc() {
        let tree: Vec<_> = (0..7).map(|n| leaf(&[n])).collect();
        let [_, b, c, d, e, f, j] = tree[..] else { panic!() };
        let (g, h, i) = (parent(tree[0], b), parent(c, d), parent(e, f));
        let (k, l) = (parent(g, h), parent(i, j));
        assert_eq!(tree.root(7), Ok(parent(k, l)));
        assert_eq!(
            [0, 3, 6].map(|index| tree.inclusion(index, 7).unwrap()),
            [vec![b, h, l], vec![c, g, l], vec![i, k]]
        );
        assert_eq!(
            [3, 4, 6].map(|size| tree.consistency(size, 7).unwrap()),
            [vec![c, d, g, l], vec![l], vec![i, j, k]]
        );
        assert_eq!(
            leaf(b"").to_string(),
            "6e340b9cffb37a989ca544e6bb780a2c78901d3fb33738768511a30617afa01d"
        );
    }

    #[test]
    fn a_proof_holds_for_its_own_claim_alone() {
        let tree: Vec<_> = (0..18).map(|n| leaf(&[n])).collect();
        let head = |size| (size, tree.root(size).unwrap());
        for (size, at) in (1..18).flat_map(|size| (0..size).map(move |at| (size, at))) {
            let (root, own, proof) =
                (head(size).1, tree[at as usize], tree.inclusion(at, size).unwrap());
            assert!(includes(root, size, at, own, &proof));
            assert!(
                !includes(root, size, at + 1, own, &proof)
                    && !includes(root, size, at, leaf(b"x"), &proof)
            );

            let proof = tree.consistency(at + 1, size).unwrap();
            assert!(extends(head(at + 1), head(size), &proof));
            assert!(!extends((at + 1, leaf(b"x")), head(size), &proof));
            assert!(!extends(head(at + 1), (size, leaf(b"x")), &proof));
            assert!(!extends(head(size + 1), head(size), &proof));
        }
    }
}
