//! The proxy's own writes while they are in flight.
//!
//! A reply put together from several entries could show half of a write that the server applied
//! whole. Such writes are counted here by key, so that a reader can tell whether one overlapped it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use smallvec::SmallVec;

use super::{KeyHash, Store};

const STRIPES: usize = 1024;
/// The high half of a stripe counts writes begun, and the low half those in flight.
const BEGUN: u64 = 1 << 32;

pub type Keys = SmallVec<[KeyHash; 2]>;

pub(super) struct Overlaps([AtomicU64; STRIPES]);

/// A write from before it is sent until [`Store::write_ended`].
#[derive(Default)]
pub struct Write {
    keys: Keys,
    counted: Option<Arc<Overlaps>>,
}

impl Default for Overlaps {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl Overlaps {
    fn stripe(&self, key: KeyHash) -> &AtomicU64 {
        &self.0[key.0 as usize % STRIPES]
    }
}

impl Store {
    /// `with_others` says that the server may apply it together with other writes, as in MULTI.
    #[inline]
    pub fn begin_write<'a>(
        &self,
        keys: impl Iterator<Item = &'a [u8]>,
        with_others: bool,
    ) -> Write {
        let mut write = Write::default();
        keys.for_each(|key| write.keys.push(self.hash(key)));
        if with_others || write.keys.len() > 1 {
            for &key in &write.keys {
                self.overlaps.stripe(key).fetch_add(BEGUN + 1, SeqCst);
            }
            write.counted = Some(self.overlaps.clone());
        }
        write
    }

    /// `None` while a write of several keys may be touching one of these. Two equal answers mean
    /// that none did in between.
    pub fn quiet_mark(&self, mut keys: impl Iterator<Item = KeyHash>) -> Option<u64> {
        keys.try_fold(0_u64, |mark, key| {
            let stripe = self.overlaps.stripe(key).load(SeqCst);
            stripe.is_multiple_of(BEGUN).then(|| mark + stripe / BEGUN)
        })
    }
}

impl Write {
    /// Stands for one write of each of these keys, which the server applies one by one.
    #[inline]
    pub fn separate(keys: &[KeyHash]) -> Self {
        Self { keys: Keys::from_slice(keys), counted: None }
    }

    /// The writes that [`separate`](Self::separate) was given.
    pub fn split(&self) -> impl Iterator<Item = Self> {
        self.keys.chunks(1).map(Self::separate)
    }

    #[inline]
    pub(super) fn keys(&self) -> &[KeyHash] {
        &self.keys
    }
}

impl Drop for Write {
    #[inline]
    fn drop(&mut self) {
        if let Some(overlaps) = &self.counted {
            for &key in &self.keys {
                overlaps.stripe(key).fetch_sub(1, SeqCst);
            }
        }
    }
}
