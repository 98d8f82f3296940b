//! What the clients of one round saw, on one clock.

use std::time::Duration;

/// Time since the run began.
pub type Time = Duration;

/// An index into `History::keys`.
pub type Key = usize;

/// Every write stores a number that no other write does. `None` is a missing key.
pub type Value = Option<u64>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    Proxy(usize),
    /// Talks to the server without a proxy.
    Direct,
}

#[derive(Clone, Debug)]
pub struct KeyInfo {
    pub name: String,
    pub strict: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub key: Key,
    pub value: Value,
    pub host: Host,
    pub call: Time,
    /// `None` when no success came back: it may take effect at any later time, or never.
    pub ack: Option<Time>,
    /// When the value's TTL has certainly run out.
    pub expires: Option<Time>,
}

#[derive(Clone, Copy, Debug)]
pub struct Read {
    pub key: Key,
    pub value: Value,
    pub proxy: usize,
    pub call: Time,
    pub reply: Time,
    /// What a write before it in the same pipeline stored.
    pub follows: Option<u64>,
}

/// One MGET of two keys that are only ever written together, by MSET.
#[derive(Clone, Copy, Debug)]
pub struct PairRead {
    pub keys: [Key; 2],
    pub values: [Value; 2],
    pub proxy: usize,
    pub call: Time,
}

/// A job or a message that left its host at `sent`, and had reached a client of `proxy` by `received`.
#[derive(Clone, Copy, Debug)]
pub struct Signal {
    pub proxy: usize,
    pub sent: Time,
    pub received: Time,
}

/// A client won the lock, read the counter, and wrote it while it still held the lock.
#[derive(Clone, Copy, Debug)]
pub struct Increment {
    pub key: Key,
    pub proxy: usize,
    pub call: Time,
    pub read: u64,
    /// What the server held when the write came.
    pub replaced: u64,
}

/// The servers moved `keys` to another node, which they do not announce.
#[derive(Clone, Debug)]
pub struct Change {
    pub kind: ChangeKind,
    pub keys: Vec<Key>,
    pub from: Time,
    pub until: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeKind {
    /// Keys that exist are invalidated as they leave, so only a cached nil can outlive this.
    Migration,
    Promotion,
    /// Writes in this time went to a primary that may not have passed them on.
    Loss,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub keys: Vec<KeyInfo>,
    pub writes: Vec<Write>,
    pub reads: Vec<Read>,
    pub pair_reads: Vec<PairRead>,
    pub signals: Vec<Signal>,
    pub increments: Vec<Increment>,
    /// Pushes to a list that nobody pops.
    pub appends: Vec<Write>,
    /// That list at the end of the round.
    pub appended: Vec<u64>,
    pub changes: Vec<Change>,
    /// Replies that their request could not have had from the server, faults or none.
    pub nonsense: Vec<String>,
}

impl History {
    /// Adds what one client saw.
    pub fn merge(&mut self, other: Self) {
        self.writes.extend(other.writes);
        self.reads.extend(other.reads);
        self.pair_reads.extend(other.pair_reads);
        self.signals.extend(other.signals);
        self.increments.extend(other.increments);
        self.appends.extend(other.appends);
        self.nonsense.extend(other.nonsense);
    }

    /// The changes to `key` that overlap the time from `from` to `until`.
    pub fn changes(&self, key: Key, from: Time, until: Time) -> impl Iterator<Item = ChangeKind> {
        self.changes
            .iter()
            .filter(move |change| change.from <= until && from <= change.until)
            .filter(move |change| change.keys.contains(&key))
            .map(|change| change.kind)
    }

    pub fn may_be_lost(&self, key: Key, from: Time, until: Time) -> bool {
        self.changes(key, from, until).any(|kind| kind == ChangeKind::Loss)
    }
}
