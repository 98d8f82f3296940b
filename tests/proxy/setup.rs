//! A server with a proxy in front of it, and ways to tell where a read was answered.

use crate::support::server::{Flavour, flavour, version};
use crate::support::{Client, Proxy, ProxyBuilder, Reply, Server, eventually};

/// Every tracking mode over every transport, as settings.
pub const EVERY_MODE: [&str; 8] = [
    "tracking = { mode = 'default', transport = 'redirect' }",
    "tracking = { mode = 'optin', transport = 'redirect' }",
    "tracking = { mode = 'optout', transport = 'redirect' }",
    "tracking = { mode = 'broadcast', transport = 'redirect' }",
    "tracking = { mode = 'default', transport = 'resp3' }",
    "tracking = { mode = 'optin', transport = 'resp3' }",
    "tracking = { mode = 'optout', transport = 'resp3' }",
    "tracking = { mode = 'broadcast', transport = 'resp3' }",
];

pub struct Setup {
    pub proxy: Proxy,
    pub server: Server,
}

/// Unless `settings` say otherwise the lease is long, so that a test which counts hits holds on a
/// machine that stalls for a second or two.
pub fn proxy_for(url: &str, settings: &str) -> ProxyBuilder {
    // Shown only if the test fails.
    eprintln!("--- settings: {settings}");
    let builder = Proxy::builder(url).config(settings);
    match settings.contains("max_staleness") {
        true => builder,
        false => builder.env("NEARSIDE_CACHE_MAX_STALENESS", "20s"),
    }
}

pub fn has_field_ttls() -> bool {
    version() >= if flavour() == Flavour::Valkey { (9, 0) } else { (7, 4) }
}

impl Setup {
    pub fn new() -> Self {
        Self::with("")
    }

    pub fn with(settings: &str) -> Self {
        Self::around(Server::start(), settings)
    }

    pub fn around(server: Server, settings: &str) -> Self {
        Self { proxy: proxy_for(&server.url(), settings).start_caching(), server }
    }

    /// The server requires the password `secret`, and the proxy has it.
    pub fn with_password(settings: &str) -> Self {
        let server = Server::with_args(&["--requirepass", "secret"]);
        let url = format!("redis://:secret@{}", server.address());
        Self { proxy: proxy_for(&url, settings).start_caching(), server }
    }

    /// A client of the proxy.
    pub fn client(&self) -> Client {
        self.proxy.client()
    }

    /// A client of the proxy, logged in as a new user with these ACL rules and the password `pw`.
    pub fn new_user(&self, name: &str, rules: &str) -> Client {
        self.server.run(&format!("ACL SETUSER {name} on >pw {rules}"));
        self.client().logged_in(name, "pw")
    }

    /// How many keys the server has looked up for reads.
    pub fn lookups(&self) -> u64 {
        let info = self.server.run("INFO stats").text();
        let counts =
            info.lines().filter_map(|line| line.strip_prefix("keyspace_")?.split_once(':'));
        counts.map(|(_, count)| count.parse::<u64>().expect("a count")).sum()
    }

    /// Runs a read, and says whether the server heard nothing of it.
    #[track_caller]
    pub fn read(&self, client: &mut Client, line: &str) -> (Reply, bool) {
        let before = self.lookups();
        let reply = client.run(line);
        (reply, self.lookups() == before)
    }

    /// Repeats a read until it is a hit. Every reply must be `expected`.
    #[track_caller]
    pub fn cache(&self, client: &mut Client, line: &str, expected: &str) {
        eventually(&format!("`{line}` is a hit"), || {
            let (reply, hit) = self.read(client, line);
            assert_eq!(reply, expected, "`{line}`");
            hit
        });
    }

    #[track_caller]
    pub fn assert_hit(&self, client: &mut Client, line: &str, expected: &str) {
        let (reply, hit) = self.read(client, line);
        assert_eq!(reply, expected, "`{line}`");
        assert!(hit, "`{line}` reached the server");
    }

    #[track_caller]
    pub fn assert_forwarded(&self, client: &mut Client, line: &str, expected: &str) {
        let (reply, hit) = self.read(client, line);
        assert_eq!(reply, expected, "`{line}`");
        assert!(!hit, "`{line}` did not reach the server");
    }

    #[track_caller]
    pub fn assert_never_cached(&self, client: &mut Client, line: &str, expected: &str) {
        for _ in 0..8 {
            self.assert_forwarded(client, line, expected);
        }
    }
}

/// One command for each number.
pub fn each(numbers: std::ops::Range<usize>, line: impl Fn(usize) -> String) -> Vec<String> {
    numbers.map(line).collect()
}

/// Runs many commands in pipelines of a modest depth, and asserts that none fails.
#[track_caller]
pub fn run_all(client: &mut Client, lines: &[String]) {
    for batch in lines.chunks(500) {
        let failure = client.pipeline(batch).into_iter().find(|reply| reply.is_error());
        assert_eq!(failure, None);
    }
}

impl Setup {
    /// Waits for the log to mention `text`, and asserts that only one line does.
    #[track_caller]
    pub fn wait_for_one_log_line(&self, text: &str) {
        self.proxy.wait_for_log(text);
        assert_eq!(self.proxy.log().lines().filter(|line| line.contains(text)).count(), 1);
    }
}
