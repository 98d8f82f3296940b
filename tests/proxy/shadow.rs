//! Shadow mode serves everything from the server, and counts the hits that it would have had.

use crate::setup::Setup;
use crate::support::eventually_eq;

const SHADOW: &str = "cache.shadow = true\nupstream.recheck_interval = '1h'";

#[test]
fn every_read_reaches_the_server_while_would_be_hits_are_counted() {
    let setup = Setup::with(SHADOW);
    let mut client = setup.client();
    setup.server.client().pipeline(&["SET k v", "HSET h f v"]);
    for (read, value) in [("GET k", "v"), ("HGETALL h", "[f, v]"), ("MGET a b", "[nil, nil]")] {
        let before = setup.proxy.metric("shadow_hits_total");
        setup.assert_never_cached(&mut client, read, value);
        let counted = setup.proxy.metric("shadow_hits_total") - before;
        assert!((6..=7).contains(&counted), "{counted} of 8 `{read}` would have been hits");
    }
    assert_eq!(setup.proxy.hits(), 0);
    assert_eq!(setup.proxy.metric("shadow_mismatches_total"), 0);
}

#[test]
fn a_reply_is_the_servers_even_where_the_store_is_wrong_and_the_mismatch_is_counted() {
    let setup = Setup::with(SHADOW);
    let mut client = setup.client();
    setup.server.run("SET k v");
    setup.assert_never_cached(&mut client, "GET k", "v");
    setup.server.run("SWAPDB 0 1");
    assert_eq!(client.run("GET k"), "nil");
    eventually_eq(|| setup.proxy.metric_with("shadow_mismatches_total", "unexplained"), 1);
}

#[test]
fn a_write_whose_invalidation_is_on_the_way_is_not_an_unexplained_mismatch() {
    for mode in ["default", "broadcast"] {
        let setup = Setup::with(&format!("{SHADOW}\ntracking.mode = '{mode}'"));
        let (mut client, mut writer) = (setup.client(), setup.server.client());
        for n in 0..300 {
            writer.must(&format!("SET k {n}"));
            (0..3).for_each(|_| assert_eq!(client.run("GET k"), n.to_string()));
        }
        client.must("EVAL 'return 1' 0");
        assert!(setup.proxy.metric("shadow_hits_total") > 0);
        assert_eq!(setup.proxy.metric_with("shadow_mismatches_total", "unexplained"), 0);
    }
}
