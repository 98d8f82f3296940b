//! Small histories that the judge must reject, each beside its nearest legal neighbour.
//! Times are in milliseconds; `max_staleness` is 100 and the bound for unannounced changes 500.

use std::time::Duration;

use super::history::{
    Change, ChangeKind, History, Host, Increment, KeyInfo, PairRead, Read, Signal, Value, Write,
};
use super::judge::{Bounds, Promise, judge};

const HERE: Host = Host::Proxy(0);
const THERE: Host = Host::Proxy(1);

#[derive(Clone)]
struct Example(History);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn write(host: Host, value: Value, call: u64, ack: Option<u64>) -> Write {
    Write { key: 0, value, host, call: ms(call), ack: ack.map(ms), expires: None }
}

impl Example {
    /// Two keys; the first holds 1 from time 2.
    fn new() -> Self {
        let keys = ["a", "b"].map(|name| KeyInfo { name: name.into(), strict: false }).into();
        Self(History { keys, ..History::default() }).write(Host::Direct, Some(1), 1, Some(2))
    }

    fn strict() -> Self {
        Self::new().with(|history| history.keys.iter_mut().for_each(|key| key.strict = true))
    }

    fn with(&self, change: impl FnOnce(&mut History)) -> Self {
        let mut next = self.clone();
        change(&mut next.0);
        next
    }

    fn write(&self, host: Host, value: Value, call: u64, ack: Option<u64>) -> Self {
        self.with(|history| history.writes.push(write(host, value, call, ack)))
    }

    /// A read through proxy 0 that takes a millisecond.
    fn read(&self, value: Value, call: u64) -> Self {
        let (call, reply) = (ms(call), ms(call + 1));
        self.with(|h| h.reads.push(Read { key: 0, value, proxy: 0, call, reply, follows: None }))
    }

    fn change(&self, kind: ChangeKind, key: usize, from: u64, until: u64) -> Self {
        let change = Change { kind, keys: vec![key], from: ms(from), until: ms(until) };
        self.with(|history| history.changes.push(change))
    }

    #[track_caller]
    fn breaks(&self, expected: &[Promise]) {
        let violations = judge(&self.0, Bounds { max_staleness: ms(100), unannounced: ms(500) });
        let mut broken: Vec<_> = violations.iter().map(|violation| violation.promise).collect();
        broken.dedup();
        assert_eq!(broken, expected, "{violations:#?}");
    }

    #[track_caller]
    fn is_legal(&self) {
        self.breaks(&[]);
    }
}

#[test]
fn a_value_that_was_not_yet_written_is_rejected() {
    let history = Example::new().write(THERE, Some(2), 20, Some(30));
    history.read(Some(2), 25).is_legal();
    history.read(Some(2), 10).breaks(&[Promise::Transparent]);
    history.read(Some(7), 40).breaks(&[Promise::Transparent]);
}

#[test]
fn an_old_value_after_an_own_write_is_rejected() {
    let history = Example::new().write(HERE, Some(2), 10, Some(20));
    history.read(Some(1), 19).is_legal();
    history.read(Some(1), 21).breaks(&[Promise::OwnWrites]);
    history.read(None, 21).breaks(&[Promise::OwnWrites]);
}

#[test]
fn a_read_that_overtakes_its_pipelines_write_is_rejected() {
    let history = Example::new().write(HERE, Some(2), 10, Some(11)).read(Some(1), 10);
    history.is_legal();
    history.with(|h| h.reads[0].follows = Some(2)).breaks(&[Promise::OwnWrites]);
}

#[test]
fn an_old_value_past_max_staleness_is_rejected() {
    for (host, value) in [(THERE, Some(2)), (Host::Direct, None)] {
        let history = Example::new().write(host, value, 10, Some(20));
        history.read(Some(1), 120).is_legal();
        history.read(Some(1), 121).breaks(&[Promise::Staleness]);
    }
}

#[test]
fn either_of_two_overlapping_writes_may_win() {
    let history =
        Example::new().write(HERE, Some(2), 10, Some(20)).write(THERE, Some(3), 15, Some(25));
    history.read(Some(2), 900).is_legal();
    history.read(Some(3), 900).is_legal();
}

#[test]
fn a_write_without_a_reply_binds_only_once_it_is_seen() {
    let history = Example::new().write(HERE, Some(2), 10, None);
    history.read(Some(1), 900).is_legal();
    history.write(HERE, Some(3), 20, Some(30)).read(Some(2), 900).is_legal();
    history.read(Some(2), 50).read(Some(1), 900).breaks(&[Promise::Staleness]);
}

