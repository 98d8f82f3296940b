//! Makes a cluster look like one server: takes a command apart, and puts the replies together.

use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;

use super::courier::Errand;
use crate::command::{Command, Keys, Merge, Spread, slot_of};
use crate::resp::{Frame, Request, encode};
use crate::upstream::Routing;

pub const CROSSSLOT: Bytes =
    Bytes::from_static(b"-CROSSSLOT Keys in request don't hash to the same slot\r\n");
/// A SCAN cursor holds the shard's place in its low part. A cluster has at most about 1,000 nodes.
const CURSOR_SHARDS: u64 = 1024;

pub struct Parts {
    pub errands: Vec<Errand>,
    pub assembly: Assembly,
}

pub enum Assembly {
    Merge { merge: Merge, positions: Vec<Vec<usize>> },
    Scan { shard: u64, shards: u64 },
}

impl Parts {
    pub fn whole(errand: Errand) -> Self {
        Self {
            errands: vec![errand],
            assembly: Assembly::Merge { merge: Merge::Agree, positions: Vec::new() },
        }
    }

    pub fn of(request: Request<'_>, command: Command, routing: &Routing) -> Self {
        let to_shard = |request: Bytes, shard| Errand {
            shard: Some(shard),
            ..Errand::new(request, command, None)
        };
        let whole = || Bytes::copy_from_slice(request.raw());
        let plain = |errands, merge| Self {
            errands,
            assembly: Assembly::Merge { merge, positions: Vec::new() },
        };
        match (command.spread, command.keys) {
            // With an odd argument left over, the server must refuse all of it.
            (Spread::Split(merge), Keys::Range { step, .. })
                if (request.count() - 1).is_multiple_of(step.into()) =>
            {
                let groups = group_by_slot(request, command.keys.positions(request), true);
                let errand = |(&slot, positions): (_, &Vec<usize>)| {
                    let arguments = positions.iter().flat_map(|&key| key..key + usize::from(step));
                    Errand::new(
                        encode::words([0].into_iter().chain(arguments).map(|at| request.arg(at))),
                        command,
                        slot,
                    )
                };
                let errands = groups.iter().map(errand).collect();
                Self {
                    errands,
                    assembly: Assembly::Merge { merge, positions: groups.into_values().collect() },
                }
            }
            (Spread::Split(_), _) => {
                // The same fault in a request that stays within a slot.
                plain(
                    vec![Errand::new(
                        encode::words((0..2).map(|at| request.arg(at))),
                        command,
                        Some(slot_of(request.arg(1))),
                    )],
                    Merge::Agree,
                )
            }
            (Spread::All(merge), _) => plain(
                routing.shards().iter().map(|shard| to_shard(whole(), shard.clone())).collect(),
                merge,
            ),
            (Spread::Scan, _)
                if let Some(cursor) = std::str::from_utf8(request.arg(1))
                    .ok()
                    .and_then(|text| text.parse::<u64>().ok()) =>
            {
                let (shard, inner) = (cursor % CURSOR_SHARDS, (cursor / CURSOR_SHARDS).to_string());
                let scan = encode::words(
                    [request.name(), inner.as_bytes()].into_iter().chain(request.args(2)),
                );
                let errands = routing
                    .shards()
                    .get(shard as usize)
                    .map(|shard| to_shard(scan, shard.clone()))
                    .into_iter()
                    .collect();
                Self {
                    errands,
                    assembly: Assembly::Scan { shard, shards: routing.shards().len() as u64 },
                }
            }
            _ => {
                plain(vec![Errand::new(whole(), command, command.keys.slot(request))], Merge::Agree)
            }
        }
    }
}

/// The positions of a request's keys, by slot. Outside a cluster they are one group.
pub fn group_by_slot(
    request: Request<'_>,
    positions: impl Iterator<Item = usize>,
    is_cluster: bool,
) -> BTreeMap<Option<u16>, Vec<usize>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for position in positions {
        groups
            .entry(is_cluster.then(|| slot_of(request.arg(position))))
            .or_default()
            .push(position);
    }
    groups
}

