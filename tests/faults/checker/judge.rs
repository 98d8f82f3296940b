//! Holds a history against the promises.
//!
//! It uses only orders that are certain: one write came before another if it was done before the
//! other was sent. A client that is slow to send or to note a reply widens its intervals, which can
//! hide a violation but never make one up. So no check here has an allowance for load.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation};

use super::history::{ChangeKind, History, Host, Key, PairRead, Read, Time, Value, Write};

const NEVER: Time = Duration::MAX;
const SEARCH_LIMIT: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    pub max_staleness: Duration,
    /// Takes the place of `max_staleness` when a slot or a role has moved.
    pub unannounced: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    Transparent,
    OwnWrites,
    Staleness,
    Expiry,
    Signal,
    Lock,
    Strict,
    WholeMset,
    AtMostOnce,
}

#[derive(Clone, Debug)]
pub struct Violation {
    pub promise: Promise,
    evidence: String,
}

/// A write, and the time by which it had certainly taken effect.
#[derive(Clone, Copy, Debug)]
struct Effect {
    write: Write,
    done: Time,
    may_be_lost: bool,
}

struct Judge<'a> {
    history: &'a History,
    bounds: Bounds,
    /// For each key. The first stands for the key's absence at the start.
    effects: Vec<Vec<Effect>>,
    /// By proxy and time: when the newest signal that it had delivered by then was sent.
    horizons: BTreeMap<(usize, Time), Time>,
    violations: Vec<Violation>,
}

#[derive(Clone)]
struct Register;

#[derive(Clone, Debug)]
enum Access {
    Store(Value),
    Load(Value),
}

pub fn judge(history: &History, bounds: Bounds) -> Vec<Violation> {
    let (effects, horizons) = (effects(history), horizons(history));
    let mut judge = Judge { history, bounds, effects, horizons, violations: Vec::new() };
    for text in &history.nonsense {
        judge.report(Promise::Transparent, text.clone());
    }
    history.reads.iter().for_each(|read| judge.read(read));
    history.pair_reads.iter().for_each(|read| judge.pair(read));
    (0..history.keys.len()).for_each(|key| judge.linearizable(key));
    judge.increments();
    judge.appends();
    judge.violations
}

fn effects(history: &History) -> Vec<Vec<Effect>> {
    let mut first_seen = HashMap::new();
    for read in &history.reads {
        if let Some(value) = read.value {
            let seen = first_seen.entry((read.key, value)).or_insert(NEVER);
            *seen = read.reply.min(*seen);
        }
    }
    let mut effects: Vec<_> = (0..history.keys.len())
        .map(|key| {
            let (call, ack) = (Time::ZERO, Some(Time::ZERO));
            let write = Write { key, value: None, host: Host::Direct, call, ack, expires: None };
            vec![Effect { write, done: Time::ZERO, may_be_lost: false }]
        })
        .collect();
    for &write in &history.writes {
        let seen = write.value.and_then(|value| first_seen.get(&(write.key, value)).copied());
        let done = write.ack.unwrap_or(NEVER).min(seen.unwrap_or(NEVER)).max(write.call);
        let may_be_lost = history.may_be_lost(write.key, write.call, done);
        effects[write.key].push(Effect { write, done, may_be_lost });
    }
    effects
}

fn horizons(history: &History) -> BTreeMap<(usize, Time), Time> {
    let mut horizons: BTreeMap<_, _> =
        history.signals.iter().map(|s| ((s.proxy, s.received), s.sent)).collect();
    let mut newest = HashMap::new();
    for ((proxy, _), sent) in &mut horizons {
        let newest = newest.entry(*proxy).or_insert(*sent);
        *newest = (*sent).max(*newest);
        *sent = *newest;
    }
    horizons
}

