//! A real Cluster: three primaries, each a process, and optionally a replica of the first.
//!
//! Every node announces a relay in place of its client port and another in place of its bus port,
//! so a test can cut a node off from its peers, from the proxy, or from both. No replica is
//! promoted until a test asks: on a loaded machine a short node timeout would do that by accident.

use std::process::Command;

use super::relay::{ANY, Fault, Relay};
use super::tls::Authority;
use super::{Client, Port, Server, eventually};

pub const SLOTS: u16 = 16384;
/// The first slot of each primary.
pub const FIRST_SLOTS: [u16; 3] = [0, 5462, 10924];
/// The index of the first primary's replica.
pub const REPLICA: usize = 3;

pub struct Node {
    pub server: Server,
    /// Clients, MIGRATE and replication reach the node through this.
    pub relay: Relay,
    pub id: String,
    bus: Relay,
    _tls_port: Option<Port>,
}

pub struct Cluster {
    pub nodes: Vec<Node>,
}

/// The slot of a key, by its hash tag if it has one.
pub fn slot(key: &str) -> u16 {
    let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}'));
    let hashed = tag.map(|(tag, _)| tag).filter(|tag| !tag.is_empty()).unwrap_or(key);
    crc16::State::<crc16::XMODEM>::calculate(hashed.as_bytes()) % SLOTS
}

/// `name`, with a hash tag that puts it in `wanted`.
pub fn key_in_slot(name: &str, wanted: u16) -> String {
    static TAGS: std::sync::LazyLock<Vec<u32>> = std::sync::LazyLock::new(|| {
        let mut tags = vec![u32::MAX; SLOTS.into()];
        // Every slot is hit by a number below this.
        (0..110_000).for_each(|tag| tags[usize::from(slot(&tag.to_string()))] = tag);
        assert!(!tags.contains(&u32::MAX));
        tags
    });
    format!("{name}{{{}}}", TAGS[usize::from(wanted)])
}

/// `name`, with a hash tag that puts it in the first slot of primary `shard`.
pub fn key_on(name: &str, shard: usize) -> String {
    key_in_slot(name, FIRST_SLOTS[shard])
}

/// Waits until `replica` has all that `primary` has now.
pub fn wait_for_replication(primary: &Server, replica: &Server) {
    let offset = primary.stat("master_repl_offset");
    eventually("the replica catches up", || {
        let info = replica.run("INFO replication").text();
        let field = |name| info.lines().find_map(|line| line.strip_prefix(name));
        field("master_link_status:") == Some("up")
            && field("slave_repl_offset:").and_then(|at| at.parse().ok()) >= Some(offset)
    });
}

impl Node {
    fn start(extra: &[&str], tls: Option<&Authority>) -> Self {
        let (relay, bus) = (Relay::start(0), Relay::start(0));
        let (port, bus_port) = (relay.port().to_string(), bus.port().to_string());
        let mut args = vec!["--cluster-enabled", "yes", "--cluster-node-timeout", "30000"];
        args.extend(["--cluster-require-full-coverage", "no"]);
        args.extend(["--cluster-replica-no-failover", "yes"]);
        args.extend(["--cluster-replica-validity-factor", "0"]);
        args.extend(["--cluster-allow-replica-migration", "no"]);
        args.extend(["--cluster-announce-ip", "127.0.0.1"]);
        args.extend(["--cluster-announce-bus-port", &bus_port]);
        let tls_port = tls.map(|_| Port::reserve());
        let tls_args = tls.zip(tls_port.as_ref()).map(|(tls, port)| tls.server_args(port));
        if let Some(tls_args) = &tls_args {
            args.extend(tls_args.iter().map(String::as_str));
            args.extend(["--tls-cluster", "yes", "--cluster-announce-tls-port", &port]);
        } else {
            args.extend(["--cluster-announce-port", &port]);
        }
        args.extend(extra);
        let server = Server::with_args(&args);
        let target = tls_port.as_ref().map_or(server.port(), Port::number);
        relay.retarget(target);
        bus.retarget(target + 10_000);
        let id = server.run("CLUSTER MYID").text();
        Self { server, relay, id, bus, _tls_port: tls_port }
    }

    pub fn is_primary(&self) -> bool {
        self.server.info("role") == "master"
    }

    pub fn is_serving(&self) -> bool {
        self.server.run("CLUSTER INFO").text().contains("cluster_state:ok")
    }

    /// This node's line about `other` in CLUSTER NODES.
    fn view_of(&self, other: &Node) -> String {
        let nodes = self.server.run("CLUSTER NODES").text();
        nodes.lines().find(|line| line.starts_with(&other.id)).unwrap_or_default().to_owned()
    }
}

impl Cluster {
    pub fn start() -> Self {
        Self::with_args(&[])
    }

    pub fn with_args(args: &[&str]) -> Self {
        Self::form((0..3).map(|_| Node::start(args, None)).collect())
    }

    pub fn with_replica() -> Self {
        Self::form((0..4).map(|_| Node::start(&[], None)).collect())
    }

    /// The relays lead to TLS ports. Each node's `server` still answers in plain text.
    pub fn with_tls(authority: &Authority) -> Self {
        Self::form((0..3).map(|_| Node::start(&[], Some(authority))).collect())
    }

