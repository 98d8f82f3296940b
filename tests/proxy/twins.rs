//! Two servers that get the same requests, one directly and one through the proxy.

use crate::setup::{Setup, proxy_for};
use crate::support::{Client, Server};

pub struct Twins {
    pub behind: Setup,
    pub direct: Server,
}

/// Printable, and without the connection's number that HELLO reports.
pub fn comparable(bytes: &[u8]) -> String {
    const ID: &str = r"$2\r\nid\r\n:";
    let text = bytes.escape_ascii().to_string();
    let parts = text.split(ID).enumerate().map(|(index, part)| match index {
        0 => part,
        _ => part.trim_start_matches(|c: char| c.is_ascii_digit()),
    });
    parts.collect::<Vec<_>>().join(ID)
}

/// Splits `SUBSCRIBE a b #2` into the command and the number of its replies, which is otherwise 1.
fn step(line: &str) -> (&str, usize) {
    let counted =
        line.rsplit_once(" #").and_then(|(line, count)| Some((line, count.parse().ok()?)));
    counted.unwrap_or((line, 1))
}

impl Twins {
    pub fn new() -> Self {
        Self::with("")
    }

    pub fn with(settings: &str) -> Self {
        Self { behind: Setup::with(settings), direct: Server::start() }
    }

    /// Both servers require the password `secret`.
    pub fn with_password() -> Self {
        let direct = Server::with_args(&["--requirepass", "secret"]);
        Self { behind: Setup::with_password(""), direct }
    }

    /// Both servers run with these arguments.
    pub fn with_args(args: &[&str]) -> Self {
        let server = Server::with_args(args);
        let proxy = proxy_for(&server.url(), "").start_caching();
        Self { behind: Setup { proxy, server }, direct: Server::with_args(args) }
    }

    /// Runs a command directly on both servers.
    #[track_caller]
    pub fn prepare(&self, line: &str) {
        self.direct.run(line);
        self.behind.server.run(line);
    }

    /// A direct client and a client of the proxy, neither logged in.
    pub fn clients(&self) -> [Client; 2] {
        [Client::connect(&self.direct.address()), self.behind.client()]
    }

    /// Asserts that a conversation goes the same way on both sides, in RESP2 and in RESP3.
    #[track_caller]
    pub fn assert_same(&self, script: &[&str]) {
        self.assert_same_as_written(script);
        self.assert_same_as_written(&[&["HELLO 3"], script].concat());
    }

    /// Holds the conversation on new connections, first one command at a time and then as one
    /// pipeline, and ends it with QUIT.
    #[track_caller]
    pub fn assert_same_as_written(&self, script: &[&str]) {
        let [mut direct, mut proxied] = self.clients();
        for (index, (line, replies)) in script.iter().copied().map(step).enumerate() {
            direct.send(line);
            proxied.send(line);
            for _ in 0..replies {
                let expected = comparable(&direct.read().bytes);
                let got = proxied.try_read().map(|reply| comparable(&reply.bytes));
                let got = got.unwrap_or_else(|error| format!("no reply: {error}"));
                assert_eq!(got, expected, "the last of {:?}", &script[..=index]);
            }
        }
        let [expected, got] = [direct, proxied].map(|mut client| {
            client.send("QUIT");
            comparable(&client.read_until_closed())
        });
        assert_eq!(got, expected, "QUIT after {script:?}");

        // The server still gets one at a time: Redis 8 leaves a failed AUTH in a pipeline unanswered.
        let [mut direct, mut proxied] = self.clients();
        let mut expected = Vec::new();
        let steps = || script.iter().copied().map(step).chain([("QUIT", 0)]);
        for (line, replies) in steps() {
            direct.send(line);
            expected.extend(direct.read_many(replies).into_iter().flat_map(|reply| reply.bytes));
        }
        expected.extend(direct.read_until_closed());
        proxied.send_all(&steps().map(|(line, _)| line).collect::<Vec<_>>());
        let got = proxied.read_until_closed();
        assert_eq!(comparable(&got), comparable(&expected), "the pipeline {script:?}");
    }

    /// Sends bytes that make the server close the connection, and compares all that comes back.
    #[track_caller]
    pub fn assert_same_until_closed(&self, bytes: &[u8]) {
        let [expected, got] = self.clients().map(|mut client| {
            client.write(bytes);
            comparable(&client.read_until_closed())
        });
        assert_eq!(got, expected, "after {:.1500}", comparable(bytes));
    }
}
