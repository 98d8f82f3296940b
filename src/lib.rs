//! A transparent caching sidecar proxy for Redis and Valkey.

mod admin;
pub mod config;
mod metrics;
mod status;
