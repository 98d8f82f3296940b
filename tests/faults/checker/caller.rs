//! A client that outlives faults. It reconnects, and never sends a request again unless a Cluster
//! node has said that it did not run it.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Round;
use super::history::Host;
use crate::support::{Client, Value, encode};

/// After this long without a reply, a client gives up on its connection.
const TIMEOUT: Duration = Duration::from_secs(3);

/// The errors that a fault can explain.
const EXCUSES: [&str; 7] =
    ["ERR nearside:", "LOADING", "CLUSTERDOWN", "TRYAGAIN", "READONLY", "EXECABORT", "UNBLOCKED"];

pub struct Caller<'a> {
    round: &'a Round<'a>,
    host: Host,
    protocol: u8,
    connections: HashMap<String, Client>,
    /// Which of the servers the direct writer asks first.
    turn: usize,
    pub nonsense: Vec<String>,
}

impl<'a> Caller<'a> {
    pub fn new(round: &'a Round<'a>, host: Host, protocol: u8) -> Self {
        Self { round, host, protocol, connections: HashMap::new(), turn: 0, nonsense: Vec::new() }
    }

    /// The reply, unless it was an error or never came.
    pub fn call(&mut self, args: &[&str]) -> Option<Value> {
        let mut reply = self.exchange(&self.address(), &[args]).pop()?;
        for _ in 0..5 {
            let (Host::Direct, Value::Error(error)) = (self.host, &reply) else { break };
            reply = match error.split(' ').collect::<Vec<_>>()[..] {
                ["MOVED", _, address] => self.exchange(address, &[args]).pop()?,
                ["ASK", _, address] => self.exchange(address, &[&["ASKING"], args]).get(1)?.clone(),
                _ => break,
            };
        }
        self.screen(args, reply)
    }

    /// One outcome for each request, as from `call`.
    pub fn pipeline(&mut self, requests: &[&[&str]]) -> Vec<Option<Value>> {
        let mut replies = self.exchange(&self.address(), requests).into_iter();
        requests.iter().map(|args| self.screen(args, replies.next()?)).collect()
    }

    /// The next pub/sub message, or `Ok(None)` after a quiet moment.
    pub fn listen(&mut self) -> io::Result<Option<Value>> {
        let client = self.connections.values_mut().next().ok_or(ErrorKind::NotConnected)?;
        if client.is_silent_for(Duration::from_millis(20)) {
            return Ok(None);
        }
        Ok(Some(client.try_read()?.value))
    }

    pub fn hang_up(&mut self) {
        self.connections.clear();
    }

    fn address(&self) -> String {
        match self.host {
            Host::Proxy(proxy) => self.round.checker.addresses[proxy].clone(),
            Host::Direct => {
                let servers = self.round.checker.servers.lock();
                servers[self.turn % servers.len()].clone()
            }
        }
    }

    fn screen(&mut self, args: &[&str], reply: Value) -> Option<Value> {
        let Value::Error(error) = &reply else {
            self.round.operations.fetch_add(1, Relaxed);
            return Some(reply);
        };
        self.turn += 1;
        if self.host != Host::Direct && !EXCUSES.iter().any(|excuse| error.contains(excuse)) {
            self.nonsense.push(format!("{args:?} got {error}"));
        }
        None
    }

    /// The replies that came before the connection failed, if it did.
    fn exchange(&mut self, address: &str, requests: &[&[&str]]) -> Vec<Value> {
        let mut replies = Vec::new();
        if let Err(error) = self.try_exchange(address, requests, &mut replies) {
            if error.kind() == ErrorKind::Other {
                self.nonsense.push(format!("{requests:?} got {error}"));
            }
            self.connections.remove(address);
            self.turn += 1;
        }
        replies
    }

    fn try_exchange(
        &mut self,
        address: &str,
        requests: &[&[&str]],
        replies: &mut Vec<Value>,
    ) -> io::Result<()> {
        let mut client = match self.connections.remove(address) {
            Some(client) => client,
            None => self.connect(address)?,
        };
        client.try_write(&requests.iter().flat_map(|args| encode(args)).collect::<Vec<_>>())?;
        for _ in requests {
            replies.push(client.try_read()?.value);
        }
        self.connections.insert(address.to_owned(), client);
        Ok(())
    }

    fn connect(&self, address: &str) -> io::Result<Client> {
        let mut client = Client::try_connect(address)?;
        client.set_timeout(TIMEOUT);
        if self.protocol == 3 && client.try_run("HELLO 3")?.is_error() {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        Ok(client)
    }
}
