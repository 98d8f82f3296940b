//! A raw RESP2 and RESP3 client that keeps each reply's exact bytes beside its meaning.

use std::fmt;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};

use super::PATIENCE;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// `$-1`, `*-1` or `_`.
    Nil,
    Simple(String),
    Error(String),
    Int(i64),
    /// A bulk or verbatim string.
    Bulk(Vec<u8>),
    /// A double or a big number, as it was written.
    Number(String),
    Bool(bool),
    Array(Vec<Value>),
    Set(Vec<Value>),
    /// Keys and values in turn, as RESP2 gives them.
    Map(Vec<Value>),
    Push(Vec<Value>),
}

impl Value {
    /// The text of a string, an error or a number; `None` for nil and for aggregates.
    pub fn as_text(&self) -> Option<String> {
        match self {
            Self::Simple(text) | Self::Error(text) | Self::Number(text) => Some(text.clone()),
            Self::Bulk(bytes) => Some(String::from_utf8_lossy(bytes).into_owned()),
            Self::Int(number) => Some(number.to_string()),
            _ => None,
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        self.as_text().unwrap_or_else(|| panic!("expected text, got {self:?}"))
    }

    /// An integer, or a string that holds one.
    #[track_caller]
    pub fn int(&self) -> i64 {
        let number = self.as_text().and_then(|text| text.parse().ok());
        number.unwrap_or_else(|| panic!("expected an integer, got {self:?}"))
    }

    #[track_caller]
    pub fn items(&self) -> &[Value] {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Map(items) | Self::Push(items) => items,
            _ => panic!("expected an aggregate, got {self:?}"),
        }
    }

    /// The value after `name` in a map, or in the array that RESP2 makes of one.
    pub fn field(&self, name: &str) -> Option<&Value> {
        let pair = self.items().chunks(2).find(|pair| pair[0].as_text().as_deref() == Some(name));
        pair?.get(1)
    }

    pub fn is_nil(&self) -> bool {
        *self == Self::Nil
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Error(_))
    }
}

/// A short form that is the same in both protocols: `OK`, `7`, `nil`, `[a, nil]`, `-ERR …`.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nil => f.write_str("nil"),
            Self::Bool(value) => write!(f, "{value}"),
            Self::Error(text) => write!(f, "-{text}"),
            Self::Array(items) | Self::Set(items) | Self::Map(items) | Self::Push(items) => {
                let items: Vec<_> = items.iter().map(Self::to_string).collect();
                write!(f, "[{}]", items.join(", "))
            }
            scalar => f.write_str(&scalar.text()),
        }
    }
}

/// One reply. Two replies are equal when their bytes are; a reply equals a string when its
/// value's short form does, as in `assert_eq!(client.run("MGET a b"), "[1, nil]")`.
#[derive(Clone, PartialEq, Eq)]
pub struct Reply {
    pub bytes: Vec<u8>,
    pub value: Value,
}

impl Reply {
    /// Asserts that the reply is an error that starts with `prefix`.
    #[track_caller]
    pub fn assert_error(&self, prefix: &str) {
        let fits = matches!(&self.value, Value::Error(text) if text.starts_with(prefix));
        assert!(fits, "expected an error that starts with {prefix:?}, got {self:?}");
    }
}

impl std::ops::Deref for Reply {
    type Target = Value;

    fn deref(&self) -> &Value {
        &self.value
    }
}

impl PartialEq<&str> for Reply {
    fn eq(&self, other: &&str) -> bool {
        self.value.to_string().as_str() == *other
    }
}

impl PartialEq<String> for Reply {
    fn eq(&self, other: &String) -> bool {
        *self == other.as_str()
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = &self.bytes[..self.bytes.len().min(600)];
        write!(f, "\"{}\"", shown.escape_ascii())?;
        if shown.len() < self.bytes.len() {
            write!(f, "… ({} bytes)", self.bytes.len())?;
        }
        Ok(())
    }
}

