//! The shared connections that one client's requests go to.
//!
//! They are chosen anew only while the client is owed nothing. A request sent on a new connection
//! could otherwise overtake one that is still on the old.

use std::sync::Arc;

use super::written::Written;
use crate::command::Keys;
use crate::resp::Request;
use crate::upstream::{Connection, Lane, Routing, Shard};

pub struct Routes {
    pub routing: Arc<Routing>,
    /// `None` until the server has accepted the client.
    lane: Option<Arc<Lane>>,
    /// By shard.
    connections: Vec<Option<Arc<Connection>>>,
    pub written: Written,
}

/// Where a request goes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    pub shard: usize,
    /// `None` outside a cluster, or without a key.
    pub slot: Option<u16>,
}

impl Routes {
    pub fn new(routing: Arc<Routing>, lane: Option<Arc<Lane>>) -> Self {
        Self { routing, lane, connections: Vec::new(), written: Written::default() }
    }

    #[inline]
    pub fn lane(&self) -> Option<&Arc<Lane>> {
        self.lane.as_ref()
    }

    pub fn set_lane(&mut self, lane: Option<Arc<Lane>>) {
        self.lane = lane;
        self.connections.clear();
    }

    pub fn set_routing(&mut self, routing: Arc<Routing>) {
        if !Arc::ptr_eq(&self.routing, &routing) {
            self.routing = routing;
            self.connections.clear();
        }
    }

    #[inline]
    pub fn place(&self, request: Request<'_>, keys: Keys) -> Place {
        if !self.routing.is_cluster() {
            return Place::default();
        }
        let slot = keys.slot(request);
        Place { shard: self.routing.index_for(slot), slot }
    }

    #[inline]
    pub fn shard(&self, place: Place) -> Option<&Arc<Shard>> {
        self.routing.shards().get(place.shard)
    }

    /// The connection in use for a shard, if there is one.
    #[inline]
    pub fn current(&self, place: Place) -> Option<&Arc<Connection>> {
        self.connections.get(place.shard)?.as_ref()
    }

    /// Makes sure that there is a connection. False if the old one must be waited for first.
    #[inline]
    pub fn prepare(&mut self, place: Place, owed_nothing: bool) -> bool {
        match self.current(place) {
            Some(connection) if !connection.is_spent() => true,
            Some(_) if !owed_nothing => false,
            _ => self.connect(place).is_some(),
        }
    }

    #[inline]
    pub fn note_write(&mut self, place: Place) {
        if let Some(Some(connection)) = self.connections.get(place.shard) {
            self.written.note(connection);
        }
    }

    fn connect(&mut self, place: Place) -> Option<()> {
        let connection = self.shard(place)?.connection(self.lane.as_ref()?);
        self.connections.resize(self.routing.shards().len(), None);
        self.connections[place.shard] = Some(connection);
        Some(())
    }
}
