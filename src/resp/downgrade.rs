//! Rewrites a read's RESP3 reply as the server would have sent it in RESP2.

use bytes::Bytes;

use super::{Frame, ReplyScanner, encode, integer};

/// How a command's two replies differ beyond their type markers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// A null is a nil string.
    Plain,
    /// A null is a nil array.
    NilArray,
    /// Members come paired with their scores in RESP3, and flat in RESP2.
    Scored,
}

/// `None` if the reply holds a type that no cacheable read returns.
pub fn downgrade(reply: &[u8], shape: Shape) -> Option<Bytes> {
    let mut out = Vec::with_capacity(reply.len() + 16);
    let frame = Frame(reply);
    if shape == Shape::Scored && frame.is_array() && frame.item(0).is_array() {
        encode::header(&mut out, b'*', integer(frame.header()?)?.checked_mul(2)?);
        for pair in frame.items() {
            rewrite(pair.0.strip_prefix(b"*2\r\n")?, shape, &mut out)?;
        }
    } else {
        rewrite(reply, shape, &mut out)?;
    }
    Some(out.into())
}

fn rewrite(mut rest: &[u8], shape: Shape, out: &mut Vec<u8>) -> Option<()> {
    while let Some(&kind) = rest.first() {
        let token = ReplyScanner::default().token(rest).ok()??;
        let (bytes, tail) = rest.split_at(token.end);
        match kind {
            b'+' | b'-' | b':' | b'$' | b'*' => out.extend_from_slice(bytes),
            b'~' | b'%' => encode::header(out, b'*', token.children),
            b',' => encode::bulk(out, Frame(bytes).header()?),
            b'_' if shape == Shape::NilArray => out.extend_from_slice(b"*-1\r\n"),
            b'_' => out.extend_from_slice(b"$-1\r\n"),
            _ => return None,
        }
        rest = tail;
    }
    Some(())
}
