//! A transparent caching sidecar proxy for Redis and Valkey.

pub mod config;
mod metrics;
mod status;
