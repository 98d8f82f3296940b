//! Slots that move. Each check moves a slot of its own, from shard 0 to shard 2.

use super::{on_one_cluster, patient};
use crate::checker::{ChangeKind, Checker, Strict};
use crate::rig::{MOMENT, assert_coherent, warm};
use crate::support::cluster::{Cluster, key_in_slot, key_on, slot};
use crate::support::{Proxy, eventually, eventually_eq};

#[test]
fn moving_slots_are_followed_unseen() {
    on_one_cluster!(
        moved_is_followed_once_and_keeps_a_clients_order,
        ask_is_followed_and_keeps_a_clients_order,
        a_transaction_and_a_blocked_client_follow_their_slot,
        tryagain_is_retried,
        a_slot_that_moves_drops_its_cached_nils,
        a_slot_that_is_migrating_drops_its_cached_nils,
        clusterdown_is_retried_briefly,
    );
}

fn move_slot(cluster: &Cluster, slot: u16) {
    cluster.begin_migration(slot, 0, 2);
    cluster.finish_migration(slot, 0, 2);
}

fn rechecking(cluster: &Cluster) -> Proxy {
    Proxy::builder(&cluster.seed(1))
        .config("[upstream]\nrecheck_interval = '300ms'")
        .start_caching()
}

/// Counts up with a read after each step, in many small writes, so that some requests are sent
/// before a redirect comes back and some after.
fn assert_ordered(proxy: &Proxy, key: &str) {
    let mut client = proxy.client();
    let steps = [format!("INCR {key}"), format!("GET {key}")];
    (0..200).for_each(|_| client.send_all(&steps));
    for count in 1..=200 {
        assert_eq!([client.read().int(), client.read().int()], [count, count]);
    }
}

fn moved_is_followed_once_and_keeps_a_clients_order(cluster: &Cluster) {
    let proxy = patient(cluster).start_caching();
    let key = key_in_slot("n", 101);
    proxy.client().must(&format!("SET {key} 0"));
    move_slot(cluster, 101);
    assert_ordered(&proxy, &key);
    let redirects = proxy.metric_with("redirects_total", "moved");
    assert!(redirects > 0);
    assert_coherent(&mut proxy.client(), cluster.server(2), &key);
    assert_eq!(proxy.metric_with("redirects_total", "moved"), redirects);
}

fn ask_is_followed_and_keeps_a_clients_order(cluster: &Cluster) {
    for (slot, mode) in [(102, "default"), (103, "optin")] {
        let proxy =
            patient(cluster).config(&format!("[tracking]\nmode = '{mode}'")).start_caching();
        let [gone, stays] = ["gone", "stays"].map(|name| key_in_slot(name, slot));
        let mut client = proxy.client();
        client.must(&format!("MSET {gone} 0 {stays} 0"));
        cluster.begin_migration(slot, 0, 2);
        cluster.migrate_key(&gone, 0, 2);
        assert_ordered(&proxy, &gone);
        assert_ordered(&proxy, &stays);
        assert!(proxy.metric_with("redirects_total", "ask") > 0);

        (0..5).for_each(|_| assert_eq!(client.run(&format!("GET {gone}")), "200"));
        cluster.server(2).client().pipeline(&["ASKING", &format!("SET {gone} new")]);
        eventually_eq(|| client.run(&format!("GET {gone}")), "new");
        cluster.finish_migration(slot, 0, 2);
    }
}

fn a_transaction_and_a_blocked_client_follow_their_slot(cluster: &Cluster) {
    let proxy = patient(cluster).start_caching();
    let mut client = proxy.client();
    let bump = format!("INCR {}", key_in_slot("n", 104));
    cluster.begin_migration(104, 0, 2);
    assert_eq!(client.pipeline(&["MULTI", &bump, "EXEC"]), ["OK", "QUEUED", "[1]"]);
    cluster.finish_migration(104, 0, 2);
    assert_eq!(client.pipeline(&["MULTI", &bump, "EXEC"]), ["OK", "QUEUED", "[2]"]);

    let queue = key_in_slot("queue", 105);
    client.send(&format!("BLPOP {queue} 0"));
    eventually("it blocks", || cluster.server(0).stat("blocked_clients") == 1);
    move_slot(cluster, 105);
    cluster.server(2).run(&format!("RPUSH {queue} job"));
    assert_eq!(client.read(), format!("[{queue}, job]"));
}

