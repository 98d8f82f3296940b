//! AUTH, HELLO, SELECT and the other requests that libraries open with, at no cost of a connection.
//!
//! The server judges each one. AUTH runs on a connection kept for that alone. The others run on the
//! shared connection that is already in the state that they ask for, where they change nothing.

use bytes::Bytes;

use super::Closed;
use super::courier::{Courier, Errand};
use super::session::Session;
use super::state::Hello;
use crate::command::{Command, Stateful};
use crate::resp::{Frame, OwnedRequest, Request, encode, integer};
use crate::upstream::{Connection, Login};

/// What the server takes from a connection that has not logged in, as the judge may be.
const JUDGE_MAX_ARGUMENTS: usize = 10;
const JUDGE_MAX_LENGTH: usize = 16 * 1024;

impl Session {
    /// Whether [`handshake`](Self::handshake) can take it.
    pub fn can_share(&self, stateful: Stateful, request: Request<'_>) -> bool {
        let is_small = request.count() <= JUDGE_MAX_ARGUMENTS
            && request.args(0).all(|arg| arg.len() <= JUDGE_MAX_LENGTH);
        is_small
            && match stateful {
                Stateful::Hello => !Hello::parse(request).has_unknown_option,
                Stateful::Auth
                | Stateful::Select
                | Stateful::SetName
                | Stateful::GetName
                | Stateful::SetInfo => true,
                // The server will refuse these: it is not a cluster, and not a sentinel.
                Stateful::Cluster | Stateful::Sentinel => true,
                _ => false,
            }
    }

    pub async fn handshake(
        &mut self,
        stateful: Stateful,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        let (view, login) = (request.view(), self.login());
        let hello = if stateful == Stateful::Hello { Hello::parse(view) } else { Hello::default() };
        let mut reply = if stateful == Stateful::Auth || hello.auth.is_some() {
            let verdict = self.client.attend(self.proxy.upstream.judge(request.bytes())).await?;
            verdict.unwrap_or_else(|failure| failure.reply())
        } else {
            let database =
                integer(view.arg(1)).filter(|_| stateful == Stateful::Select && view.count() == 2);
            let protocol = hello.protocol.unwrap_or(login.protocol);
            let wanted = Login { protocol, ..login.clone() };
            let wanted = database.into_iter().fold(wanted, Login::with_database);
            self.ask_as(
                &wanted,
                request,
                command,
                stateful == Stateful::SetName || hello.name.is_some(),
            )
            .await?
        };
        if Frame(&reply).is_error() {
            return Ok(reply);
        }
        if stateful == Stateful::GetName {
            reply = self
                .state
                .name
                .as_ref()
                .map_or(Bytes::from_static(login.protocol.nil()), encode::string);
        }
        self.apply(stateful, view, Frame(&reply));
        self.owns.connections.iter_mut().for_each(|own| own.send_aside(request.bytes()));
        Ok(reply)
    }

    async fn ask_as(
        &mut self,
        login: &Login,
        request: &OwnedRequest,
        command: Command,
        renames: bool,
    ) -> Result<Bytes, Closed> {
        let (proxy, lane) = (self.proxy.clone(), self.proxy.upstream.lane(login));
        let courier = Courier::new(&proxy, &lane);
        let reply = courier.send(Errand::new(request.bytes().clone(), command, None));
        if renames {
            drop(courier.send(Errand::new(Connection::data_name(), command, None)));
        }
        self.client.attend(reply).await?.map_err(|fatal| self.hang_up(fatal))
    }

    pub async fn reset(
        &mut self,
        request: &OwnedRequest,
        command: Command,
    ) -> Result<Bytes, Closed> {
        // A client that knows its id expects to keep it. But a reset connection has no lent identity.
        let keeps_own =
            !self.routes.routing.is_cluster() && !self.proxy.config.load().upstream.lend_identity;
        if keeps_own && self.state.is_pinned && !self.owns.is_empty() {
            return self.ask_own(request, command).await;
        }
        let reply = Bytes::from_static(b"+RESET\r\n");
        self.owns.clear();
        self.apply(Stateful::Reset, request.view(), Frame(&reply));
        Ok(reply)
    }
}
