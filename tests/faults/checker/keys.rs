//! The keys of one round. In a Cluster they lie in the lowest slots of each shard, which are the
//! ones that resharding moves.

use super::Strict;
use super::history::{Key, KeyInfo};
use crate::support::cluster::{FIRST_SLOTS, key_in_slot};

/// How many of each shard's slots hold keys.
const SLOTS_USED: usize = 8;

pub struct Keys {
    names: Vec<String>,
    /// Strings that every host writes.
    pub shared: Vec<Key>,
    /// Strings that only the direct writer writes, so that no own write hides a stale entry.
    pub foreign: Vec<Key>,
    pub strict: Vec<Key>,
    pub hashes: Vec<Key>,
    pub expiring: Vec<Key>,
    /// For each proxy, two keys that only it writes, with MSET.
    pub pairs: [[Key; 2]; 2],
    pub lock: Key,
    pub counter: Key,
    pub queue: Key,
    pub log: Key,
}

struct Namer {
    round: usize,
    names: Vec<String>,
}

impl Namer {
    /// Keys that share a slot.
    fn together<const N: usize>(&mut self, kinds: [&str; N]) -> [Key; N] {
        let place = self.names.len() + self.round;
        let slot = FIRST_SLOTS[place % 3] + (place / 3 % SLOTS_USED) as u16;
        kinds.map(|kind| {
            let key = self.names.len();
            self.names.push(key_in_slot(&format!("{kind}:{}:{key}", self.round), slot));
            key
        })
    }

    fn spread(&mut self, kind: &str, count: usize) -> Vec<Key> {
        (0..count).flat_map(|_| self.together([kind])).collect()
    }
}

impl Keys {
    pub fn new(round: usize) -> Self {
        let mut namer = Namer { round, names: Vec::new() };
        let [lock, counter] = namer.together(["lock", "counter"]);
        let [queue, log] = namer.together(["queue", "log"]);
        Self {
            shared: namer.spread("shared", 6),
            foreign: namer.spread("foreign", 6),
            strict: namer.spread("strict", 3),
            hashes: namer.spread("hash", 3),
            expiring: namer.spread("expiring", 3),
            pairs: [(); 2].map(|()| namer.together(["pair", "pair"])),
            lock,
            counter,
            queue,
            log,
            names: namer.names,
        }
    }

    pub fn name(&self, key: Key) -> &str {
        &self.names[key]
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    pub fn describe(&self, strict: Strict) -> Vec<KeyInfo> {
        let describe = |(key, name): (Key, &str)| KeyInfo {
            name: name.to_owned(),
            strict: strict == Strict::All || strict == Strict::ByRule && self.strict.contains(&key),
        };
        self.names().enumerate().map(describe).collect()
    }
}
