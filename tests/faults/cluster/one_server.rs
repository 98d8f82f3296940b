//! To a plain client, a Cluster looks like one server.

use std::collections::BTreeSet;

use super::{on_one_cluster, patient};
use crate::rig::{assert_coherent, warm};
use crate::support::cluster::{Cluster, key_on};
use crate::support::server::version;
use crate::support::{Client, Proxy, Reply, Server, eventually, eventually_eq};

#[test]
fn a_cluster_looks_like_one_server() {
    on_one_cluster!(
        any_seed_leads_to_every_shard,
        keys_go_to_their_slot_by_hash_tag,
        split_commands_answer_as_one_server_would,
        a_split_mget_is_cached_and_invalidated_by_key,
        key_space_commands_cover_all_shards,
        a_flush_covers_all_shards,
        scripts_and_functions_are_loaded_on_all_shards,
        transactions_work_within_a_slot,
        blocking_commands_work_on_any_shard,
        what_crosses_slots_is_refused_with_nothing_done,
        messages_arrive_from_any_shard,
    );
}

fn keys(name: &str) -> [String; 3] {
    [0, 1, 2].map(|shard| key_on(name, shard))
}

fn texts(reply: &Reply) -> BTreeSet<String> {
    reply.items().iter().map(|item| item.text()).collect()
}

fn connect(cluster: &Cluster) -> (Proxy, Client) {
    let proxy = patient(cluster).start_caching();
    let client = proxy.client();
    (proxy, client)
}

fn any_seed_leads_to_every_shard(cluster: &Cluster) {
    for seed in [cluster.seed(0), cluster.server(2).url()] {
        let proxy = Proxy::builder(&seed).start_caching();
        for (shard, key) in keys("k").iter().enumerate() {
            assert_coherent(&mut proxy.client(), cluster.server(shard), key);
        }
    }
}

fn keys_go_to_their_slot_by_hash_tag(cluster: &Cluster) {
    let (proxy, mut client) = connect(cluster);
    let shapes = ["#", "{#}", "a{#}b", "{}#", "{{#}}", "{#}{x}", "}#{", "{#", "é#"];
    for key in shapes.iter().flat_map(|shape| (0..12).map(|n| shape.replace('#', &n.to_string()))) {
        assert_eq!(client.run(&format!("SET {key} 1")), "OK");
    }
    assert_eq!(client.call(&["SET", "", "1"]), "OK");
    assert_eq!(proxy.metric("redirects_total"), 0);
}

fn split_commands_answer_as_one_server_would(cluster: &Cluster) {
    let (proxy, mut client) = connect(cluster);
    // The servers word the rest of this differently.
    client.run("MSET k1 1 k2").assert_error("ERR wrong number of arguments");
    let single = Server::start();
    let mut rng = fastrand::Rng::with_seed(5);
    for protocol in [2, 3] {
        let mut lines = vec!["RPUSH k0 item".to_owned(), "MGET".into()];
        lines.extend((0..300).map(|step| {
            let verb =
                *rng.choice(&["MGET", "MGET", "MSET", "DEL", "UNLINK", "EXISTS", "TOUCH"]).unwrap();
            (0..rng.usize(1..8)).fold(verb.to_owned(), |line, place| {
                let value = if verb == "MSET" { format!("{step}.{place}") } else { String::new() };
                format!("{line} k{} {value}", rng.u8(..12))
            })
        }));
        let (mut ours, mut theirs) =
            (proxy.client().speaking(protocol), single.client().speaking(protocol));
        let (one_by_one, pipelined) = lines.split_at(100);
        for line in one_by_one {
            assert_eq!(ours.run(line), theirs.run(line), "{line}");
        }
        let replies = ours.pipeline(pipelined).into_iter().zip(theirs.pipeline(pipelined));
        replies
            .zip(pipelined)
            .for_each(|((ours, theirs), line)| assert_eq!(ours, theirs, "{line}"));
    }
}