    fn form(nodes: Vec<Node>) -> Self {
        for (index, first) in FIRST_SLOTS.into_iter().enumerate() {
            let end = FIRST_SLOTS.get(index + 1).copied().unwrap_or(SLOTS);
            let slots: Vec<_> = (first..end).map(|slot| slot.to_string()).collect();
            nodes[index].server.run(&format!("CLUSTER ADDSLOTS {}", slots.join(" ")));
            nodes[index].server.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        }
        for (index, node) in nodes.iter().enumerate() {
            for other in &nodes[..index] {
                let (port, bus) = (other.relay.port(), other.bus.port());
                node.server.run(&format!("CLUSTER MEET 127.0.0.1 {port} {bus}"));
            }
        }
        eventually("every node knows every other", || {
            let knows = |node: &Node, other| node.view_of(other).contains(" connected");
            nodes.iter().all(|node| nodes.iter().all(|other| knows(node, other)))
        });
        if let Some(replica) = nodes.get(REPLICA) {
            replica.server.run(&format!("CLUSTER REPLICATE {}", nodes[0].id));
        }
        let cluster = Self { nodes };
        eventually("every node serves and knows every slot", || {
            cluster.nodes.iter().all(|node| {
                let info = node.server.run("CLUSTER INFO").text();
                info.contains("cluster_state:ok") && info.contains("cluster_slots_ok:16384")
            })
        });
        if cluster.nodes.len() > REPLICA {
            cluster.wait_until_replicating(REPLICA, 0);
        }
        cluster
    }

    /// The announced address of one node.
    pub fn seed(&self, node: usize) -> String {
        self.nodes[node].relay.address()
    }

    pub fn server(&self, node: usize) -> &Server {
        &self.nodes[node].server
    }

    /// The servers' own addresses, which no relay disturbs.
    pub fn addresses(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.server.address()).collect()
    }

    /// How often the nodes together have run `command`.
    pub fn calls(&self, command: &str) -> u64 {
        self.nodes.iter().map(|node| node.server.calls(command)).sum()
    }

    /// Waits until the replica is in step, and every node knows whose replica it is.
    pub fn wait_until_replicating(&self, replica: usize, primary: usize) {
        let (replica, primary) = (&self.nodes[replica], &self.nodes[primary]);
        // A replica takes over by hand only after it has received something.
        primary.server.run("PUBLISH nudge 1");
        self.set_node_timeout(2000);
        eventually("every node knows the replica", || {
            self.nodes.iter().all(|node| node.view_of(replica).contains(&primary.id))
        });
        self.set_node_timeout(30_000);
        wait_for_replication(&primary.server, &replica.server);
    }

    fn set_node_timeout(&self, millis: u32) {
        for node in &self.nodes {
            if Client::try_connect(&node.server.address()).is_ok() {
                node.server.run(&format!("CONFIG SET cluster-node-timeout {millis}"));
            }
        }
    }

    /// Lets the nodes notice that a primary is gone, and waits until they have elected `replica`.
    pub fn await_election(&self, replica: usize) {
        self.set_node_timeout(1000);
        self.server(replica).run("CONFIG SET cluster-replica-no-failover no");
        eventually("the replica is elected", || self.nodes[replica].is_primary());
        self.server(replica).run("CONFIG SET cluster-replica-no-failover yes");
        self.set_node_timeout(30_000);
    }

    /// CLUSTER FAILOVER, which loses no write. The nodes give up after five seconds, so on a
    /// loaded machine it may take several tries.
    pub fn fail_over(&self, replica: usize) {
        let node = &self.nodes[replica];
        eventually("the replica takes over", || {
            node.server.client().run("CLUSTER FAILOVER");
            let wait = std::time::Duration::from_secs(6);
            super::poll(wait, || node.is_primary().then_some(())).is_some()
        });
    }

    /// Silences all that passes between a node and its peers. Clients still reach it.
    pub fn partition(&self, index: usize) {
        let node = &self.nodes[index];
        node.bus.impose(ANY, Fault::Silence);
        node.relay.impose("PSYNC", Fault::Silence);
        // A bus message begins with its sender's id.
        self.nodes.iter().for_each(|other| other.bus.impose(&node.id, Fault::Silence));
    }

    pub fn heal(&self) {
        for node in &self.nodes {
            node.relay.heal();
            node.bus.heal();
        }
    }

    pub fn begin_migration(&self, slot: u16, from: usize, to: usize) {
        self.server(to).run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", self.nodes[from].id));
        self.server(from).run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", self.nodes[to].id));
    }

    pub fn migrate_key(&self, key: &str, from: usize, to: usize) {
        let port = self.server(to).port();
        assert_eq!(self.server(from).run(&format!("MIGRATE 127.0.0.1 {port} {key} 0 30000")), "OK");
    }

    /// Moves the keys that are left, and gives the slot to its new owner.
    pub fn finish_migration(&self, slot: u16, from: usize, to: usize) {
        for key in self.server(from).run(&format!("CLUSTER GETKEYSINSLOT {slot} 1000")).items() {
            self.migrate_key(&key.text(), from, to);
        }
        let others = (0..3).filter(|node| ![from, to].contains(node));
        for node in [to, from].into_iter().chain(others) {
            self.server(node).run(&format!("CLUSTER SETSLOT {slot} NODE {}", self.nodes[to].id));
        }
    }

    /// Moves the `count` lowest slots of one node to another with `redis-cli --cluster reshard`.
    pub fn reshard(&self, count: u16, from: usize, to: usize) {
        let output = Command::new("redis-cli")
            .args(["--cluster", "reshard", &self.seed(from), "--cluster-yes"])
            .args(["--cluster-from", &self.nodes[from].id, "--cluster-to", &self.nodes[to].id])
            .args(["--cluster-slots", &count.to_string(), "--cluster-pipeline", "1"])
            .output()
            .expect("run redis-cli, which must be on PATH");
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success(), "resharding failed:\n{}", super::tail(&said, 10));
    }
}
