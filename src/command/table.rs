//! The command table. Making a read cacheable is one word in `READS`.

use std::sync::LazyLock;

use foldhash::HashMap;

use super::keys::streams_keyword;
use super::{
    Channels, Command, Excluded, Fields, Keys, Kind, Merge, Read, Signal, SilentChange, Spread,
    Stateful,
};
use crate::resp::{Request, Shape};

/// The first two rows of `READS`, whose entries MGET is put together from.
pub const GET: Read = Read { id: 0, shape: Some(Shape::Plain), fields: Fields::None };
pub const MGET: Read = Read { id: 1, ..GET };
/// Not a command: the nil that MGET gives for a key of another type, where GET fails.
pub const MGET_NIL: Read = Read { id: u8::MAX, ..GET };

pub(super) const UNKNOWN: Command = write(Keys::None).signal(Signal::Opaque).own();

const ONE: Keys = range(1, 1, 1);
const TWO: Keys = range(1, 2, 1);
const ALL: Keys = range(1, -1, 1);
const ALL_BUT_LAST: Keys = range(1, -2, 1);
const PAIRS: Keys = range(1, -1, 2);
const SECOND: Keys = range(2, 2, 1);

/// Names, separated by spaces, that share a meaning. A subcommand is `container|name`.
type Rows = &'static [(&'static str, Command)];

#[rustfmt::skip]
const READS: Rows = &[
    ("get", read(ONE)),
    ("mget", read(ALL).spread(Spread::Split(Merge::ByKey))),
    ("exists", read(ALL).spread(Spread::Split(Merge::Sum))),
    ("type expiretime pexpiretime sort_ro", read(ONE)),
    ("getrange substr strlen digest getbit bitcount bitpos bitfield_ro", read(ONE)),
    ("lcs", read(TWO)),
    ("hget hmget hexists hstrlen", read(ONE).fields(Fields::Named)),
    ("hgetall", read(ONE).fields(Fields::Listed { step: 2 })),
    ("hkeys", read(ONE).fields(Fields::Listed { step: 1 })),
    ("hvals", read(ONE).fields(Fields::Unlisted)),
    // HLEN counts an expired field until the server deletes it, and announces that.
    ("hlen", read(ONE)),
    ("lindex llen lpos lrange", read(ONE)),
    ("scard sismember smismember smembers", read(ONE)),
    ("sdiff sinter sunion", read(ALL)),
    ("sintercard zintercard", read(counted(1))),
    ("zcard zcount zlexcount zscore zmscore zrank zrevrank", read(ONE)),
    ("zrange zrangebylex zrangebyscore zrevrange zrevrangebylex zrevrangebyscore", read(ONE).shape(Some(Shape::Scored))),
    ("zdiff zinter zunion", read(counted(1)).shape(Some(Shape::Scored))),
    ("geodist geohash geosearch georadius_ro georadiusbymember_ro", read(ONE)),
    ("geopos xrange xrevrange", read(ONE).shape(Some(Shape::NilArray))),
    ("xlen", read(ONE)),
    ("arget armget argetrange arlen arcount arscan argrep arop arnext arlastitems", read(ONE)),
    ("json.get json.type json.strlen json.arrlen json.arrindex json.objlen json.objkeys json.resp", read(ONE).shape(None)),
    ("json.mget", read(ALL_BUT_LAST).shape(None)),
];

