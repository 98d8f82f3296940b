//! Bytes read and not yet used. An idle connection holds no buffer.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::BytesMut;

use super::Stream;

const SIZE: usize = 32 * 1024;
const LEAST_READ: usize = 4 * 1024;
const SPARES_KEPT: usize = 64;

thread_local! {
    static SPARES: RefCell<Vec<BytesMut>> = const { RefCell::new(Vec::new()) };
}

#[derive(Default)]
pub struct Inbox {
    pub bytes: BytesMut,
    /// The allocation is larger than a spare's.
    grown: bool,
}

impl Inbox {
    /// Reads once. Zero is the end of the stream.
    #[inline]
    pub fn poll_fill(
        &mut self,
        stream: &mut Stream,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        if self.bytes.capacity() - self.bytes.len() < LEAST_READ {
            self.make_room();
        }
        tokio_util::io::poll_read_buf(Pin::new(stream), cx, &mut self.bytes)
    }

    /// Gives the buffer up if it is empty. It can be used again only if no frame still points into it.
    #[inline]
    pub fn release(&mut self) {
        if self.bytes.is_empty() {
            let mut bytes = std::mem::take(&mut self.bytes);
            if !std::mem::take(&mut self.grown) && bytes.try_reclaim(SIZE) {
                SPARES.with_borrow_mut(|spares| {
                    spares.extend((spares.len() < SPARES_KEPT).then_some(bytes))
                });
            }
        }
    }

    /// Like [`release`](Self::release), but keeps a buffer of the usual size.
    #[inline]
    pub fn trim(&mut self) {
        if self.grown {
            self.release();
        }
    }

    /// Grows with what has arrived, never with what a header declares.
    fn make_room(&mut self) {
        let held = self.bytes.len();
        if held > SIZE / 2 {
            self.grown = true;
            self.bytes.reserve(held);
        } else if self.grown || !self.bytes.try_reclaim(SIZE - held) {
            let mut fresh =
                SPARES.with_borrow_mut(Vec::pop).unwrap_or_else(|| BytesMut::with_capacity(SIZE));
            fresh.extend_from_slice(&self.bytes);
            *self = Self { bytes: fresh, grown: false };
        }
    }
}
