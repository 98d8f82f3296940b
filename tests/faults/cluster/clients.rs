//! Cluster-aware clients stay behind the proxy, and nodes may be known by name or by IPv6 address.

use redis::{Commands, ConnectionLike, ProtocolVersion};

use super::{on_one_cluster, patient};
use crate::rig::assert_coherent;
use crate::support::cluster::{Cluster, key_on};
use crate::support::relay::{ANY, Relay};
use crate::support::server::version;
use crate::support::{Client, Proxy, Server, eventually};

#[test]
fn clients_of_a_cluster_stay_behind_the_proxy() {
    on_one_cluster!(
        the_proxy_shows_itself_as_the_owner_of_every_slot,
        plain_redis_rs_gets_hits,
        cluster_aware_redis_rs_gets_hits,
        a_dead_seed_is_passed_over,
    );
}

fn the_proxy_shows_itself_as_the_owner_of_every_slot(cluster: &Cluster) {
    let proxy = patient(cluster).args(&["--listen", "[::1]:0"]).start_caching();
    eventually("both listeners are up", || proxy.addresses().len() == 2);
    for (address, protocol) in proxy.addresses().iter().zip([2, 3]) {
        let (host, port) = address.rsplit_once(':').unwrap();
        let host = host.trim_matches(['[', ']']);
        let mut client = Client::connect(address).speaking(protocol);

        let slots = client.must("CLUSTER SLOTS");
        let [range] = slots.items() else { panic!("{slots:?}") };
        let [first, last, owner] = range.items() else { panic!("{slots:?}") };
        assert_eq!((first.int(), last.int()), (0, 16383));
        assert_eq!([owner.items()[0].text(), owner.items()[1].text()], [host, port]);

        let nodes = client.must("CLUSTER NODES").text();
        assert_eq!(nodes.lines().count(), 1, "{nodes}");
        assert!(nodes.starts_with(&format!("{} {host}:{port}@", owner.items()[2])), "{nodes}");
        assert!(nodes.contains("myself,master") && nodes.ends_with(" 0-16383\n"), "{nodes}");

        if version() >= (7, 0) {
            let shards = client.must("CLUSTER SHARDS");
            let [shard] = shards.items() else { panic!("{shards:?}") };
            assert_eq!(shard.field("slots").unwrap().to_string(), "[0, 16383]");
            let [node] = shard.field("nodes").unwrap().items() else { panic!("{shards:?}") };
            let fields = ["endpoint", "port", "role"].map(|name| node.field(name).unwrap().text());
            assert_eq!(fields, [host, port, "master"]);
        }
    }
}

fn assert_gets_hits(cluster: &Cluster, connection: &mut impl ConnectionLike) {
    let keys = [0, 1, 2].map(|shard| key_on("k", shard));
    keys.iter().for_each(|key| connection.set::<_, _, ()>(key, key).unwrap());
    eventually("every read is a hit", || {
        let before = cluster.calls("GET");
        keys.iter().for_each(|key| assert_eq!(&connection.get::<_, String>(key).unwrap(), key));
        cluster.calls("GET") == before
    });
}

fn plain_redis_rs_gets_hits(cluster: &Cluster) {
    let proxy = patient(cluster).start_caching();
    for protocol in ["resp2", "resp3"] {
        let client =
            redis::Client::open(format!("redis://{}?protocol={protocol}", proxy.address()));
        assert_gets_hits(cluster, &mut client.unwrap().get_connection().unwrap());
    }
}

fn cluster_aware_redis_rs_gets_hits(cluster: &Cluster) {
    let proxy = patient(cluster).start_caching();
    for protocol in [ProtocolVersion::RESP2, ProtocolVersion::RESP3] {
        let seeds = [format!("redis://{}", proxy.address())];
        let client =
            redis::cluster::ClusterClientBuilder::new(seeds).use_protocol(protocol).build();
        assert_gets_hits(cluster, &mut client.unwrap().get_connection().unwrap());
    }
}

fn a_dead_seed_is_passed_over(cluster: &Cluster) {
    let dead = Server::prepare(&[]);
    let proxy = Proxy::builder(&format!("{},{}", dead.url(), cluster.seed(2))).start_caching();
    assert_coherent(&mut proxy.client(), cluster.server(0), &key_on("k", 0));
}

/// Servers before 7.0 announce addresses only, so there the seed alone is a name.
#[test]
fn nodes_may_be_known_by_host_name() {
    let cluster = Cluster::start();
    if version() >= (7, 0) {
        for node in &cluster.nodes {
            node.server.run("CONFIG SET cluster-announce-hostname localhost");
            node.server.run("CONFIG SET cluster-preferred-endpoint-type hostname");
        }
        eventually("every node gives names", || {
            let names = |node: usize| cluster.server(node).run("CLUSTER SLOTS").to_string();
            (0..3).all(|node| names(node).matches("[localhost,").count() == 3)
        });
    }
    let proxy = Proxy::builder(&cluster.seed(0).replace("127.0.0.1", "localhost")).start_caching();
    for (shard, node) in cluster.nodes.iter().enumerate() {
        assert_coherent(&mut proxy.client(), &node.server, &key_on("k", shard));
        node.relay.cut(ANY);
        assert_coherent(&mut proxy.client(), &node.server, &key_on("k", shard));
    }
}

#[test]
fn a_node_may_be_known_by_an_ipv6_address() {
    let args = ["--cluster-enabled", "yes", "--cluster-announce-ip", "::1"];
    let server = Server::with_args(&[&args[..], &["--bind", "127.0.0.1", "::1"]].concat());
    let slots: Vec<_> = (0..16384).map(|slot| slot.to_string()).collect();
    server.run(&format!("CLUSTER ADDSLOTS {}", slots.join(" ")));
    eventually("the node serves", || server.run("CLUSTER INFO").text().contains("state:ok"));

    let ipv4 = Relay::start(server.port());
    for seed in [format!("redis://[::1]:{}", server.port()), ipv4.address()] {
        let proxy = Proxy::builder(&seed).start_caching();
        assert_coherent(&mut proxy.client(), &server, "k");
        let shards = proxy.metrics().series("shard_caching");
        assert!(shards.keys().all(|shard| shard.contains("[::1]")), "{shards:?}");
    }
}