#[rustfmt::skip]
const QUERIES: Rows = &[
    ("ping echo time info role lastsave lolwut command config|get acl|whoami acl|cat acl|genpass", query(Keys::None, Excluded::NoKeys)),
    ("pubsub cluster|info cluster|keyslot function|list function|dump module|list", query(Keys::None, Excluded::NoKeys)),
    ("slowlog|get slowlog|len memory|stats memory|doctor", query(Keys::None, Excluded::NoKeys)),
    // Libraries send this on connecting, and open-source servers refuse it.
    ("client|maint_notifications", query(Keys::None, Excluded::NoKeys)),
    ("dbsize", query(Keys::None, Excluded::NoKeys).spread(Spread::All(Merge::Sum))),
    ("keys", query(Keys::None, Excluded::NoKeys).spread(Spread::All(Merge::Concatenate))),
    ("randomkey", query(Keys::None, Excluded::Random).spread(Spread::All(Merge::Random))),
    ("scan", query(Keys::None, Excluded::Cursor).spread(Spread::Scan)),
    ("script|exists", query(Keys::None, Excluded::NoKeys).spread(Spread::All(Merge::Least))),
    ("pubsub|channels pubsub|shardchannels", query(Keys::None, Excluded::NoKeys).spread(Spread::All(Merge::Union))),
    ("pubsub|numsub pubsub|shardnumsub", query(Keys::None, Excluded::NoKeys).spread(Spread::All(Merge::Sum))),
    ("ttl pttl httl hpttl hexpiretime hpexpiretime", query(ONE, Excluded::Clock)),
    ("srandmember hrandfield zrandmember vrandmember", query(ONE, Excluded::Random)),
    ("hscan sscan zscan", query(ONE, Excluded::Cursor)),
    ("clusterscan", query(Keys::Channel, Excluded::Cursor)),
    ("dump arinfo", query(ONE, Excluded::Internals)),
    ("touch", query(ALL, Excluded::Internals).spread(Spread::Split(Merge::Sum))),
    ("object memory|usage json.debug", query(SECOND, Excluded::Internals)),
    ("stralgo", query(Keys::None, Excluded::OtherKeys)),
    ("xinfo", query(SECOND, Excluded::Groups)),
    ("xpending", query(ONE, Excluded::Groups)),
    ("xread", query(Keys::Streams, Excluded::Groups).signal(Signal::IfSomething)),
    ("pfcount", query(ALL, Excluded::Rewrites)),
    ("eval_ro evalsha_ro fcall_ro", query(counted(2), Excluded::Script).signal(Signal::IfDone)),
    ("vsim vcard vdim vemb vgetattr vinfo vlinks vismember vrange", query(ONE, Excluded::Module).own()),
];

#[rustfmt::skip]
const WRITES: Rows = &[
    ("set setex psetex setrange append incr incrby incrbyfloat decr decrby setbit bitfield", write(ONE)),
    ("expire pexpire expireat pexpireat persist restore", write(ONE)),
    ("hset hmset hdel hincrby hincrbyfloat hexpire hpexpire hexpireat hpexpireat hpersist", write(ONE)),
    ("getex hgetex", write(ONE).returns_data()),
    ("lset linsert ltrim sadd zadd zincrby zremrangebylex zremrangebyrank zremrangebyscore", write(ONE)),
    ("geoadd pfadd xack xdel xtrim xsetid", write(ONE)),
    ("arset armset ardel ardelrange arseek", write(ONE)),
    ("lpush rpush lpushx rpushx xadd arinsert arring", write(ONE).announces()),
    ("del unlink", write(ALL).spread(Spread::Split(Merge::Sum)).announces()),
    ("mset", write(PAIRS).spread(Spread::Split(Merge::Agree))),
    ("rename copy zrangestore geosearchstore", write(TWO)),
    ("sdiffstore sinterstore sunionstore pfmerge", write(ALL)),
    ("zdiffstore zinterstore zunionstore", write(Keys::Counted { at: 2, step: 1, destination: true })),
    ("bitop", write(range(2, -1, 1))),
    ("xgroup", write(SECOND)),
    ("sort", write(Keys::Store { options: 2 }).returns_data()),
    ("georadius", write(Keys::Store { options: 6 }).returns_data()),
    ("georadiusbymember", write(Keys::Store { options: 5 }).returns_data()),
    ("json.set json.merge json.del json.forget json.clear json.toggle json.numincrby json.nummultby", write(ONE)),
    ("json.strappend json.arrappend json.arrinsert json.arrtrim", write(ONE)),
    ("json.mset", write(range(1, -1, 3))),
    ("publish", write(Keys::None).announces()),
    ("spublish", write(Keys::Channel).announces()),

    // Locks and queues.
    ("setnx hsetnx move getdel hgetdel lpop rpop spop zpopmin zpopmax json.arrpop", write(ONE).signal(Signal::IfSomething)),
    ("srem zrem lrem xclaim xautoclaim", write(ONE).signal(Signal::IfSomething)),
    ("getset", write(ONE).signal(Signal::IfDone)),
    ("msetnx", write(PAIRS).signal(Signal::IfSomething)),
    ("renamenx smove lmove rpoplpush", write(TWO).signal(Signal::IfSomething)),
    ("lmpop zmpop", write(counted(1)).signal(Signal::IfSomething)),
    ("xreadgroup", write(Keys::Streams).signal(Signal::IfSomething)),
    ("blpop brpop bzpopmin bzpopmax", write(ALL_BUT_LAST).signal(Signal::IfSomething).own()),
    ("blmove brpoplpush", write(TWO).signal(Signal::IfSomething).own()),
    ("blmpop bzmpop", write(counted(2)).signal(Signal::IfSomething).own()),

    ("eval evalsha fcall", write(counted(2)).signal(Signal::Opaque).announces()),
    ("migrate", write(Keys::Migrate).signal(Signal::Opaque).own()),
    ("flushall flushdb", write(Keys::None).signal(Signal::Opaque).spread(Spread::All(Merge::Agree))),
    ("script|load script|flush function|load function|delete function|flush function|restore", write(Keys::None).spread(Spread::All(Merge::Agree))),
    // A shared connection would be waiting behind the very script that these are to end.
    ("script|kill function|kill", write(Keys::None).spread(Spread::All(Merge::AnySuccess)).own()),
    ("config|set config|resetstat", write(Keys::None).spread(Spread::All(Merge::Agree))),
    ("client|list client|kill client|unblock client|pause client|unpause", write(Keys::None).own()),
    ("swapdb", silent(SilentChange::SwapDb)),
    ("acl|setuser acl|deluser acl|load", silent(SilentChange::Access).spread(Spread::All(Merge::Agree))),
];

