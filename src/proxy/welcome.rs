//! What comes before a client's request can be run: an upstream, and a verdict on who the client is.

use super::Closed;
use super::courier::Fatal;
use super::session::Session;
use super::state::Hello;
use crate::command::{Command, Kind, Stateful};
use crate::metrics::Refusal;
use crate::resp::Request;
use crate::upstream::{Failure, Login};

pub enum Welcome {
    /// The request can take the usual way now, or is not all there.
    TryAgain,
    Proceed,
    NoUpstream(Failure),
}

impl Session {
    /// Finds the upstream, and whether a client that has not logged in needs to.
    pub async fn welcome(&mut self) -> Result<Welcome, Closed> {
        let limits = &self.proxy.config.load_full().limits;
        let was_known = self.routes.lane().is_some();
        let was_ready = was_known && !self.routes.routing.shards().is_empty();
        let logs_in = self.client.parse(limits, was_known) == Ok(true)
            && is_self_sufficient(self.client.request(), self.command());
        let upstream = &self.proxy.upstream;
        let found = async {
            let routing = upstream.ready().await?;
            Ok((
                routing,
                if was_known || logs_in {
                    None
                } else {
                    upstream.ask_default_credentials().await?
                },
            ))
        };
        let failure: Option<Failure> = match self.client.attend(found).await? {
            Ok((routing, credentials)) => {
                self.routes.set_routing(routing);
                credentials
                    .into_iter()
                    .for_each(|credentials| self.log_in(&Login::of(credentials)));
                None
            }
            Err(failure) => Some(failure),
        };
        let is_known = self.routes.lane().is_some();
        // Without a server to ask, nobody can be held to the limits for those who must log in.
        match (self.client.parse(limits, is_known || failure.is_some()), failure) {
            (Ok(true), Some(failure)) => Ok(Welcome::NoUpstream(failure)),
            (Ok(true), None) if was_ready || logs_in || !is_known => Ok(Welcome::Proceed),
            (Ok(false), Some(failure)) => Err(self.hang_up(Fatal(Some(failure.reply())))),
            (Ok(_), None) => Ok(Welcome::TryAgain),
            (Err(error), _) => {
                self.proxy.metrics.refusals[Refusal::Protocol].inc();
                Err(self.hang_up(Fatal(Some(error.reply()))))
            }
        }
    }
}

/// It means the same whether or not the client needs to log in.
pub fn is_self_sufficient(request: Request<'_>, command: Command) -> bool {
    match command.kind {
        Kind::Stateful(Stateful::Auth | Stateful::Quit | Stateful::Http) => true,
        Kind::Stateful(Stateful::Hello) => {
            let hello = Hello::parse(request);
            hello.auth.is_some() && !hello.has_unknown_option
        }
        _ => false,
    }
}
