//! The short way for the commonest traffic: a run of plain hits, or of plain writes, taken together.
//!
//! A run does what [`dispatch`](super::dispatch) would have done for each of its requests in turn. It
//! ends at the first request that is anything else, which is left to that general path.

use bytes::{Buf, BytesMut};

use super::dispatch::{Plan, Turn};
use super::routes::Place;
use super::session::write_entry;
use crate::cache::{KeyHash, Lookup, RUN, Write};
use crate::command::{Catalog, Command, Kind, MGET};
use crate::resp::Skimmer;

/// A run of hits holds many of the store's locks while it copies, so it ends after this much.
const COPIED_PER_RUN: usize = 32 * 1024;

impl Turn<'_> {
    /// Takes a run from the front of the input. False if there is none.
    #[inline]
    pub fn run(&mut self, input: &mut BytesMut, catalog: &Catalog, output_limit: usize) -> bool {
        let Some(command) = Skimmer::new(input).advance().map(|first| Command::of(first, catalog))
        else {
            return false;
        };
        match command.kind {
            Kind::Read(_) => self.run_of_hits(input, catalog, output_limit),
            Kind::Write => self.run_of_writes(input, catalog, command),
            _ => false,
        }
    }

    fn run_of_hits(
        &mut self,
        input: &mut BytesMut,
        catalog: &Catalog,
        output_limit: usize,
    ) -> bool {
        let at_once = self.pipeline.is_empty() && !self.config.cache.shadow;
        let Some(lane) = self.routes.lane().filter(|_| at_once && input.len() <= self.unexamined)
        else {
            return false;
        };
        let (store, scope) = (&self.proxy.store, lane.scope);
        let mut lookups = [Lookup::NOTHING; RUN];
        // Each read's key, and how much input follows it.
        let mut reads = [(&input[..0], 0); RUN];
        let (mut skimmer, mut count) = (Skimmer::new(input), 0);
        while count < RUN
            && let Some(request) = skimmer.advance()
            && let Kind::Read(read) = Command::of(request, catalog).kind
            && read.id != MGET.id
        {
            // Where the first argument is not the key, no entry is found.
            let (key, args) = skimmer.arguments();
            lookups[count] = Lookup { key: store.hash(key), scope, command: read.id, args };
            self.unexamined = skimmer.remaining();
            reads[count] = (key, self.unexamined);
            count += 1;
        }
        let output_limit = output_limit.min(self.output.len() + COPIED_PER_RUN);
        let hits = store.hit_run(&lookups[..count], self.now, |entry| {
            let at_once = !entry.is_strict() && self.output.len() < output_limit;
            if at_once {
                write_entry(self.output, entry);
            }
            at_once
        });
        let mut left = input.len();
        for (lookup, &(key, following)) in lookups.iter().zip(&reads).take(hits) {
            *self.ticks = self.ticks.wrapping_add(1);
            store.note_read(lookup.key, key, *self.ticks);
            left = following;
        }
        input.advance(input.len() - left);
        self.tally.requests += hits as u64;
        self.tally.hits += hits as u64;
        hits > 0
    }

    /// Plain writes of one key each share one place in the pipeline. Not in a cluster, where each
    /// may go to another shard or be redirected.
    fn run_of_writes(&mut self, input: &mut BytesMut, catalog: &Catalog, first: Command) -> bool {
        if self.routes.routing.is_cluster()
            || self.has_own
            || self.config.tracking.noloop
            || self.pipeline.detached > 0
        {
            return false;
        }
        let mut keys = [KeyHash::default(); RUN];
        let (mut skimmer, mut count, mut left) = (Skimmer::new(input), 0, 0);
        let room = RUN.min(self.pipeline.window());
        while count < room
            && let Some(request) = skimmer.advance()
            && let command = Command::of(request, catalog)
            && command.is_plain_write()
            && let Some(key) = command.keys.only(request)
        {
            keys[count] = self.proxy.store.hash(key);
            (count, left) = (count + 1, skimmer.remaining());
        }
        let place = Place::default();
        if count == 0 || !self.routes.prepare(place, self.pipeline.is_empty()) {
            return false;
        }
        let plan = Plan::Writes { place, write: Write::separate(&keys[..count]), count };
        self.send(plan, first, input.split_to(input.len() - left).freeze());
        self.tally.requests += count as u64;
        true
    }
}
