//! A real primary and replica, watched by three real sentinels.
//!
//! The sentinels are patient until a test asks for an election, so that a loaded machine does not
//! cause one.

use std::fs::File;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::cluster::wait_for_replication;
use super::server::program;
use super::tls::Authority;
use super::{Client, Port, Process, Server, eventually, tail};

/// What the sentinels call the primary.
pub const NAME: &str = "orders";

#[derive(Clone, Copy, Default)]
pub struct Security<'a> {
    pub server_password: Option<&'a str>,
    pub sentinel_password: Option<&'a str>,
    /// Everything also answers in plain text on another port, for the test's own use.
    pub tls: Option<&'a Authority>,
}

pub struct Sentinel {
    process: Option<Process>,
    port: Port,
    tls_port: Option<Port>,
    password: Option<String>,
    dir: TempDir,
}

pub struct Sentinels {
    /// The first starts as the primary.
    pub servers: [Server; 2],
    pub sentinels: Vec<Sentinel>,
    tls_ports: [Option<Port>; 2],
}

impl Sentinel {
    fn start(primary: u16, security: Security) -> Self {
        let (port, tls_port) = (Port::reserve(), security.tls.map(|_| Port::reserve()));
        let dir = TempDir::new().expect("create the sentinel's directory");
        let mut config = format!(
            "port {}\nbind 127.0.0.1\nsentinel monitor {NAME} 127.0.0.1 {primary} 2\n\
             sentinel down-after-milliseconds {NAME} 60000\n\
             sentinel failover-timeout {NAME} 3000\n",
            port.number()
        );
        if let Some(password) = security.server_password {
            config += &format!("sentinel auth-pass {NAME} {password}\n");
        }
        if let Some(password) = security.sentinel_password {
            config += &format!("requirepass {password}\n");
        }
        let path = dir.path().join("sentinel.conf");
        std::fs::write(&path, config).expect("write the sentinel's settings");
        let mut command = Command::new(program());
        command.arg(path).arg("--sentinel").current_dir(&dir).stdin(Stdio::null());
        if let Some((authority, port)) = security.tls.zip(tls_port.as_ref()) {
            command.args(authority.server_args(port));
        }
        command.stdout(File::create(dir.path().join("log")).expect("create the sentinel's log"));
        let process = Some(Process(command.spawn().expect("start the sentinel")));
        eventually("the sentinel listens", || Client::try_connect(&port.address()).is_ok());
        let password = security.sentinel_password.map(str::to_owned);
        Self { process, port, tls_port, password, dir }
    }

    pub fn address(&self) -> String {
        self.tls_port.as_ref().unwrap_or(&self.port).address()
    }

    pub fn client(&self) -> Client {
        let client = Client::connect(&self.port.address());
        match &self.password {
            Some(password) => client.logged_in("default", password),
            None => client,
        }
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    fn primary_port(&self) -> i64 {
        self.client().must(&format!("SENTINEL GET-MASTER-ADDR-BY-NAME {NAME}")).items()[1].int()
    }

    fn sees_a_healthy_replica(&self) -> bool {
        let replicas = self.client().must(&format!("SENTINEL REPLICAS {NAME}"));
        replicas.items().iter().any(|replica| {
            let is = |field, text: &str| replica.field(field).is_some_and(|v| v.text() == text);
            is("flags", "slave") && is("master-link-status", "ok")
        })
    }
}

impl Drop for Sentinel {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = std::fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
            eprintln!("--- log of the sentinel at {}\n{}", self.address(), tail(&log, 8));
        }
    }
}

impl Sentinels {
    pub fn start() -> Self {
        Self::secured(Security::default())
    }

    pub fn secured(security: Security) -> Self {
        let tls_ports = [(); 2].map(|()| security.tls.map(|_| Port::reserve()));
        let servers = tls_ports.each_ref().map(|tls_port| {
            let tls = security.tls.zip(tls_port.as_ref()).map(|(tls, port)| tls.server_args(port));
            let mut args: Vec<_> = tls.iter().flatten().map(String::as_str).collect();
            if let Some(password) = security.server_password {
                args.extend(["--requirepass", password, "--masterauth", password]);
            }
            Server::with_args(&args)
        });
        let mut group = Self { servers, sentinels: Vec::new(), tls_ports };
        let primary = group.announced_port(0);
        group.servers[1].run(&format!("REPLICAOF 127.0.0.1 {primary}"));
        wait_for_replication(&group.servers[0], &group.servers[1]);
        group.sentinels = (0..3).map(|_| Sentinel::start(primary, security)).collect();
        eventually("the sentinels know the replica and each other", || {
            group.sentinels.iter().all(|sentinel| {
                let peers = sentinel.client().must(&format!("SENTINEL SENTINELS {NAME}"));
                peers.items().len() == 2 && sentinel.sees_a_healthy_replica()
            })
        });
        group
    }

    fn announced_port(&self, server: usize) -> u16 {
        self.tls_ports[server].as_ref().map_or(self.servers[server].port(), Port::number)
    }

    /// `host:port,host:port,host:port/name`, to follow a scheme and any credentials.
    pub fn location(&self) -> String {
        let addresses: Vec<_> = self.sentinels.iter().map(Sentinel::address).collect();
        format!("{}/{NAME}", addresses.join(","))
    }

    pub fn url(&self) -> String {
        format!("redis+sentinel://{}", self.location())
    }

    fn living(&self) -> impl Iterator<Item = &Sentinel> {
        self.sentinels.iter().filter(|sentinel| sentinel.process.is_some())
    }

    /// SENTINEL FAILOVER. The old primary stays up, and for some seconds stays a primary.
    pub fn force_failover(&self) {
        let mut leader = self.living().last().expect("a living sentinel").client();
        eventually("a sentinel agrees to fail over", || {
            !leader.run(&format!("SENTINEL FAILOVER {NAME}")).is_error()
        });
        self.wait_for_switch();
    }

    /// Lets the sentinels notice that the primary is gone, and waits for their choice.
    pub fn await_election(&self) {
        let set_patience = |millis: u32| {
            let line = format!("SENTINEL SET {NAME} down-after-milliseconds {millis}");
            self.living().for_each(|sentinel| drop(sentinel.client().must(&line)));
        };
        set_patience(1500);
        self.wait_for_switch();
        set_patience(60_000);
    }

    /// A sentinel that was kept off the CPU for two seconds does nothing for the next thirty.
    fn wait_for_switch(&self) {
        let port = i64::from(self.announced_port(1));
        let switched = || self.living().all(|sentinel| sentinel.primary_port() == port);
        super::poll(super::PATIENCE * 3, || switched().then_some(()))
            .expect("every sentinel names the replica as the primary");
    }
}
