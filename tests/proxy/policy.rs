//! What the cache chooses to keep: rules, eviction, admission and lifetimes.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::setup::{Setup, each, run_all};
use crate::support::{eventually, eventually_eq};

#[test]
fn the_first_rule_that_matches_a_key_decides() {
    let setup = Setup::with(
        "rules = [
            { match = 'counter:total', cache = true },
            { match = 'counter:*', cache = false },
            { match = 'v[0-4]:?', cache = false },
            { match = 'star\\*', cache = false },
        ]",
    );
    let mut client = setup.client();
    for key in ["counter:total", "Counter:1", "a-counter:1", "v5:a", "v1:ab", "stars"] {
        setup.cache(&mut client, &format!("GET {key}"), "nil");
    }
    for key in ["counter:1", "counter:", "v1:a", "star*"] {
        setup.assert_never_cached(&mut client, &format!("GET {key}"), "nil");
    }
    assert_eq!(setup.proxy.metric_with("uncached_reads_total", "rule"), 32);
    setup.assert_never_cached(&mut client, "EXISTS stars counter:1", "0");
    setup.assert_never_cached(&mut client, "MGET stars counter:1", "[nil, nil]");
}

#[test]
fn a_rule_gives_its_keys_another_max_ttl() {
    let setup = Setup::with("rules = [{ match = 'brief:*', max_ttl = '500ms' }]");
    let mut client = setup.client();
    for (read, value) in
        [("GET other", "nil"), ("GET brief:1", "nil"), ("EXISTS other brief:2", "0")]
    {
        setup.cache(&mut client, read, value);
    }
    sleep(Duration::from_millis(500));
    setup.assert_forwarded(&mut client, "GET brief:1", "nil");
    setup.assert_forwarded(&mut client, "EXISTS other brief:2", "0");
    setup.assert_hit(&mut client, "GET other", "nil");
}

#[test]
fn a_strict_rule_makes_only_its_keys_wait_for_the_server() {
    let setup = Setup::with("rules = [{ match = 'strict:*', consistency = 'strict' }]");
    let reads = [("GET strict:1", "nil"), ("EXISTS other strict:1", "0"), ("GET other", "nil")];
    let [mut single, mut multiple, mut bounded] = reads.map(|(read, value)| {
        let mut client = setup.client();
        setup.cache(&mut client, read, value);
        client
    });
    setup.server.pause();
    single.send(reads[0].0);
    multiple.send(reads[1].0);
    assert_eq!(bounded.run("GET other"), "nil");
    assert!(single.is_silent_for(Duration::from_millis(100)));
    assert!(multiple.is_silent_for(Duration::from_millis(1)));
    setup.server.resume();
    assert_eq!([single.read(), multiple.read()], ["nil", "0"]);
}

#[test]
fn the_store_stays_within_max_memory_and_goes_on_taking_new_keys() {
    let setup = Setup::with("cache.max_memory = '1MiB'");
    let mut client = setup.client();
    setup.server.run("DEBUG POPULATE 5000 key 1000");
    for start in (0..5000).step_by(500) {
        run_all(&mut client, &each(start..start + 500, |n| format!("GET key:{n}")));
        assert!(setup.proxy.metric("cache_bytes") <= 1 << 20);
    }
    assert!((300..1050).contains(&setup.proxy.metric("cache_entries")));
    assert!(setup.proxy.metric_with("cache_evictions_total", "size") >= 3900);
    setup.cache(&mut client, "GET new", "nil");
}

#[test]
fn nine_tenths_of_a_hot_set_survive_a_scan_six_times_the_size_of_the_cache() {
    let setup = Setup::with("cache.max_memory = '2MiB'");
    let mut client = setup.client();
    setup
        .server
        .client()
        .pipeline(&["DEBUG POPULATE 800 hot 1000", "DEBUG POPULATE 12600 cold 1000"]);
    let hot = each(0..800, |n| format!("GET hot:{n}"));
    (0..4).for_each(|_| run_all(&mut client, &hot));
    run_all(&mut client, &each(0..12_600, |n| format!("GET cold:{n}")));
    let before = setup.server.calls("get");
    run_all(&mut client, &hot);
    let lost = setup.server.calls("get") - before;
    assert!(lost <= 80, "{lost} of 800 hot keys were evicted");
}

#[test]
fn a_new_hot_set_displaces_the_old_one() {
    let setup = Setup::with("cache.max_memory = '1MiB'");
    let mut client = setup.client();
    for name in ["old", "new"] {
        setup.server.run(&format!("DEBUG POPULATE 550 {name} 1000"));
        let reads = each(0..550, |n| format!("GET {name}:{n}"));
        (0..8).for_each(|_| run_all(&mut client, &reads));
        let before = setup.server.calls("get");
        run_all(&mut client, &reads);
        let missed = setup.server.calls("get") - before;
        assert!(missed <= 55, "{missed} of the 550 {name} keys missed");
    }
}

