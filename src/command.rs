//! What a command means: its keys, and whether it reads, writes, signals or holds state.
//!
//! The table is an allow list. A command outside it is never cached, and is described by the
//! server's own COMMAND reply; one that the server does not list either may do anything.

mod catalog;
mod glob;
mod keys;
mod table;

pub use catalog::Catalog;
pub use glob::glob_matches;
pub use keys::{Keys, SLOTS, slot_of};
pub use table::{GET, MGET, MGET_NIL};

use crate::resp::{Frame, Request, Shape};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    pub kind: Kind,
    pub keys: Keys,
    pub signal: Signal,
    /// It could hold up or close a shared connection, or is about the connection that sends it.
    pub needs_own: bool,
    /// It commonly tells another host that earlier writes are done, so it must not overtake them.
    pub announces: bool,
    /// A write whose reply holds stored data, and so may be of any size.
    pub returns_data: bool,
    pub spread: Spread,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A deterministic read of the keys that it names.
    Read(Read),
    /// Changes nothing, so it may be sent again, but is not cached.
    Query(Excluded),
    /// May change something.
    Write,
    /// A write whose effect the server does not announce.
    Silent(SilentChange),
    Stateful(Stateful),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Read {
    /// Tells this command's entries from other commands'.
    pub id: u8,
    /// `None` where the RESP2 reply cannot be worked out from the RESP3 one.
    pub shape: Option<Shape>,
    pub fields: Fields,
}

/// The hash fields whose expiry changes a read's reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fields {
    None,
    /// The arguments after the key.
    Named,
    /// All of them; the reply lists them at every `step`th place.
    Listed {
        step: u8,
    },
    /// All of them, and the reply does not name them.
    Unlisted,
}

/// Why a command that changes nothing is not cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Excluded {
    NoKeys,
    Clock,
    Random,
    Cursor,
    Internals,
    Groups,
    OtherKeys,
    Script,
    Rewrites,
    Module,
    NoRow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SilentChange {
    SwapDb,
    Access,
}

/// Whether a reply can mean that another host has finished, and so waits for a barrier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Never,
    /// Unless it is nil, zero, empty or an error.
    IfSomething,
    /// Unless it is an error.
    IfDone,
    /// It may have written keys that it does not name, even if it failed. Only a barrier shows
    /// the client its own writes, so this one is fenced whatever the settings say.
    Opaque,
}

/// Commands that change, or are answered from, the state of the client's connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stateful {
    Auth,
    Hello,
    Select,
    Reset,
    Quit,
    SetName,
    GetName,
    SetInfo,
    Reply,
    Tracking,
    /// Ties the client to one server connection for good, as CLIENT ID does.
    Bind,
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Subscribe(Channels),
    Unsubscribe(Channels),
    Monitor,
    /// What follows is not requests and replies any more.
    Tunnel,
    Wait,
    /// Asks where the slots are.
    Cluster,
    /// ASKING, READONLY and READWRITE.
    ClusterFlag,
    Sentinel,
    Nearside,
    /// The start of an HTTP request.
    Http,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channels {
    Exact,
    Pattern,
    Sharded,
}

/// How a command covers several shards of a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    No,
    /// Each slot gets its own keys.
    Split(Merge),
    /// Every shard gets all of it.
    All(Merge),
    /// One shard after another, behind one cursor.
    Scan,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// Any shard's reply, if none failed.
    Agree,
    /// The first that did not fail.
    AnySuccess,
    /// The sum of the integers; of a collection's, place by place.
    Sum,
    /// Elements back in the order of the keys.
    ByKey,
    Concatenate,
    /// Concatenate, without repeats.
    Union,
    /// One of the replies that are not nil.
    Random,
    /// Like `Sum`, but the least.
    Least,
}

impl Command {
    /// Never fails: a command that nobody knows is one that may do anything.
    #[inline(always)]
    pub fn of(request: Request<'_>, catalog: &Catalog) -> Self {
        table::shortcut(request).unwrap_or_else(|| Self::look_up(request, catalog))
    }

    /// A write that can share a connection, and whose reply is short and signals nothing.
    #[inline]
    pub fn is_plain_write(self) -> bool {
        (self.kind, self.signal) == (Kind::Write, Signal::Never)
            && !(self.needs_own || self.returns_data)
    }

    fn look_up(request: Request<'_>, catalog: &Catalog) -> Self {
        table::find(request).or_else(|| catalog.find(request.name())).unwrap_or(table::UNKNOWN)
    }

    pub fn stateful(self) -> Option<Stateful> {
        if let Kind::Stateful(stateful) = self.kind { Some(stateful) } else { None }
    }

    pub fn may_write(self) -> bool {
        matches!(self.kind, Kind::Write | Kind::Silent(_))
    }

    /// Its reply is whatever its author chose, and may imitate any of the server's errors.
    pub fn is_script(self) -> bool {
        self.signal != Signal::IfSomething
            && matches!(self.keys, Keys::Counted { at: 2, destination: false, .. })
    }

    /// It waits for data, for as long as the client stays.
    pub fn blocks(self) -> bool {
        self.needs_own
            && self.signal == Signal::IfSomething
            && !matches!(self.kind, Kind::Stateful(_))
    }

    /// A SET that writes whatever the key holds, and answers only OK.
    pub fn is_plain_set(self, request: Request<'_>) -> bool {
        self.signal == Signal::Never && request.is(0, "set")
    }
}

impl Signal {
    pub fn needs_fence(self, reply: &[u8], fence_signals: bool) -> bool {
        let reply = Frame(reply);
        match self {
            Self::Never => false,
            Self::IfSomething => fence_signals && !reply.is_error() && !reply.is_nothing(),
            Self::IfDone => fence_signals && !reply.is_error(),
            Self::Opaque => true,
        }
    }
}

impl Excluded {
    pub fn reason(self) -> &'static str {
        match self {
            Self::NoKeys => "it names no key that the server could track",
            Self::Clock => "its reply changes with time",
            Self::Random => "its reply is random",
            Self::Cursor => "its cursor depends on the server's internal layout",
            Self::Internals => "it shows or touches the server's internal state",
            Self::Groups => {
                "it waits on a stream or shows consumer groups, which change unannounced"
            }
            Self::OtherKeys => "it reads keys that it does not name",
            Self::Script => "a script's reply need not depend on its keys alone",
            Self::Rewrites => "it rewrites the key that it reads",
            Self::Module => {
                "probabilistic, time-series, vector and search modules do not promise tracking"
            }
            Self::NoRow => "no row in the command table",
        }
    }
}
