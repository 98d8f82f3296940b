//! MGET is put together from GET's entries.

use std::thread;

use crate::setup::{EVERY_MODE, Setup};
use crate::support::{Client, eventually_eq};

#[test]
fn mget_and_get_share_entries_in_any_key_order() {
    for protocol in [2, 3] {
        let setup = Setup::new();
        let mut client = setup.client().speaking(protocol);
        setup.server.run("MSET a 1 b 2 c 3");
        setup.cache(&mut client, "MGET a b", "[1, 2]");
        setup.assert_hit(&mut client, "GET b", "2");
        setup.cache(&mut client, "GET c", "3");
        setup.cache(&mut client, "GET none", "nil");
        setup.assert_hit(&mut client, "MGET c none b a c", "[3, nil, 2, 1, 3]");
    }
}

#[test]
fn mget_fetches_only_what_is_missing() {
    let setup = Setup::new();
    let mut client = setup.client();
    setup.server.run("MSET a 1 b 2 c 3");
    setup.cache(&mut client, "MGET a c", "[1, 3]");
    let mut monitor = setup.server.client();
    monitor.must("MONITOR");
    assert_eq!(client.run("MGET a b c d"), "[1, 2, 3, nil]");
    client.must("ECHO end");
    let lines = std::iter::repeat_with(|| monitor.read().text());
    let seen: String = lines.take_while(|line| !line.ends_with("\"end\"")).collect();
    assert_eq!(
        ["a", "b", "c", "d"].map(|key| seen.contains(&format!("\"{key}\""))),
        [false, true, false, true],
        "{seen}"
    );
}

#[test]
fn each_key_of_an_mget_is_tracked_in_every_mode() {
    for mode in EVERY_MODE {
        let setup = Setup::with(mode);
        let mut client = setup.client();
        let mut expected = "[nil, nil, nil]";
        for (write, next) in
            [("SET c 3", "[nil, nil, 3]"), ("SET b 2", "[nil, 2, 3]"), ("SET a 1", "[1, 2, 3]")]
        {
            setup.cache(&mut client, "MGET a b c", expected);
            setup.server.run(write);
            eventually_eq(|| client.run("MGET a b c"), next);
            expected = next;
        }
    }
}

#[test]
fn mgets_nil_for_a_key_of_another_type_never_becomes_gets_answer() {
    let setup = Setup::new();
    let mut client = setup.client();
    setup.server.client().pipeline(&["RPUSH list x", "RPUSH other x", "SET k v"]);
    setup.cache(&mut client, "MGET k list", "[v, nil]");
    client.run("GET list").assert_error("WRONGTYPE");
    assert_eq!(client.run("MGET list k"), "[nil, v]");
    // Here GET could join the fill that MGET has begun, and MGET the one that GET has.
    let replies = client.pipeline(&[
        "MGET other",
        "GET other",
        "DEL other",
        "RPUSH other x",
        "GET other",
        "MGET other",
    ]);
    replies[1].assert_error("WRONGTYPE");
    replies[4].assert_error("WRONGTYPE");
    assert_eq!([&replies[0], &replies[5]].map(|reply| reply.to_string()), ["[nil]"; 2]);
}

/// One client writes three keys together while others read them together and apart.
fn assert_never_torn(setup: &Setup, mut writer: Client) {
    writer.must("MSET a 0 b 0 c 0");
    thread::scope(|scope| {
        let writing = scope.spawn(move || {
            for n in 1..600 {
                writer.must(&format!("MSET a {n} b {n} c {n}"));
                (0..n % 5).for_each(|_| drop(writer.must("PING")));
            }
        });
        let mut clients = [setup.client(), setup.client()];
        while !writing.is_finished() {
            clients[0].send_all(&["GET b", "GET b", "MGET c a"]);
            let replies = [clients[1].run("MGET a b c"), clients[0].read_many(3).remove(2)];
            for reply in replies {
                assert!(reply.items().windows(2).all(|pair| pair[0] == pair[1]), "{reply:?}");
            }
        }
    });
    setup.cache(&mut setup.client(), "MGET a b c", "[599, 599, 599]");
}

#[test]
fn an_own_mset_is_never_seen_half_applied() {
    for settings in ["", "tracking.mode = 'broadcast'", "tracking.noloop = true"] {
        let setup = Setup::with(settings);
        assert_never_torn(&setup, setup.client());
        let mut bound = setup.client();
        bound.must("CLIENT ID");
        assert_never_torn(&setup, bound);
    }
}

#[test]
fn in_strict_mode_another_hosts_mset_is_never_seen_half_applied() {
    let setup = Setup::with("cache.consistency = 'strict'");
    assert_never_torn(&setup, setup.server.client());
}

#[test]
fn an_mget_of_thousands_of_keys_is_answered_in_order() {
    let setup = Setup::new();
    let mut client = setup.client();
    setup.server.run("DEBUG POPULATE 4000");
    for step in [3, 2, 1, 1] {
        let keys: Vec<_> = (0..5000).step_by(step).map(|n| format!("key:{n}")).collect();
        let read = format!("MGET {}", keys.join(" "));
        assert_eq!(client.run(&read), setup.server.run(&read));
    }
}