#[rustfmt::skip]
const STATEFUL: Rows = &[
    ("auth", stateful(Stateful::Auth)),
    ("hello", stateful(Stateful::Hello)),
    ("select", stateful(Stateful::Select)),
    ("reset", stateful(Stateful::Reset)),
    ("quit", stateful(Stateful::Quit)),
    ("client|setname", stateful(Stateful::SetName)),
    ("client|getname", stateful(Stateful::GetName)),
    ("client|setinfo", stateful(Stateful::SetInfo)),
    ("client|reply", stateful(Stateful::Reply).own()),
    ("client|tracking", stateful(Stateful::Tracking).own()),
    ("client", stateful(Stateful::Bind).own()),
    ("multi", stateful(Stateful::Multi).own()),
    ("exec", stateful(Stateful::Exec).signal(Signal::IfSomething).own()),
    ("discard", stateful(Stateful::Discard).own()),
    ("watch", stateful(Stateful::Watch).keys(ALL).own()),
    ("unwatch", stateful(Stateful::Unwatch).own()),
    ("subscribe", stateful(Stateful::Subscribe(Channels::Exact)).own()),
    ("psubscribe", stateful(Stateful::Subscribe(Channels::Pattern)).own()),
    ("ssubscribe", stateful(Stateful::Subscribe(Channels::Sharded)).keys(Keys::Channel).own()),
    ("unsubscribe", stateful(Stateful::Unsubscribe(Channels::Exact)).own()),
    ("punsubscribe", stateful(Stateful::Unsubscribe(Channels::Pattern)).own()),
    ("sunsubscribe", stateful(Stateful::Unsubscribe(Channels::Sharded)).keys(Keys::Channel).own()),
    ("monitor", stateful(Stateful::Monitor).own()),
    ("sync psync replconf script|debug", stateful(Stateful::Tunnel).own()),
    ("wait waitaof", stateful(Stateful::Wait)),
    ("cluster|slots cluster|shards cluster|nodes cluster|myid cluster|replicas cluster|slaves", stateful(Stateful::Cluster)),
    ("asking readonly readwrite", stateful(Stateful::ClusterFlag)),
    ("sentinel", stateful(Stateful::Sentinel)),
    ("nearside", stateful(Stateful::Nearside)),
    ("post host:", stateful(Stateful::Http)),
];

const LONGEST_NAME: usize = 32;

/// Changes a command's meaning by its arguments.
type Refinement = fn(Command, Request<'_>) -> Command;

#[derive(Default)]
struct Row {
    command: Option<Command>,
    subcommands: Vec<(&'static str, Command)>,
    refine: Option<Refinement>,
}

static TABLE: LazyLock<HashMap<&'static [u8], Row>> = LazyLock::new(|| {
    let mut table = HashMap::<&[u8], Row>::default();
    let rows = [READS, QUERIES, WRITES, STATEFUL].into_iter().flatten();
    let named =
        rows.flat_map(|&(names, command)| names.split(' ').map(move |name| (name, command)));
    for (index, (name, mut command)) in named.enumerate() {
        if let Kind::Read(read) = &mut command.kind {
            read.id = index as u8;
        }
        let (container, subcommand) = name.split_once('|').unwrap_or((name, ""));
        let row = table.entry(container.as_bytes()).or_default();
        if subcommand.is_empty() {
            row.command = Some(command);
        } else {
            row.subcommands.push((subcommand, command));
        }
        row.refine = refinement(container);
    }
    table
});

