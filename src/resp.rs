//! RESP framing without copying.
//!
//! Both parsers are resumable and look at each byte of a header once and at no byte of a payload.
//! Neither recurses or reserves memory for a length that a peer merely declares.

mod downgrade;
pub mod encode;
mod frame;
mod inline;
mod lift;
mod request;
mod scan;
mod skim;

pub use downgrade::{Shape, downgrade};
pub use frame::Frame;
pub use lift::PushLifter;
pub use request::{OwnedRequest, ProtocolError, Request, RequestLimits, RequestParser};
pub use scan::{BadReply, ReplyScanner};
pub use skim::Skimmer;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Protocol {
    /// The version as HELLO names it.
    pub fn version(self) -> &'static [u8] {
        match self {
            Self::Resp2 => b"2",
            Self::Resp3 => b"3",
        }
    }

    pub fn from_version(version: &[u8]) -> Option<Self> {
        [Self::Resp2, Self::Resp3].into_iter().find(|protocol| protocol.version() == version)
    }

    pub fn nil(self) -> &'static [u8] {
        match self {
            Self::Resp2 => b"$-1\r\n",
            Self::Resp3 => b"_\r\n",
        }
    }

    pub fn nil_array(self) -> &'static [u8] {
        match self {
            Self::Resp2 => b"*-1\r\n",
            Self::Resp3 => b"_\r\n",
        }
    }
}

/// Reads an integer as strictly as the server does: no plus sign, space or leading zero.
pub fn integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    digits.iter().try_fold(0_i64, |sum, byte| {
        let digit = i64::from(byte.is_ascii_digit().then(|| byte - b'0')?);
        sum.checked_mul(10)?.checked_add(if negative { -digit } else { digit })
    })
}

/// The usual length header, read in one pass: the number at `at` and where the next line starts.
/// Anything unusual or incomplete is left to the caller's general path.
#[inline]
fn short_length(buffer: &[u8], at: usize) -> Option<(usize, usize)> {
    let digit = |byte: u8| usize::from(byte - b'0');
    match *buffer.get(at..)? {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => Some((digit(a), at + 3)),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Some((digit(a) * 10 + digit(b), at + 4))
        }
        [a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Some((digit(a) * 100 + digit(b) * 10 + digit(c), at + 5))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests;