/// Splits a command at spaces. Text between single quotes is one argument.
pub fn words(line: &str) -> Vec<&str> {
    let parts = line.split('\'').enumerate();
    parts
        .flat_map(
            |(i, part)| if i % 2 == 1 { vec![part] } else { part.split_whitespace().collect() },
        )
        .collect()
}

/// A request as an array of bulk strings.
pub fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args.iter().map(AsRef::as_ref) {
        bytes.extend_from_slice(format!("${}\r\n", arg.len()).as_bytes());
        bytes.extend_from_slice(arg);
        bytes.extend_from_slice(b"\r\n");
    }
    bytes
}

/// Reads one reply from any stream.
pub fn read_reply(stream: &mut impl BufRead) -> io::Result<Reply> {
    let mut bytes = Vec::new();
    let value = read_value(stream, &mut bytes)?;
    Ok(Reply { bytes, value })
}

fn read_value(stream: &mut impl BufRead, seen: &mut Vec<u8>) -> io::Result<Value> {
    let start = seen.len();
    stream.read_until(b'\n', seen)?;
    if !seen[start..].ends_with(b"\n") {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    let header = seen[start..].to_vec();
    let malformed = || io::Error::other(format!("not RESP: \"{}\"", header.escape_ascii()));
    let [kind, line @ .., b'\r', b'\n'] = &header[..] else { return Err(malformed()) };
    let line = String::from_utf8_lossy(line).into_owned();
    let length = line.parse::<usize>().map_err(|_| malformed());
    let mut items = |count: usize| -> io::Result<Vec<Value>> {
        (0..count).map(|_| read_value(stream, seen)).collect()
    };
    Ok(match kind {
        b'_' => Value::Nil,
        b'$' | b'*' if line == "-1" => Value::Nil,
        b'+' => Value::Simple(line),
        b'-' => Value::Error(line),
        b':' => Value::Int(line.parse().map_err(|_| malformed())?),
        b',' | b'(' => Value::Number(line),
        b'#' => Value::Bool(line == "t"),
        b'*' => Value::Array(items(length?)?),
        b'~' => Value::Set(items(length?)?),
        b'>' => Value::Push(items(length?)?),
        b'%' => Value::Map(items(length? * 2)?),
        // An attribute precedes the value that it describes.
        b'|' => items(length? * 2 + 1)?.pop().ok_or_else(malformed)?,
        b'$' | b'=' | b'!' => {
            let mut body = vec![0; length? + 2];
            stream.read_exact(&mut body)?;
            seen.extend_from_slice(&body);
            if body.split_off(body.len() - 2) != b"\r\n" {
                return Err(malformed());
            }
            match kind {
                b'!' => Value::Error(String::from_utf8_lossy(&body).into_owned()),
                b'=' => Value::Bulk(body.get("txt:".len()..).ok_or_else(malformed)?.to_vec()),
                _ => Value::Bulk(body),
            }
        }
        _ => return Err(malformed()),
    })
}

/// A connection. Methods named `try_…` return I/O errors; the others panic on them.
pub struct Client {
    stream: BufReader<Socket>,
}

impl Client {
    /// Connects to `host:port` or `unix:/path`.
    #[track_caller]
    pub fn connect(address: &str) -> Self {
        Self::try_connect(address).unwrap_or_else(|error| panic!("connect to {address}: {error}"))
    }

    pub fn try_connect(address: &str) -> io::Result<Self> {
        let socket = if let Some(path) = address.strip_prefix("unix:") {
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            socket.connect(&SockAddr::unix(path)?)?;
            socket
        } else {
            let stream = TcpStream::connect(address)?;
            stream.set_nodelay(true)?;
            stream.into()
        };
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream: BufReader::with_capacity(1 << 16, socket) })
    }

    /// Switches to protocol 3 with HELLO; protocol 2 sends nothing.
    #[track_caller]
    pub fn speaking(mut self, protocol: u8) -> Self {
        if protocol != 2 {
            self.must(&format!("HELLO {protocol}"));
        }
        self
    }

    #[track_caller]
    pub fn logged_in(mut self, user: &str, password: &str) -> Self {
        assert_eq!(self.call(&["AUTH", user, password]), "OK");
        self
    }

    /// Sends a command, split by [`words`], and reads its reply.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> Reply {
        match self.try_run(line) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to `{line:.200}`: {error}"),
        }
    }

    /// Like [`run`](Self::run), and asserts that the reply is not an error.
    #[track_caller]
    pub fn must(&mut self, line: &str) -> Reply {
        let reply = self.run(line);
        assert!(!reply.is_error(), "`{line:.200}` failed: {reply:?}");
        reply
    }

    #[track_caller]
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Reply {
        self.write(&encode(args));
        self.read()
    }

    /// Sends the commands in one write, and reads a reply for each.
    #[track_caller]
    pub fn pipeline(&mut self, lines: &[impl AsRef<str>]) -> Vec<Reply> {
        self.send_all(lines);
        self.read_many(lines.len())
    }

    pub fn try_run(&mut self, line: &str) -> io::Result<Reply> {
        self.try_call(&words(line))
    }

    pub fn try_call(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Reply> {
        self.try_write(&encode(args))?;
        self.try_read()
    }

    /// Sends a command without reading.
    #[track_caller]
    pub fn send(&mut self, line: &str) {
        self.send_all(&[line]);
    }

    #[track_caller]
    pub fn send_all(&mut self, lines: &[impl AsRef<str>]) {
        let requests: Vec<_> = lines.iter().map(|line| encode(&words(line.as_ref()))).collect();
        self.write(&requests.concat());
    }

    #[track_caller]
    pub fn write(&mut self, bytes: &[u8]) {
        self.try_write(bytes).expect("write to the connection");
    }

    pub fn try_write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)
    }

    #[track_caller]
    pub fn read(&mut self) -> Reply {
        self.try_read().expect("read a reply")
    }

    #[track_caller]
    pub fn read_many(&mut self, count: usize) -> Vec<Reply> {
        let mut replies = Vec::with_capacity(count);
        while replies.len() < count {
            match self.try_read() {
                Ok(reply) => replies.push(reply),
                Err(error) => panic!(
                    "got {} of {count} replies, the last {:?}: {error}",
                    replies.len(),
                    replies.last()
                ),
            }
        }
        replies
    }

    pub fn try_read(&mut self) -> io::Result<Reply> {
        read_reply(&mut self.stream)
    }

    /// Reads exactly `count` bytes, whatever they mean.
    #[track_caller]
    pub fn read_bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.stream.read_exact(&mut bytes).expect("read from the connection");
        bytes
    }

    /// Waits for the peer to close or reset the connection, and returns what came before.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        match self.stream.read_to_end(&mut bytes) {
            Err(error) if error.kind() != ErrorKind::ConnectionReset => {
                let shown = bytes[..bytes.len().min(600)].escape_ascii();
                panic!("the connection stayed open after \"{shown}\": {error}")
            }
            _ => bytes,
        }
    }

    /// Whether neither a byte nor the end of the stream arrives within `span`.
    pub fn is_silent_for(&mut self, span: Duration) -> bool {
        self.set_timeout(span);
        let outcome = self.stream.fill_buf().map(drop).map_err(|error| error.kind());
        self.set_timeout(PATIENCE);
        matches!(outcome, Err(ErrorKind::WouldBlock | ErrorKind::TimedOut))
    }

    /// Sets how long a read may wait.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.socket().set_read_timeout(Some(timeout)).expect("set the read timeout");
    }

    /// Closes the sending half, as `nc` does at the end of its input.
    pub fn close_write(&mut self) {
        self.socket().shutdown(Shutdown::Write).expect("close the sending half");
    }

    pub fn socket(&self) -> &Socket {
        self.stream.get_ref()
    }
}
