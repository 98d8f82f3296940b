//! Finds frames in a server's stream, where a push can lie among the items of a reply.
//!
//! Such a push is not one of the items that the reply announced. Redis 6.2.6 sends invalidations
//! that way, and up to 7.0 a message that a transaction publishes to its own client.

use std::ops::Range;

use super::{BadReply, ReplyScanner};

/// The buffer may only grow until a frame is reported, and is not changed before that.
#[derive(Debug, Default)]
pub struct PushLifter {
    reply: ReplyScanner,
    push: ReplyScanner,
    /// Where the pushes lie in the reply so far.
    pushes: Vec<Range<usize>>,
}

impl PushLifter {
    /// The length of the frame at the front of the buffer, once all of it is there. The pushes
    /// inside a reply are moved in front of it, and so reported first.
    #[inline]
    pub fn scan(&mut self, buffer: &mut [u8]) -> Result<Option<usize>, BadReply> {
        let is_reply = buffer.first() != Some(&b'>');
        let is_inner_push = |at: usize| is_reply && buffer.get(at) == Some(&b'>');
        let length = loop {
            if let Some(length) = self.reply.scan_until(buffer, is_inner_push)? {
                break length;
            }
            let start = self.reply.position();
            if !is_inner_push(start) {
                return Ok(None);
            }
            let Some(length) = self.push.scan(&buffer[start..])? else { return Ok(None) };
            self.pushes.push(start..start + length);
            self.reply.skip(length);
        };
        if self.pushes.is_empty() {
            return Ok(Some(length));
        }
        let pushes = std::mem::take(&mut self.pushes);
        move_to_front(buffer, &pushes);
        Ok(pushes.first().map(Range::len))
    }
}

/// Moves each byte once or twice, however many parts there are. They are in order.
#[cold]
fn move_to_front(buffer: &mut [u8], parts: &[Range<usize>]) {
    let moved = parts.iter().map(|part| &buffer[part.clone()]).collect::<Vec<_>>().concat();
    let mut shift = 0;
    for (index, part) in parts.iter().enumerate().rev() {
        let before = parts[..index].last().map_or(0, |previous| previous.end);
        shift += part.len();
        buffer.copy_within(before..part.start, before + shift);
    }
    buffer[..moved.len()].copy_from_slice(&moved);
}