impl Judge<'_> {
    fn report(&mut self, promise: Promise, evidence: String) {
        self.violations.push(Violation { promise, evidence });
    }

    fn read(&mut self, read: &Read) {
        let name = &self.history.keys[read.key].name;
        let Some(source) = self.source(read) else {
            return self.report(Promise::Transparent, format!("nobody wrote {name}: {read:?}"));
        };
        if self.had_expired(read, &source.write) {
            self.report(Promise::Expiry, format!("{name}: {read:?} returned {:?}", source.write));
        }
        let horizon = self.horizon(read);
        let missed = self.effects[read.key]
            .iter()
            .filter(|newer| source.done < newer.write.call && !newer.may_be_lost)
            .find_map(|newer| Some((self.must_see(read, newer, horizon)?, newer.write)));
        if let Some((promise, newer)) = missed {
            let old = source.write;
            self.report(promise, format!("{name}: {read:?} returned {old:?} after {newer:?}"));
        }
    }

    /// The latest write that can explain a read. A nil can come from several, and from any TTL.
    fn source(&self, read: &Read) -> Option<Effect> {
        let explains = |write: &Write| {
            write.value == read.value || (read.value.is_none() && write.expires.is_some())
        };
        self.effects[read.key]
            .iter()
            .filter(|effect| effect.write.call <= read.reply && explains(&effect.write))
            .max_by_key(|effect| effect.done)
            .copied()
    }

    fn had_expired(&self, read: &Read, write: &Write) -> bool {
        // MIGRATE sends the time that is left, so a key gains however long it was on its way.
        let migrated = || {
            let mut changes = self.history.changes(read.key, write.call, read.call);
            changes.any(|kind| kind == ChangeKind::Migration)
        };
        read.value.is_some() && write.expires.is_some_and(|end| end < read.call) && !migrated()
    }

    /// Whatever was done before this time came before a signal that the reader's proxy has delivered.
    fn horizon(&self, read: &Read) -> Time {
        let latest = self.horizons.range((read.proxy, Time::ZERO)..(read.proxy, read.call));
        latest.map(|(_, sent)| *sent).next_back().unwrap_or(Time::ZERO)
    }

    /// The promise, if any, by which `read` returns nothing older than `effect`.
    fn must_see(&self, read: &Read, effect: &Effect, horizon: Time) -> Option<Promise> {
        let write = &effect.write;
        let acknowledged = write.ack.is_some_and(|ack| ack < read.call);
        let pipelined = read.follows.is_some() && read.follows == write.value;
        if write.host == Host::Proxy(read.proxy) && (acknowledged || pipelined) {
            return Some(Promise::OwnWrites);
        }
        let age = read.call.checked_sub(effect.done).filter(|age| !age.is_zero())?;
        if self.is_unannounced(read.key, read.value, read.call) {
            (age > self.bounds.unannounced).then_some(Promise::Staleness)
        } else if age > self.bounds.max_staleness {
            Some(Promise::Staleness)
        } else if self.history.keys[read.key].strict {
            Some(Promise::Strict)
        } else {
            (effect.done < horizon).then_some(Promise::Signal)
        }
    }

    /// Whether `value` may come from a node that the proxy cannot know yet to have lost the key.
    fn is_unannounced(&self, key: Key, value: Value, call: Time) -> bool {
        let mut changes =
            self.history.changes(key, call.saturating_sub(self.bounds.unannounced), call);
        changes.any(|kind| kind != ChangeKind::Migration || value.is_none())
    }

    /// Another host's MSET may be seen half applied, and so may one whose reply was lost.
    fn pair(&mut self, read: &PairRead) {
        let key = read.keys[0];
        let moved = read.values.iter().any(|value| self.is_unannounced(key, *value, read.call));
        if read.values[0] == read.values[1] || moved {
            return;
        }
        let is_own = |value: &Value| {
            let mut writes = self.effects[key].iter().map(|effect| effect.write);
            value.is_none()
                || writes.any(|write| {
                    write.value == *value
                        && write.host == Host::Proxy(read.proxy)
                        && write.ack.is_some()
                })
        };
        let info = &self.history.keys[key];
        if info.strict || read.values.iter().all(is_own) {
            self.report(Promise::WholeMset, format!("{}: {read:?}", info.name));
        }
    }

    /// A key that expires, or whose writes the servers may have lost, is no register.
    fn linearizable(&mut self, key: Key) {
        let effects = &self.effects[key];
        let info = &self.history.keys[key];
        if !info.strict || effects.iter().any(|e| e.may_be_lost || e.write.expires.is_some()) {
            return;
        }
        // A value that was neither acknowledged nor read can be taken never to have been stored.
        let stores = effects
            .iter()
            .filter(|effect| effect.done != NEVER || effect.write.value.is_none())
            .map(|e| operation(e.write.call, e.done, Access::Store(e.write.value)));
        let loads = (self.history.reads.iter())
            .filter(|read| read.key == key && !self.is_unannounced(key, read.value, read.call))
            .map(|read| operation(read.call, read.reply, Access::Load(read.value)));
        let operations: Vec<_> = stores.chain(essential(loads.collect())).collect();
        let verdict = match porcupine_rs::check_operations_timeout(&operations, SEARCH_LIMIT) {
            CheckResult::Ok => return,
            CheckResult::Illegal => "is not linearizable",
            CheckResult::Unknown => "could not be shown linearizable in time",
        };
        self.report(Promise::Strict, format!("{} {verdict}", info.name));
    }

    fn increments(&mut self) {
        for increment in &self.history.increments {
            let read = Some(increment.read).filter(|count| *count > 0);
            if increment.read != increment.replaced
                && !self.is_unannounced(increment.key, read, increment.call)
            {
                let proxy = increment.proxy;
                self.report(Promise::Lock, format!("proxy {proxy} lost an update: {increment:?}"));
            }
        }
    }

    fn appends(&mut self) {
        let mut present = HashSet::new();
        for value in &self.history.appended {
            if !present.insert(*value) {
                self.report(Promise::AtMostOnce, format!("{value} was appended twice"));
            }
        }
        for append in &self.history.appends {
            let safe = |ack| !self.history.may_be_lost(append.key, append.call, ack);
            if append.ack.is_some_and(safe) && !append.value.is_some_and(|v| present.contains(&v)) {
                self.report(Promise::Transparent, format!("acknowledged, not applied: {append:?}"));
            }
        }
    }
}

/// Drops each load whose interval holds another of the same value: it can take that one's place in
/// any order, and the search is exponential in the operations that overlap.
fn essential(mut loads: Vec<Operation<Register>>) -> Vec<Operation<Register>> {
    loads.sort_by_key(|load| (std::cmp::Reverse(load.call_time), load.return_time));
    let mut earliest_return = HashMap::new();
    loads.retain(|load| {
        let (Access::Load(value) | Access::Store(value)) = load.op;
        let earliest = earliest_return.entry(value).or_insert(i64::MAX);
        let keep = load.return_time < *earliest;
        *earliest = load.return_time.min(*earliest);
        keep
    });
    loads
}

fn operation(call: Time, reply: Time, op: Access) -> Operation<Register> {
    let nanos = |time: Time| i64::try_from(time.as_nanos()).unwrap_or(i64::MAX);
    Operation {
        client_id: None,
        call_time: nanos(call),
        return_time: nanos(reply),
        op,
        metadata: None,
    }
}

impl Model for Register {
    type State = Value;
    type Op = Access;
    type Metadata = ();

    fn init() -> Value {
        None
    }

    fn step(state: &Value, access: &Access) -> (bool, Value) {
        match access {
            Access::Store(value) => (true, *value),
            Access::Load(value) => (value == state, *state),
        }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "violation of {:?}: {}", self.promise, self.evidence)
    }
}
