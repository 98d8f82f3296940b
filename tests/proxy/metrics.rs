//! The metrics count what happened.

use crate::setup::Setup;
use crate::support::eventually_eq;

#[test]
fn reads_are_counted_by_what_became_of_them() {
    let setup = Setup::new();
    let mut client = setup.client();
    for line in ["SET k v", "GET k", "GET k", "GET k", "STRLEN k", "TTL k", "WATCH k", "GET k"] {
        client.must(line);
    }
    let proxy = &setup.proxy;
    let counts = ["requests_total", "cache_hits_total", "cache_misses_total", "cache_entries"];
    assert_eq!(counts.map(|name| proxy.metric(name)), [8, 2, 2, 2]);
    assert_eq!(
        ["command", "client_state"].map(|why| proxy.metric_with("uncached_reads_total", why)),
        [1, 1]
    );
    assert_eq!(proxy.metric("uncached_reads_total"), 2);
    assert!(proxy.metric("cache_bytes") > 0);
    assert_eq!(proxy.metric("cache_max_bytes"), 64 << 20);
}

#[test]
fn invalidations_and_flushes_are_counted() {
    let setup = Setup::new();
    setup.client().pipeline(&["GET a", "GET b", "GET c"]);
    setup.server.run("MSET a 1 b 2 unread 3");
    eventually_eq(|| setup.proxy.metric("invalidations_total"), 2);
    eventually_eq(|| setup.proxy.metric("cache_entries"), 1);
    setup.server.run("FLUSHALL");
    eventually_eq(|| setup.proxy.metric_with("cache_flushes_total", "server"), 1);
    eventually_eq(|| setup.proxy.metric("cache_entries"), 0);
}

#[test]
fn the_connection_gauges_agree_with_the_server() {
    let setup = Setup::new();
    let (mut plain, mut subscriber) = (setup.client(), setup.client());
    plain.must("GET k");
    subscriber.must("SUBSCRIBE a");
    let gauge = |kind| setup.proxy.metric_with("upstream_connections", kind);
    assert_eq!(["link", "own"].map(gauge), [1, 1]);
    assert_eq!(gauge("shared"), setup.server.clients_named("nearside-data").len() as u64);
    eventually_eq(
        || setup.proxy.metric("upstream_connections") as i64 - setup.server.clients().len() as i64,
        0,
    );
    assert_eq!(setup.proxy.metric("client_connections"), 2);
    drop((plain, subscriber));
    eventually_eq(|| (setup.proxy.metric("client_connections"), gauge("own")), (0, 0));
    assert_eq!(setup.proxy.metric("clients_accepted_total"), 2);
}

#[test]
fn latency_is_measured_from_microseconds_up_and_no_label_holds_a_clients_text() {
    let setup = Setup::new();
    setup.client().pipeline(&["GET private-key", "CLIENT SETNAME private-name", "PRIVATE-COMMAND"]);
    let metrics = setup.proxy.metrics();
    assert!(metrics.sum("upstream_latency_seconds_count") > 0.0);
    assert!(
        metrics
            .series("upstream_latency_seconds_bucket")
            .keys()
            .any(|series| series.contains("le=\"0.0000"))
    );
    assert_eq!(metrics.labelled("build_info", env!("CARGO_PKG_VERSION")), 1.0);
    assert!(metrics.0.keys().all(|series| !series.to_lowercase().contains("private")));
    if cfg!(target_os = "linux") {
        assert!(metrics.sum("process_resident_memory_bytes") > 0.0);
    }
}
