//! A quick walk over ordinary requests, which moves no bytes and resumes nothing.
//!
//! It stops at anything incomplete or unusual. What it accepts, the parser reads in the same way for
//! a client that has logged in: no argument here is as long as the lowest limit that can be set.

use super::request::{Request, Span};
use super::short_length;

const MAX_ARGUMENTS: usize = 16;

pub struct Skimmer<'a> {
    /// The current request, and then all that follows it.
    raw: &'a [u8],
    rest: &'a [u8],
    spans: [Span; MAX_ARGUMENTS],
}

impl<'a> Skimmer<'a> {
    #[inline]
    pub fn new(buffer: &'a [u8]) -> Self {
        Self { raw: &[], rest: buffer, spans: [Span::default(); MAX_ARGUMENTS] }
    }

    /// The next request, if it is whole, is canonical and has an argument after its name.
    #[inline(always)]
    pub fn advance(&mut self) -> Option<Request<'_>> {
        let buffer = self.rest;
        let header = |at: usize, kind: u8| {
            short_length(buffer, at + 1).filter(|_| buffer.get(at) == Some(&kind))
        };
        let (count, mut at) = header(0, b'*').filter(|&(count, _)| count > 1)?;
        for span in self.spans.get_mut(..count)? {
            let (length, start) = header(at, b'$')?;
            at = start + length + 2;
            buffer.get(at - 2..at).filter(|&end| end == b"\r\n")?;
            *span = Span { start: start as u32, end: at as u32 - 2 };
        }
        (self.raw, self.rest) = buffer.split_at_checked(at)?;
        Some(Request::new(self.raw, &self.spans[..count]))
    }

    /// The first argument and the [identity](Request::identity) of the request that
    /// [`advance`](Self::advance) has just given. Unlike that request, they outlive the next step.
    #[inline]
    pub fn arguments(&self) -> (&'a [u8], &'a [u8]) {
        let [name, first, ..] = self.spans;
        let part = |start: u32, end: usize| self.raw.get(start as usize..end).unwrap_or_default();
        (part(first.start, first.end as usize), part(name.end + 3, self.raw.len().wrapping_sub(2)))
    }

    /// How much of the buffer follows the last request given.
    #[inline]
    pub fn remaining(&self) -> usize {
        self.rest.len()
    }
}
