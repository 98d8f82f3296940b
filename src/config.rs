//! Settings, validated once. The rest of the crate takes a [`Config`] on trust.

mod address;
mod settings;
mod text;

pub(crate) use address::{Address, ListenAddress, Target, UpstreamUrl};
pub use settings::Config;
pub(crate) use settings::*;
pub(crate) use text::read_secret;