impl Assembly {
    /// Takes the replies in the order of the errands.
    pub fn assemble(&self, replies: &[Bytes]) -> Bytes {
        match self {
            Self::Merge { merge, positions } => merge_replies(*merge, replies, positions),
            Self::Scan { shard, shards } => {
                let Some(reply) = replies.first() else {
                    return encode::array([encode::string("0"), encode::words([""; 0])]);
                };
                let inner = Frame(reply).item(0).string().parse::<u64>().ok();
                let cursor = match inner {
                    Some(0) => Some((shard + 1) % shards),
                    inner => inner
                        .and_then(|inner| inner.checked_mul(CURSOR_SHARDS))
                        .map(|inner| inner + shard),
                };
                match cursor {
                    Some(cursor) => encode::array([
                        &encode::string(cursor.to_string())[..],
                        Frame(reply).item(1).0,
                    ]),
                    None if Frame(reply).is_error() => reply.clone(),
                    None => {
                        encode::own_error("the server's SCAN cursor leaves no room for the shard")
                    }
                }
            }
        }
    }
}

pub fn merge_replies(merge: Merge, replies: &[Bytes], positions: &[Vec<usize>]) -> Bytes {
    let first = |wanted: &dyn Fn(Frame<'_>) -> bool| {
        replies.iter().find(|reply| wanted(Frame(reply))).cloned()
    };
    let any = || {
        replies.first().cloned().unwrap_or_else(|| encode::own_error("the cluster has no shard"))
    };
    if let Some(error) = first(&|reply| reply.is_error()).filter(|_| merge != Merge::AnySuccess) {
        return error;
    }
    let frames = || replies.iter().map(|reply| Frame(reply));
    let items = || frames().flat_map(Frame::items).map(|item| item.0);
    match merge {
        Merge::Agree => any(),
        Merge::AnySuccess => first(&|reply| !reply.is_error()).unwrap_or_else(any),
        Merge::Sum => fold(frames(), i64::saturating_add),
        Merge::ByKey => {
            let placed: BTreeMap<_, _> = positions.iter().flatten().zip(items()).collect();
            encode::array(placed.into_values())
        }
        Merge::Concatenate => encode::array(items()),
        Merge::Union => {
            let mut seen = HashSet::new();
            encode::array(items().filter(|item| seen.insert(*item)))
        }
        Merge::Random => {
            let found: Vec<_> = replies.iter().filter(|reply| !Frame(reply).is_nil()).collect();
            fastrand::choice(found).cloned().unwrap_or_else(any)
        }
        Merge::Least => fold(frames(), i64::min),
    }
}

/// Combines replies of one shape: an integer, or a collection whose integers are combined in place.
fn fold<'a>(replies: impl Iterator<Item = Frame<'a>>, combine: fn(i64, i64) -> i64) -> Bytes {
    let replies: Vec<Frame<'_>> = replies.collect();
    let first = replies.first().copied().unwrap_or_default();
    let combined = |column: &mut dyn Iterator<Item = Frame<'_>>| {
        encode::integer(column.filter_map(Frame::integer).reduce(combine).unwrap_or(0))
    };
    if first.items().next().is_none() && !first.is_array() {
        return combined(&mut replies.iter().copied());
    }
    let mut rows: Vec<_> = replies.iter().map(|reply| reply.items()).collect();
    let mut out = first.0[..first.0.len() - first.body().len()].to_vec();
    for item in first.items() {
        let sum = combined(&mut rows.iter_mut().filter_map(Iterator::next));
        out.extend_from_slice(if item.0.starts_with(b":") { &sum } else { item.0 });
    }
    out.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(merge: Merge, replies: [&'static str; 2]) -> Bytes {
        merge_replies(merge, &replies.map(Bytes::from), &[vec![1, 3], vec![2]])
    }

    #[test]
    fn replies_are_merged_as_one_server_would_have_given_them() {
        assert_eq!(merged(Merge::Sum, [":1\r\n", ":2\r\n"]), ":3\r\n");
        assert_eq!(merged(Merge::Sum, [":1\r\n", "-ERR no\r\n"]), "-ERR no\r\n");
        assert_eq!(merged(Merge::AnySuccess, ["-NOTBUSY\r\n", "+OK\r\n"]), "+OK\r\n");
        assert_eq!(
            merged(Merge::ByKey, ["*2\r\n+a\r\n+c\r\n", "*1\r\n+b\r\n"]),
            "*3\r\n+a\r\n+b\r\n+c\r\n"
        );
        assert_eq!(
            merged(Merge::Least, ["*2\r\n:1\r\n:1\r\n", "*2\r\n:0\r\n:1\r\n"]),
            "*2\r\n:0\r\n:1\r\n"
        );
        assert_eq!(merged(Merge::Sum, ["*2\r\n$1\r\n7\r\n:1\r\n"; 2]), "*2\r\n$1\r\n7\r\n:2\r\n");
        assert_eq!(merged(Merge::Random, ["$-1\r\n", "+key\r\n"]), "+key\r\n");
    }
}
