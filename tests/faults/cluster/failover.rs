//! The history checker while shard 0 changes its primary.
//!
//! A third proxy, with no traffic, shows how soon service resumes. Its periodic refresh is off:
//! at the default interval, that would come in time only by luck.

use crate::checker::{ChangeKind, Checker, Strict};
use crate::rig::{FOREVER, assert_coherent, assert_resumes};
use crate::support::cluster::{Cluster, FIRST_SLOTS, REPLICA, key_on, slot, wait_for_replication};
use crate::support::relay::{ANY, Fault};
use crate::support::{Proxy, eventually};

fn on_shard_0(key: &str) -> bool {
    slot(key) < FIRST_SLOTS[1]
}

fn start() -> (Cluster, Checker, Proxy, String) {
    let cluster = Cluster::with_replica();
    let seeds = [cluster.seed(0), cluster.seed(1)];
    let checker = Checker::start(seeds, cluster.addresses(), Strict::ByRule, "");
    let witness = Proxy::builder(&cluster.seed(0))
        .env("NEARSIDE_UPSTREAM_RECHECK_INTERVAL", FOREVER)
        .start_caching();
    let key = key_on("witness", 0);
    assert_coherent(&mut witness.client(), cluster.server(0), &key);
    (cluster, checker, witness, key)
}

#[test]
fn no_promise_is_broken_by_a_killed_primary() {
    let (mut cluster, mut checker, witness, key) = start();
    checker.round(|round| {
        let replicated = round.now();
        wait_for_replication(cluster.server(0), cluster.server(REPLICA));
        cluster.nodes[0].server.kill();
        round.changed(ChangeKind::Loss, replicated, on_shard_0);
        cluster.await_election(REPLICA);
        assert_resumes(&witness, cluster.server(REPLICA), &key);
        round.outlast_the_bounds();
    });
    checker.finish();
}

#[test]
fn no_promise_is_broken_by_a_manual_failover_and_back() {
    let (cluster, mut checker, witness, key) = start();
    for (old, new) in [(0, REPLICA), (REPLICA, 0)] {
        cluster.wait_until_replicating(new, old);
        checker.round(|round| {
            let start = round.now();
            cluster.fail_over(new);
            round.changed(ChangeKind::Promotion, start, on_shard_0);
            assert_resumes(&witness, cluster.server(new), &key);
            round.outlast_the_bounds();
        });
    }
    checker.finish();
}

/// The old primary goes on taking writes, and answering heartbeats, until its node timeout.
#[test]
fn no_promise_is_broken_by_a_primary_that_is_cut_off_from_its_peers() {
    partition(false);
}

#[test]
fn no_promise_is_broken_by_a_primary_that_is_cut_off_from_everyone() {
    partition(true);
}

fn partition(from_the_proxies: bool) {
    let (cluster, mut checker, witness, key) = start();
    // After this, the proxy has to ask a server before it lets the next client in.
    witness.client().must("ACL SETUSER visitor");
    checker.round(|round| {
        let replicated = round.now();
        wait_for_replication(cluster.server(0), cluster.server(REPLICA));
        cluster.partition(0);
        if from_the_proxies {
            cluster.nodes[0].relay.impose(ANY, Fault::Silence);
        }
        cluster.await_election(REPLICA);
        // From here on, only the new primary takes writes.
        eventually("the old primary stands down", || !cluster.nodes[0].is_serving());
        round.changed(ChangeKind::Loss, replicated, on_shard_0);
        assert_resumes(&witness, cluster.server(REPLICA), &key);
        round.outlast_the_bounds();
        cluster.heal();
        eventually("the old primary rejoins as a replica", || !cluster.nodes[0].is_primary());
        round.outlast_the_bounds();
    });
    checker.finish();
}
