//! What the server would remember about a client's connection.
//!
//! It changes only when the server has accepted the request that changes it.

use bytes::Bytes;

use super::session::Session;
use super::transaction::ClusterTransaction;
use crate::cache::Write;
use crate::command::{Command, Kind, Signal, Stateful};
use crate::resp::{Frame, OwnedRequest, Protocol, Request, encode, integer};
use crate::upstream::{Credentials, Login};

#[derive(Default)]
pub struct State {
    pub name: Option<Bytes>,
    /// CLIENT SETINFO requests, by the attribute that they set.
    library: Vec<(Vec<u8>, Bytes)>,
    /// The request that turned the client's own tracking on.
    pub tracking: Option<Bytes>,
    pub phase: Phase,
    pub is_watching: bool,
    /// The server has accepted a MULTI from this user.
    pub may_multi: bool,
    pub replies: Replies,
    /// Something refers to its own connection, such as the id that it was told.
    pub is_pinned: bool,
}

#[derive(Default)]
pub enum Phase {
    #[default]
    Plain,
    /// After MULTI, with the server queueing.
    Queueing(Box<Queue>),
    /// After MULTI in a cluster, where the shard is not known until the keys are.
    Gathering(Box<ClusterTransaction>),
    /// Replies can no longer be matched with requests.
    Tunnelled,
}

#[derive(Default)]
pub struct Queue {
    length: usize,
    /// The queued requests that matter to the proxy, each with its place in EXEC's reply.
    notable: Vec<(usize, Pending)>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    SkipNext,
}

/// A request on the client's own connection, and what its reply will mean.
pub struct Pending {
    pub command: Command,
    /// Kept only for those that change state.
    pub request: Option<OwnedRequest>,
    pub write: Write,
}

/// A HELLO request, read as far as the server would read it.
#[derive(Default)]
pub struct Hello<'a> {
    pub protocol: Option<Protocol>,
    pub auth: Option<[&'a [u8]; 2]>,
    pub name: Option<&'a [u8]>,
    /// It has an option that is not known here, and that a newer server may accept.
    pub has_unknown_option: bool,
}

impl<'a> Hello<'a> {
    pub fn parse(request: Request<'a>) -> Self {
        let mut hello =
            Self { protocol: Protocol::from_version(request.arg(1)), ..Self::default() };
        let mut at = 2;
        while at < request.count() {
            if request.is(at, "auth") && at + 2 < request.count() {
                hello.auth = Some([request.arg(at + 1), request.arg(at + 2)]);
                at += 3;
            } else if request.is(at, "setname") && at + 1 < request.count() {
                hello.name = Some(request.arg(at + 1));
                at += 2;
            } else {
                hello.has_unknown_option = true;
                break;
            }
        }
        hello
    }
}

impl State {
    pub fn is_in_transaction(&self) -> bool {
        self.is_watching || self.is_in_multi()
    }

    pub fn is_in_multi(&self) -> bool {
        matches!(self.phase, Phase::Queueing(_) | Phase::Gathering(_))
    }

    /// Every request must go on the client's own connection, reads too.
    pub fn needs_relay(&self) -> bool {
        !matches!(self.phase, Phase::Plain)
            || self.is_watching
            || self.tracking.is_some()
            || self.replies != Replies::On
    }

    /// The requests that bring a new connection up to date, besides its login.
    pub fn labels(&self) -> Vec<Bytes> {
        let name = self.name.iter().map(|name| encode::words([&b"CLIENT"[..], b"SETNAME", name]));
        name.chain(self.library.iter().map(|(_, request)| request.clone()))
            .chain(self.tracking.clone())
            .collect()
    }

    /// Whether the next reply is sent. Asking uses up a SKIP.
    pub fn wants_reply(&mut self) -> bool {
        let wanted = self.replies == Replies::On;
        if self.replies == Replies::SkipNext {
            self.replies = Replies::On;
        }
        wanted
    }

    fn set_name(&mut self, name: &[u8]) {
        self.name = (!name.is_empty()).then(|| Bytes::copy_from_slice(name));
    }
}

impl Session {
    pub fn login(&self) -> Login {
        self.routes.lane().map(|lane| lane.login.clone()).unwrap_or_default()
    }

    pub fn log_in(&mut self, login: &Login) {
        (self.client.is_accepted, self.state.may_multi) = (true, false);
        self.routes.set_lane(Some(self.proxy.upstream.lane(login)));
    }

