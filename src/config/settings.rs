//! Every setting, with its default.

use std::path::PathBuf;
use std::time::Duration;

use secrecy::SecretString;

use super::{Address, ListenAddress, Target, UpstreamUrl};

const MIB: u64 = 1 << 20;

/// The proxy's settings.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) listen: Vec<ListenAddress>,
    /// `None` turns the HTTP endpoints off.
    pub(crate) admin: Option<Address>,
    /// `None` follows the CPU limit.
    pub(crate) threads: Option<usize>,
    pub(crate) tls: ListenerTls,
    pub(crate) upstream: UpstreamSettings,
    pub(crate) tracking: TrackingSettings,
    pub(crate) cache: CacheSettings,
    pub(crate) rules: Vec<Rule>,
    pub(crate) limits: Limits,
    pub(crate) shutdown: ShutdownSettings,
    pub(crate) status: StatusSettings,
}

/// TLS on the TCP listeners: on when the certificate and its key are given.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ListenerTls {
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// When given, clients must present a certificate that it signed.
    pub ca_file: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub(crate) struct UpstreamSettings {
    pub url: UpstreamUrl,
    /// Beats the URL's user name.
    pub username: Option<String>,
    /// Beats the URL's password.
    pub password: Option<SecretString>,
    /// Beats both other passwords, and is read again for each new connection.
    pub password_file: Option<PathBuf>,
    pub sentinel_username: Option<String>,
    pub sentinel_password: Option<SecretString>,
    pub sentinel_password_file: Option<PathBuf>,
    /// Clients that send no AUTH act as the proxy's own user.
    pub lend_identity: bool,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// The name to send as SNI and to verify, in place of each server's host.
    pub server_name: Option<String>,
    pub verify: bool,
    pub recheck_interval: Duration,
    pub connect_timeout: Duration,
    /// How long a connection may owe a reply while the server answers new connections.
    pub timeout: Duration,
    /// How long the shared connections of an identity outlive its last client.
    pub idle_timeout: Duration,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct TrackingSettings {
    pub mode: Mode,
    pub transport: Transport,
    pub prefixes: Vec<String>,
    pub noloop: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    #[default]
    Default,
    OptIn,
    OptOut,
    Broadcast,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Transport {
    #[default]
    Auto,
    Redirect,
    Resp3,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CacheSettings {
    pub max_memory: u64,
    /// The largest reply to keep. `None` is an eighth of `max_memory`.
    pub max_entry_size: Option<u64>,
    pub max_ttl: Duration,
    pub max_staleness: Duration,
    pub consistency: Consistency,
    pub fence: bool,
    pub shadow: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Consistency {
    #[default]
    Bounded,
    Strict,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rule {
    /// Redis glob syntax; `match` in the file.
    pub pattern: String,
    pub cache: bool,
    pub consistency: Option<Consistency>,
    pub max_ttl: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Limits {
    pub max_clients: usize,
    /// The largest argument of a request.
    pub max_argument_size: u64,
    /// Unanswered requests and unread replies held for one client.
    pub max_client_buffer: u64,
    /// The same, for all clients together.
    pub max_total_buffer: u64,
    /// Requests that wait on one shared connection.
    pub max_in_flight: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ShutdownSettings {
    /// How long to go on serving, and accepting, after SIGTERM.
    pub delay: Duration,
    /// How long requests in flight then have to finish.
    pub timeout: Duration,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct StatusSettings {
    pub show_keys: ShowKeys,
}

/// Who may see key names on the status page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ShowKeys {
    Never,
    #[default]
    Local,
    Always,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: vec![ListenAddress::Tcp(Address::new("127.0.0.1", 6380))],
            admin: Some(Address::new("127.0.0.1", 9380)),
            threads: None,
            tls: ListenerTls::default(),
            upstream: UpstreamSettings::default(),
            tracking: TrackingSettings::default(),
            cache: CacheSettings::default(),
            rules: Vec::new(),
            limits: Limits::default(),
            shutdown: ShutdownSettings::default(),
            status: StatusSettings::default(),
        }
    }
}

impl Default for UpstreamSettings {
    fn default() -> Self {
        Self {
            url: UpstreamUrl {
                target: Target::Servers(vec![Address::new("127.0.0.1", 6379)]),
                tls: false,
                username: None,
                password: None,
            },
            username: None,
            password: None,
            password_file: None,
            sentinel_username: None,
            sentinel_password: None,
            sentinel_password_file: None,
            lend_identity: false,
            ca_file: None,
            cert_file: None,
            key_file: None,
            server_name: None,
            verify: true,
            recheck_interval: Duration::from_secs(5),
            connect_timeout: Duration::from_secs(2),
            timeout: Duration::from_secs(5),
            idle_timeout: Duration::from_secs(60),
        }
    }
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            max_memory: 64 * MIB,
            max_entry_size: None,
            max_ttl: Duration::from_secs(300),
            max_staleness: Duration::from_secs(1),
            consistency: Consistency::Bounded,
            fence: true,
            shadow: false,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_clients: 20_000,
            max_argument_size: 512 * MIB,
            max_client_buffer: 1024 * MIB,
            max_total_buffer: 2048 * MIB,
            max_in_flight: 500_000,
        }
    }
}

impl Default for ShutdownSettings {
    fn default() -> Self {
        Self { delay: Duration::ZERO, timeout: Duration::from_secs(5) }
    }
}
