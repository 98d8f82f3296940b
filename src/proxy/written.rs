//! The shared connections that a client has written on since its last WAIT that succeeded.
//!
//! The server counts a connection's own writes only, so these are where WAIT must be asked.

use std::sync::Arc;

use crate::upstream::{Connection, Shard};

#[derive(Default)]
pub struct Written(Vec<Record>);

struct Record {
    connection: Arc<Connection>,
    /// A later write went to the same shard another way, and a replica that has that one has these.
    superseded: bool,
}

impl Written {
    #[inline]
    pub fn note(&mut self, connection: &Arc<Connection>) {
        let is_known = |record: &Record| Arc::ptr_eq(&record.connection, connection);
        if !self.0.iter().any(|record| is_known(record) && !record.superseded) {
            self.0.retain(|record| !is_known(record));
            connection.shard().inspect(|shard| self.supersede(shard));
            self.0.reserve_exact(1);
            self.0.push(Record { connection: connection.clone(), superseded: false });
        }
    }

    pub fn supersede(&mut self, shard: &Arc<Shard>) {
        self.0.retain_mut(|record| {
            record.superseded |=
                record.connection.shard().is_none_or(|written| written.address == shard.address);
            !(record.superseded && record.connection.is_spent())
        });
    }

    /// `None` if one is gone, so that its writes cannot be asked about.
    pub fn connections(&self) -> Option<Vec<Arc<Connection>>> {
        let needed =
            self.0.iter().filter(|record| !(record.superseded && record.connection.is_spent()));
        needed
            .map(|record| (!record.connection.is_spent()).then(|| record.connection.clone()))
            .collect()
    }
}
