//! The promises under faults, and in front of Cluster, Sentinel and TLS. See docs/testing.md.

// Helpers outside `#[test]` functions are test code too.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod checker;
mod cluster;
mod credentials;
mod fence;
mod fills;
mod histories;
mod lease;
mod own_writes;
mod pacing;
mod recovery;
mod rig;
mod sentinel;
mod strict;
mod tls;