fn a_split_mget_is_cached_and_invalidated_by_key(cluster: &Cluster) {
    let (_proxy, mut client) = connect(cluster);
    let [a, b, c] = keys("k");
    client.must(&format!("MSET {a} 1 {b} 2 {c} 3"));
    let read = format!("MGET {c} {a} {b}");
    eventually("the MGET is a hit", || {
        let before = cluster.calls("MGET") + cluster.calls("GET");
        assert_eq!(client.run(&read), "[3, 1, 2]");
        cluster.calls("MGET") + cluster.calls("GET") == before
    });
    cluster.server(1).run(&format!("SET {b} 4"));
    eventually_eq(|| client.run(&read), "[3, 1, 4]");
}

fn key_space_commands_cover_all_shards(cluster: &Cluster) {
    let (_proxy, mut client) = connect(cluster);
    assert_eq!(client.run("RANDOMKEY"), "nil");
    for (shard, key) in keys("only").iter().enumerate() {
        cluster.server(shard).run(&format!("SET {key} 1"));
        (0..10).for_each(|_| assert_eq!(client.run("RANDOMKEY"), key.as_str()));
        cluster.server(shard).run(&format!("DEL {key}"));
    }

    let all: BTreeSet<_> = (0..200).map(|n| format!("k{n}")).collect();
    client.pipeline(&all.iter().map(|key| format!("SET {key} 1")).collect::<Vec<_>>());
    assert_eq!(client.run("DBSIZE"), "200");
    assert_eq!(texts(&client.run("KEYS *")), all);
    assert_eq!(client.run("KEYS k1?").items().len(), 10);
    for (options, expected) in [("COUNT 7", 200), ("MATCH k1? TYPE string", 10)] {
        let (mut cursor, mut found) = (0_u64, BTreeSet::new());
        loop {
            let page = client.must(&format!("SCAN {cursor} {options}"));
            found.extend(page.items()[1].items().iter().map(|key| key.text()));
            cursor = page.items()[0].text().parse().expect("a cursor that fits 64 bits");
            if cursor == 0 {
                break;
            }
        }
        assert!(found.is_subset(&all));
        assert_eq!(found.len(), expected, "{options}");
    }
}

fn a_flush_covers_all_shards(cluster: &Cluster) {
    let (_proxy, mut client) = connect(cluster);
    for flush in ["FLUSHALL", "FLUSHDB ASYNC"] {
        for (shard, key) in keys(&flush[..7]).iter().enumerate() {
            client.must(&format!("SET {key} 1"));
            warm(&mut client, cluster.server(shard), &format!("GET {key}"));
        }
        assert_eq!(client.run(flush), "OK");
        for (shard, key) in keys(&flush[..7]).iter().enumerate() {
            assert_eq!(client.run(&format!("GET {key}")), "nil");
            assert_eq!(cluster.server(shard).run("DBSIZE"), "0");
        }
    }
}

fn scripts_and_functions_are_loaded_on_all_shards(cluster: &Cluster) {
    let (_proxy, mut client) = connect(cluster);
    let sha = client.call(&["SCRIPT", "LOAD", "return redis.call('INCR', KEYS[1])"]).text();
    for key in keys("script") {
        assert_eq!(client.run(&format!("EVALSHA {sha} 1 {key}")), "1");
    }
    assert_eq!(client.run(&format!("SCRIPT EXISTS {sha} {}", "0".repeat(40))), "[1, 0]");
    cluster.server(2).run("SCRIPT FLUSH");
    assert_eq!(client.run(&format!("SCRIPT EXISTS {sha}")), "[0]");
    assert_eq!(client.run("SCRIPT FLUSH"), "OK");
    for key in keys("script") {
        client.run(&format!("EVALSHA {sha} 1 {key}")).assert_error("NOSCRIPT");
    }
    if version() >= (7, 0) {
        let library = "#!lua name=lib\n\
            redis.register_function('bump', function(k) return redis.call('INCR', k[1]) end)";
        assert_eq!(client.call(&["FUNCTION", "LOAD", library]), "lib");
        for key in keys("function") {
            assert_eq!(client.run(&format!("FCALL bump 1 {key}")), "1");
        }
        assert_eq!(client.run("FUNCTION DELETE lib"), "OK");
        (0..3).for_each(|shard| assert_eq!(cluster.server(shard).run("FUNCTION LIST"), "[]"));
    }
}