/// The rows of the two commonest requests, without the cost of looking for them.
#[inline(always)]
pub(super) fn shortcut(request: Request<'_>) -> Option<Command> {
    match request.name() {
        [b'G' | b'g', b'E' | b'e', b'T' | b't'] => Some(read(ONE)),
        [b'S' | b's', b'E' | b'e', b'T' | b't'] if request.count() == 3 => Some(write(ONE)),
        _ => None,
    }
}

pub(super) fn find(request: Request<'_>) -> Option<Command> {
    let name = request.name();
    let mut lower = [0; LONGEST_NAME];
    let lower = lower.get_mut(..name.len())?;
    lower.iter_mut().zip(name).for_each(|(to, from)| *to = from.to_ascii_lowercase());
    let row = TABLE.get(&*lower)?;
    let subcommand = row.subcommands.iter().find(|(name, _)| request.is(1, name));
    let command = subcommand.map(|found| found.1).or(row.command)?;
    Some(row.refine.map_or(command, |refine| refine(command, request)))
}

fn refinement(name: &str) -> Option<Refinement> {
    fn has(request: Request<'_>, from: usize, words: &[&str]) -> bool {
        (from..request.count()).any(|at| words.iter().any(|word| request.is(at, word)))
    }
    Some(match name {
        "set" | "json.set" => |command, request| {
            // With GET, even a nil can mean that the write happened.
            let conditional =
                has(request, 3, &["nx", "xx", "get", "ifeq", "ifne", "ifdeq", "ifdne"]);
            match conditional {
                true if has(request, 3, &["get"]) => command.signal(Signal::IfDone),
                true => command.signal(Signal::IfSomething),
                false => command,
            }
        },
        "zadd" => |command, request| {
            if (2..5).any(|at| request.is(at, "nx")) {
                command.signal(Signal::IfSomething)
            } else {
                command
            }
        },
        "sort_ro" => |command, request| {
            if has(request, 2, &["by", "get"]) { query(ONE, Excluded::OtherKeys) } else { command }
        },
        "zrank" | "zrevrank" => |command, request| {
            if request.count() > 3 { command.shape(Some(Shape::NilArray)) } else { command }
        },
        "xread" | "xreadgroup" => |command, request| {
            let options = streams_keyword(request).unwrap_or(0);
            if request.find(1, "block").is_some_and(|at| at < options) {
                command.own()
            } else {
                command
            }
        },
        "config" => |command, request| {
            let sets_password = command.may_write() && has(request, 2, &["requirepass"]);
            if sets_password {
                Command { kind: Kind::Silent(SilentChange::Access), ..command }
            } else {
                command
            }
        },
        _ => return None,
    })
}

const fn range(first: u8, last: i8, step: u8) -> Keys {
    Keys::Range { first, last, step }
}

const fn counted(at: u8) -> Keys {
    Keys::Counted { at, step: 1, destination: false }
}

const fn row(kind: Kind, keys: Keys) -> Command {
    Command {
        kind,
        keys,
        signal: Signal::Never,
        needs_own: false,
        announces: false,
        returns_data: false,
        spread: Spread::No,
    }
}

const fn read(keys: Keys) -> Command {
    row(Kind::Read(GET), keys)
}

const fn query(keys: Keys, why: Excluded) -> Command {
    row(Kind::Query(why), keys)
}

const fn write(keys: Keys) -> Command {
    row(Kind::Write, keys)
}

const fn silent(change: SilentChange) -> Command {
    row(Kind::Silent(change), Keys::None).signal(Signal::IfDone)
}

const fn stateful(what: Stateful) -> Command {
    row(Kind::Stateful(what), Keys::None)
}

impl Command {
    const fn keys(self, keys: Keys) -> Self {
        Self { keys, ..self }
    }

    const fn signal(self, signal: Signal) -> Self {
        Self { signal, ..self }
    }

    const fn own(self) -> Self {
        Self { needs_own: true, ..self }
    }

    const fn announces(self) -> Self {
        Self { announces: true, ..self }
    }

    const fn returns_data(self) -> Self {
        Self { returns_data: true, ..self }
    }

    const fn spread(self, spread: Spread) -> Self {
        Self { spread, ..self }
    }

    const fn shape(mut self, shape: Option<Shape>) -> Self {
        if let Kind::Read(read) = &mut self.kind {
            read.shape = shape;
        }
        self
    }

    const fn fields(mut self, fields: Fields) -> Self {
        if let Kind::Read(read) = &mut self.kind {
            read.fields = fields;
        }
        self
    }
}

#[cfg(test)]
mod tests;