    /// Takes in a reply from the client's own connection, and says what kind of signal it is.
    pub fn absorb(&mut self, pending: Pending, reply: Frame<'_>) -> Signal {
        let Pending { command, .. } = pending;
        match (&mut self.state.phase, command.kind) {
            (Phase::Queueing(queue), kind) if reply.0 == b"+QUEUED\r\n" => {
                if command.may_write()
                    || command.signal != Signal::Never
                    || pending.request.is_some()
                {
                    queue.notable.push((queue.length, pending));
                }
                queue.length += 1;
                // These can put more replies into EXEC's than it announces, or fewer.
                use Stateful::{Auth, Hello, Monitor, Reply, Subscribe, Unsubscribe};
                if let Kind::Stateful(
                    Auth | Hello | Monitor | Reply | Subscribe(_) | Unsubscribe(_),
                ) = kind
                {
                    self.state.phase = Phase::Tunnelled;
                }
                Signal::Never
            }
            (Phase::Queueing(queue), Kind::Stateful(Stateful::Exec)) => {
                let notable = std::mem::take(&mut queue.notable);
                (self.state.phase, self.state.is_watching) = (Phase::Plain, false);
                self.absorb_transaction(notable, reply)
            }
            _ => {
                self.proxy.store.write_ended(pending.write, None);
                self.note_silent_change(command.kind, reply.0);
                if let (Kind::Stateful(stateful), Some(request)) = (command.kind, pending.request) {
                    self.apply(stateful, request.view(), reply);
                }
                command.signal
            }
        }
    }

    fn absorb_transaction(&mut self, notable: Vec<(usize, Pending)>, reply: Frame<'_>) -> Signal {
        let (mut signal, mut replies) = (Signal::IfSomething, reply.items().enumerate());
        for (place, pending) in notable {
            let Some((_, element)) = replies.find(|(index, _)| *index == place) else { break };
            if self.absorb(pending, element) == Signal::Opaque {
                signal = Signal::Opaque;
            }
        }
        signal
    }

    /// Records the effect of a request, if the server accepted it.
    pub fn apply(&mut self, stateful: Stateful, request: Request<'_>, reply: Frame<'_>) {
        if reply.is_error() {
            return;
        }
        let (login, state) = (self.login(), &mut self.state);
        let credentials = |secrets: &[&[u8]]| {
            Credentials::Client(encode::words([&b"AUTH"[..]].iter().chain(secrets)))
        };
        match stateful {
            Stateful::Auth => self
                .log_in(&login.with_credentials(credentials(&request.args(1).collect::<Vec<_>>()))),
            Stateful::Hello => {
                let hello = Hello::parse(request);
                hello.name.inspect(|name| state.set_name(name));
                if hello.has_unknown_option || (request.count() > 1 && hello.protocol.is_none()) {
                    // Who the client is now cannot be told.
                    state.phase = Phase::Tunnelled;
                } else if hello.auth.is_some() || self.routes.lane().is_some() {
                    let credentials = hello
                        .auth
                        .map_or(login.credentials.clone(), |secrets| credentials(&secrets));
                    let protocol = hello.protocol.unwrap_or(login.protocol);
                    self.log_in(&Login { protocol, ..login.with_credentials(credentials) });
                }
            }
            Stateful::Select => {
                match integer(request.arg(1)).filter(|_| self.routes.lane().is_some()) {
                    Some(database) => self.log_in(&login.with_database(database)),
                    None => state.phase = Phase::Tunnelled,
                }
            }
            Stateful::SetName => state.set_name(request.arg(2)),
            Stateful::SetInfo => {
                let attribute = request.arg(2).to_ascii_lowercase();
                state.library.retain(|(known, _)| *known != attribute);
                state.library.push((attribute, Bytes::copy_from_slice(request.raw())));
            }
            Stateful::Tracking => {
                state.tracking = request.is(2, "on").then(|| Bytes::copy_from_slice(request.raw()))
            }
            Stateful::Bind => state.is_pinned = true,
            Stateful::Multi => {
                (state.phase, state.may_multi) = (Phase::Queueing(Box::default()), true)
            }
            Stateful::Discard => (state.phase, state.is_watching) = (Phase::Plain, false),
            Stateful::Watch => state.is_watching = true,
            Stateful::Unwatch => state.is_watching = false,
            Stateful::Reset => {
                *state = State {
                    library: std::mem::take(&mut state.library),
                    is_pinned: state.is_pinned,
                    ..State::default()
                };
                self.routes.set_lane(None);
            }
            _ => {}
        }
    }
}
