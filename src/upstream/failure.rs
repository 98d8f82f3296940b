//! Why a request got no reply, and so whether it may be sent again.

use std::sync::Arc;

use bytes::Bytes;

use crate::resp::{Frame, encode};

pub type Outcome = Result<Bytes, Failure>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    /// Not sent: no connection could be made.
    #[error("{0}")]
    Unreachable(Arc<str>),
    /// Not sent: this is the server's answer to the credentials, the database or the protocol.
    #[error("the server refused the connection: {}", Frame(.0).string())]
    Refused(Arc<[u8]>),
    /// Not sent.
    #[error("too many requests are waiting for the server (limits.max_in_flight)")]
    Overloaded,
    /// Not sent: the fill that it waited for came to nothing, or its shard has been replaced.
    #[error("the primary is being replaced")]
    Unserved,
    /// The request may have run.
    #[error("the connection to the server was lost")]
    Lost,
    /// The same for a run of writes, the first of which got these replies.
    #[error("the connection to the server was lost")]
    LostAfter(Arc<[u8]>),
}

impl Failure {
    pub fn unreachable(cause: impl std::fmt::Display) -> Self {
        Self::Unreachable(cause.to_string().into())
    }

    pub fn may_have_run(&self) -> bool {
        matches!(self, Self::Lost | Self::LostAfter(_))
    }

    /// The credentials that opened earlier connections no longer do.
    pub fn is_denial(&self) -> bool {
        let denies = |reply| {
            ["NOAUTH", "WRONGPASS", "ERR AUTH"].iter().any(|prefix| Frame(reply).fails_with(prefix))
        };
        matches!(self, Self::Refused(reply) if denies(reply))
    }

    /// What to tell the client.
    pub fn reply(&self) -> Bytes {
        match self {
            Self::Refused(reply) => Bytes::copy_from_slice(reply),
            _ => encode::own_error(self),
        }
    }
}
