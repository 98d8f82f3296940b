//! The parsers and the store, for the fuzz targets and the benchmarks. Not a stable interface.

use std::sync::Arc;

pub use crate::cache::{Keys, Lookup, Scope, Source, Store, Terms};
pub use crate::clock::Time;

pub mod resp {
    pub use crate::resp::*;
}

pub fn store(limit: u64) -> prometheus::Result<Arc<Store>> {
    Ok(Arc::new(Store::new(limit, Arc::new(crate::metrics::Metrics::new()?))))
}