fn tryagain_is_retried(cluster: &Cluster) {
    let proxy = patient(cluster).start_caching();
    let [a, b] = ["a", "b"].map(|name| key_in_slot(name, 106));
    let mut client = proxy.client();
    client.pipeline(&[format!("SADD {a} x"), format!("SADD {b} x")]);
    cluster.begin_migration(106, 0, 2);
    cluster.migrate_key(&a, 0, 2);
    let read = format!("SINTER {a} {b}");
    // While the keys stay apart, it gives up in the end.
    client.run(&read).assert_error("TRYAGAIN");

    let (mut source, port) = (cluster.server(0).client(), cluster.server(2).port());
    let retries = proxy.metric("retries_total");
    client.send(&read);
    eventually("it is tried again", || proxy.metric("retries_total") > retries);
    source.must(&format!("MIGRATE 127.0.0.1 {port} {b} 0 30000"));
    assert_eq!(client.read(), "[x]");
    cluster.finish_migration(106, 0, 2);
}

fn a_slot_that_moves_drops_its_cached_nils(cluster: &Cluster) {
    let proxy = rechecking(cluster);
    let (key, mut client) = (key_in_slot("k", 107), proxy.client());
    assert_eq!(warm(&mut client, cluster.server(0), &format!("GET {key}")), "nil");
    move_slot(cluster, 107);
    cluster.server(2).run(&format!("SET {key} born"));
    eventually_eq(|| client.run(&format!("GET {key}")), "born");
    assert_coherent(&mut client, cluster.server(2), &key);
}

fn a_slot_that_is_migrating_drops_its_cached_nils(cluster: &Cluster) {
    let proxy = rechecking(cluster);
    let (key, mut client) = (key_in_slot("k", 108), proxy.client());
    assert_eq!(warm(&mut client, cluster.server(0), &format!("GET {key}")), "nil");
    cluster.begin_migration(108, 0, 2);
    cluster.server(2).client().pipeline(&["ASKING", &format!("SET {key} born")]);
    eventually_eq(|| client.run(&format!("GET {key}")), "born");
    cluster.finish_migration(108, 0, 2);
    assert_coherent(&mut client, cluster.server(2), &key);
}

fn clusterdown_is_retried_briefly(cluster: &Cluster) {
    let proxy = patient(cluster).start_caching();
    let (bump, mut client) = (format!("INCR {}", key_on("n", 1)), proxy.client());
    let (mut owner, slot) = (cluster.server(1).client(), slot(&key_on("n", 1)));
    owner.must(&format!("CLUSTER DELSLOTS {slot}"));
    client.run(&bump).assert_error("CLUSTERDOWN");
    client.send(&bump);
    assert!(client.is_silent_for(MOMENT));
    owner.must(&format!("CLUSTER ADDSLOTS {slot}"));
    assert_eq!(client.read(), "1");
}

#[test]
fn no_promise_is_broken_by_live_resharding() {
    const SLOTS: u16 = 8;
    let cluster = Cluster::start();
    // These keep each slot migrating for a while.
    let ballast =
        (0..SLOTS).flat_map(|slot| (0..25).map(move |n| key_in_slot(&n.to_string(), slot)));
    let writes: Vec<_> = ballast.map(|key| format!("SET {key} 1")).collect();
    cluster.server(0).client().pipeline(&writes);
    let seeds = [cluster.seed(0), cluster.seed(2)];
    let mut checker = Checker::start(seeds, cluster.addresses(), Strict::ByRule, "");
    for (from, to) in [(0, 1), (1, 2), (2, 0)] {
        checker.round(|round| {
            let start = round.now();
            cluster.reshard(SLOTS, from, to);
            round.changed(ChangeKind::Migration, start, |key| slot(key) < SLOTS);
            round.outlast_the_bounds();
        });
    }
    assert!(checker.proxies.iter().all(|proxy| proxy.metric("redirects_total") > 0));
    checker.finish();
}