#[test]
fn an_oversized_reply_passes_through_without_displacing_anything() {
    for settings in ["cache.max_memory = '1MiB'", "cache.max_entry_size = '100KiB'"] {
        let setup = Setup::with(settings);
        let mut client = setup.client();
        let large = "x".repeat(900_000);
        setup
            .server
            .client()
            .pipeline(&["DEBUG POPULATE 400 key 1000".to_owned(), format!("SET large {large}")]);
        run_all(&mut client, &each(0..400, |n| format!("GET key:{n}")));
        setup.assert_never_cached(&mut client, "GET large", &large);
        assert_eq!(setup.proxy.metric("cache_entries"), 400);
        assert_eq!(setup.proxy.metric("cache_evictions_total"), 0);
        assert!(setup.proxy.metric_with("uncached_reads_total", "size") > 0);
    }
}

#[test]
fn a_counter_stops_being_filled_and_is_cached_again_when_it_calms_down() {
    for written_elsewhere in [false, true] {
        let setup = Setup::new();
        let mut client = setup.client();
        let mut writer = if written_elsewhere { setup.server.client() } else { setup.client() };
        for _ in 0..300 {
            writer.must("INCR n");
            // Its reply waits for the invalidation, so no read finds the entry.
            client.must("EVAL 'return 1' 0");
            client.must("GET n");
        }
        let fills = setup.server.calls("pttl");
        assert!(fills <= 60, "{fills} of 300 reads were fills");
        assert!(setup.proxy.metric_with("uncached_reads_total", "admission") >= 240);
        setup.cache(&mut client, "GET n", "300");
    }
}

#[test]
fn where_caching_cannot_help_the_server_gets_at_most_a_tenth_more_commands() {
    let setup = Setup::new();
    let mut client = setup.client();
    let mut rng = fastrand::Rng::with_seed(12);
    // Synthetic: 20% reads and 80% writes of 5,000 keys, with a Zipf exponent of about 0.3.
    let mut traffic = |count| -> Vec<_> {
        let command = |_| {
            let key = (rng.f64().powf(1.0 / 0.7) * 5000.0) as u32;
            if rng.u8(..5) == 0 { format!("GET {key:044}") } else { format!("SET {key:044} value") }
        };
        (0..count).map(command).collect()
    };
    traffic(40_000).chunks(20).for_each(|batch| drop(client.pipeline(batch)));
    let before = setup.server.stat("total_commands_processed");
    traffic(20_000).chunks(20).for_each(|batch| drop(client.pipeline(batch)));
    let commands = setup.server.stat("total_commands_processed") - before;
    assert!(commands <= 22_000, "the server ran {commands} commands for 20,000");
}

#[test]
fn with_room_for_the_working_set_hits_reach_95_percent_of_an_endless_caches() {
    let setup = Setup::new();
    let mut client = setup.client();
    let mut rng = fastrand::Rng::with_seed(52);
    let (mut known, mut ideal) = (std::collections::HashSet::new(), 0);
    // Synthetic: 94% reads and 6% writes, with a Zipf exponent of about 1.2.
    for _ in 0..15_000 {
        let key = (1.0 - rng.f64() * 0.85).powf(-5.0) as u32;
        if rng.u8(..100) < 6 {
            known.remove(&key);
            client.must(&format!("SET {key:020} value"));
        } else {
            ideal += u64::from(!known.insert(key));
            client.must(&format!("GET {key:020}"));
        }
    }
    let hits = setup.proxy.hits();
    assert!(hits * 100 >= ideal * 95, "{hits} hits of a possible {ideal}");
}

#[test]
fn entries_filled_together_do_not_all_reach_max_ttl_together() {
    let max_ttl = Duration::from_secs(3);
    let setup = Setup::with("cache.max_ttl = '3s'");
    let mut client = setup.client();
    let reads = each(0..100, |n| format!("GET k{n}"));
    // An attempt shows nothing if the machine stalls just before `max_ttl`.
    eventually("some entries are seen to end early while others live", || {
        client.must("NEARSIDE FLUSH");
        let start = Instant::now();
        run_all(&mut client, &reads);
        let filled = setup.server.calls("get");
        let mut refetched = 0;
        while refetched == 0 {
            sleep(Duration::from_millis(20));
            run_all(&mut client, &reads);
            refetched = setup.server.calls("get") - filled;
        }
        assert!(start.elapsed() > max_ttl / 2);
        start.elapsed() < max_ttl && refetched < 50
    });
}

#[test]
fn invalidated_entries_give_their_memory_back() {
    let setup = Setup::new();
    let mut client = setup.client();
    run_all(&mut client, &each(0..500, |n| format!("EXISTS a{n} b{n}")));
    run_all(&mut client, &each(0..500, |n| format!("GET a{n}")));
    assert_eq!(setup.proxy.metric("cache_entries"), 1000);
    run_all(&mut setup.server.client(), &each(0..500, |n| format!("SET a{n} v")));
    eventually_eq(
        || (setup.proxy.metric("cache_entries"), setup.proxy.metric("cache_bytes")),
        (0, 0),
    );
}