fn transactions_work_within_a_slot(cluster: &Cluster) {
    let (_proxy, mut client) = connect(cluster);
    for (shard, key) in keys("k").iter().enumerate() {
        let (read, bump) = (format!("GET {key}"), format!("INCR {key}"));
        warm(&mut client, cluster.server(shard), &read);
        let replies = client.pipeline(&["MULTI", &bump, &format!("INCR {key}:2"), "EXEC", &read]);
        assert_eq!(replies, ["OK", "QUEUED", "QUEUED", "[1, 1]", "1"]);
        assert_eq!(client.pipeline(&["MULTI", &bump, "DISCARD", &read])[3], "1");

        client.must(&format!("WATCH {key}"));
        cluster.server(shard).run(&bump);
        assert_eq!(client.pipeline(&["MULTI", &bump, "EXEC"])[2], "nil");
        client.must(&format!("WATCH {key}"));
        assert_eq!(client.pipeline(&["MULTI", &bump, "EXEC"])[2], "[3]");

        let replies = client.pipeline(&["MULTI", &bump, "GET", "EXEC", &read]);
        replies[2].assert_error("ERR wrong number");
        replies[3].assert_error("EXECABORT");
        assert_eq!(replies[4], "3");
    }
    assert_eq!(client.pipeline(&["MULTI", "EXEC"]), ["OK", "[]"]);
}

fn blocking_commands_work_on_any_shard(cluster: &Cluster) {
    let (proxy, mut client) = connect(cluster);
    for (shard, queue) in keys("queue").iter().enumerate() {
        client.send(&format!("BLPOP {queue} 0"));
        eventually("it blocks", || cluster.server(shard).stat("blocked_clients") == 1);
        proxy.client().must(&format!("RPUSH {queue} job"));
        assert_eq!(client.read(), format!("[{queue}, job]"));
    }
}

fn what_crosses_slots_is_refused_with_nothing_done(cluster: &Cluster) {
    let (_proxy, mut client) = connect(cluster);
    let [a, b, _] = keys("k");
    client.must(&format!("SET {a} 1"));
    for line in [
        format!("RENAME {a} {b}"),
        format!("MSETNX {a}:2 1 {b} 1"),
        format!("SUNION {a} {b}"),
        format!("BLPOP {a} {b} 1"),
        format!("EVAL 'return redis.call(\"DEL\", KEYS[1])' 2 {a} {b}"),
    ] {
        let refusal = cluster.server(0).client().run(&line);
        refusal.assert_error("CROSSSLOT");
        assert_eq!(client.run(&line), refusal, "{line}");
    }
    let replies = client.pipeline(&["MULTI", &format!("DEL {a}"), &format!("SET {b} 1"), "EXEC"]);
    assert!(replies[3].is_error());
    assert!(replies.iter().any(|reply| reply.bytes.starts_with(b"-CROSSSLOT")), "{replies:?}");
    assert_eq!(client.run("KEYS *"), format!("[{a}]"));
}

fn messages_arrive_from_any_shard(cluster: &Cluster) {
    let (proxy, mut publisher) = connect(cluster);
    for protocol in [2, 3] {
        let mut subscriber = proxy.client().speaking(protocol);
        assert_eq!(subscriber.run("SUBSCRIBE news"), "[subscribe, news, 1]");
        for shard in 0..3 {
            cluster.server(shard).run(&format!("PUBLISH news {shard}"));
            assert_eq!(subscriber.read(), format!("[message, news, {shard}]"));
        }
        publisher.must("PUBLISH news last");
        assert_eq!(subscriber.read(), "[message, news, last]");
        if version() < (7, 0) {
            continue;
        }
        // One connection, with a channel on each shard.
        let mut subscriber = proxy.client().speaking(protocol);
        let channels = keys(&format!("channel{protocol}"));
        for (count, channel) in (1..).zip(&channels) {
            let reply = subscriber.run(&format!("SSUBSCRIBE {channel}"));
            assert_eq!(reply, format!("[ssubscribe, {channel}, {count}]"));
        }
        for channel in &channels {
            assert_eq!(publisher.run(&format!("SPUBLISH {channel} hello")), "1");
            assert_eq!(subscriber.read(), format!("[smessage, {channel}, hello]"));
        }
    }
}