#[test]
fn a_value_past_its_ttl_is_rejected() {
    let history = Example::new().with(|h| h.writes[0].expires = Some(ms(50)));
    history.read(Some(1), 50).read(None, 900).is_legal();
    history.read(Some(1), 51).breaks(&[Promise::Expiry]);
}

#[test]
fn an_old_value_after_a_later_job_is_rejected() {
    let history = Example::new().write(THERE, Some(2), 10, Some(20)).read(Some(1), 40);
    let job = |proxy, sent, received| {
        history.with(|h| h.signals.push(Signal { proxy, sent: ms(sent), received: ms(received) }))
    };
    job(0, 21, 39).breaks(&[Promise::Signal]);
    job(0, 19, 39).is_legal();
    job(0, 21, 41).is_legal();
    job(1, 21, 39).is_legal();
}

#[test]
fn a_lost_update_is_rejected() {
    let increment = |read, replaced| {
        let increment = Increment { key: 1, proxy: 0, call: ms(10), read, replaced };
        Example::new().with(|history| history.increments.push(increment))
    };
    increment(4, 4).is_legal();
    increment(3, 4).breaks(&[Promise::Lock]);
}

#[test]
fn any_old_value_of_a_strict_key_is_rejected() {
    let history = Example::strict().write(THERE, Some(2), 10, Some(20));
    history.read(Some(1), 19).is_legal();
    history.read(Some(1), 21).breaks(&[Promise::Strict]);
}

#[test]
fn strict_reads_that_disagree_on_the_order_of_writes_are_rejected() {
    let race = |start: Example| {
        start.write(THERE, Some(2), 10, Some(20)).write(THERE, Some(3), 10, Some(20))
    };
    race(Example::strict()).read(Some(2), 12).read(Some(3), 30).is_legal();
    race(Example::strict()).read(Some(2), 25).read(Some(3), 30).breaks(&[Promise::Strict]);
    race(Example::new()).read(Some(2), 25).read(Some(3), 30).is_legal();
}

#[test]
fn half_of_an_own_or_a_strict_mset_is_rejected() {
    let torn = |start: Example, host, ack| {
        let read = PairRead { keys: [0, 1], values: [Some(2), Some(3)], proxy: 0, call: ms(35) };
        let written = start.write(host, Some(2), 10, Some(20)).write(host, Some(3), 30, ack);
        written.with(|history| history.pair_reads.push(read))
    };
    torn(Example::new(), HERE, Some(40)).breaks(&[Promise::WholeMset]);
    torn(Example::strict(), THERE, Some(40)).breaks(&[Promise::WholeMset]);
    torn(Example::new(), THERE, Some(40)).is_legal();
    torn(Example::new(), HERE, None).is_legal();
}

#[test]
fn a_write_applied_twice_or_acknowledged_in_vain_is_rejected() {
    let appended = |ack, list: &[u64]| {
        Example::new().with(|history| {
            history.appends.push(write(HERE, Some(5), 10, ack));
            history.appended = list.to_vec();
        })
    };
    appended(None, &[]).is_legal();
    appended(None, &[5]).is_legal();
    appended(None, &[5, 5]).breaks(&[Promise::AtMostOnce]);
    appended(Some(20), &[]).breaks(&[Promise::Transparent]);
}

#[test]
fn a_failover_excuses_only_the_writes_that_it_may_have_lost() {
    let history = Example::new().write(HERE, Some(2), 10, Some(20)).read(Some(1), 900);
    history.change(ChangeKind::Loss, 0, 15, 30).is_legal();
    history.change(ChangeKind::Loss, 0, 21, 30).breaks(&[Promise::OwnWrites]);
    history.change(ChangeKind::Loss, 1, 15, 30).breaks(&[Promise::OwnWrites]);
    history.change(ChangeKind::Promotion, 0, 15, 900).breaks(&[Promise::OwnWrites]);
}

#[test]
fn a_promotion_widens_the_bound_and_a_migration_widens_it_for_nils_alone() {
    let history = Example::new().write(THERE, Some(2), 10, Some(20));
    let promoted = history.change(ChangeKind::Promotion, 0, 5, 2000);
    promoted.read(Some(1), 520).is_legal();
    promoted.read(Some(1), 521).breaks(&[Promise::Staleness]);
    let migrated = history.change(ChangeKind::Migration, 0, 0, 2000);
    migrated.read(None, 400).is_legal();
    migrated.read(Some(1), 400).breaks(&[Promise::Staleness]);
}
