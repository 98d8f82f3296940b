//! Where the proxy listens and what it connects to.

use std::fmt;
use std::path::PathBuf;

use secrecy::SecretString;

/// A host name or IP address (IPv6 without brackets), and a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Address {
    pub host: String,
    pub port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ListenAddress {
    Tcp(Address),
    Unix(PathBuf),
}

#[derive(Clone, Debug)]
pub(crate) struct UpstreamUrl {
    pub target: Target,
    pub tls: bool,
    pub username: Option<String>,
    pub password: Option<SecretString>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    /// A standalone server, or one or more seeds of a cluster. Never empty.
    Servers(Vec<Address>),
    /// The primary that these sentinels know as `name`.
    Sentinel { sentinels: Vec<Address>, name: String },
}

impl Address {
    pub fn new(host: impl Into<String>, port: u16) -> Self {
        Self { host: host.into(), port }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}
