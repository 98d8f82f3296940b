//! NEARSIDE EXPLAIN and NEARSIDE FLUSH.

use crate::setup::Setup;
use crate::support::Client;

#[track_caller]
fn assert_explains(client: &mut Client, command: &str, start: &str, mentions: &str) {
    let verdict = client.must(&format!("NEARSIDE EXPLAIN {command}")).text();
    assert!(verdict.starts_with(start) && verdict.contains(mentions), "`{command}`: {verdict}");
}

#[test]
fn explain_follows_an_entry_through_its_life_and_runs_nothing() {
    let setup = Setup::new();
    let mut client = setup.client();
    setup.server.run("SET k hidden-value");
    assert_explains(&mut client, "GET k", "cacheable", "");
    assert_explains(&mut client, "DEL k", "not cached: ", "write");
    assert_eq!((setup.lookups(), setup.server.calls("del")), (0, 0));

    setup.cache(&mut client, "GET k", "hidden-value");
    let hits = setup.proxy.hits();
    assert_explains(&mut client, "get k", "cached", "");
    assert!(!client.run("nearside explain GET k").text().contains("hidden-value"));
    assert_eq!(setup.proxy.hits(), hits);
    assert_explains(&mut client, "STRLEN k", "cacheable", "");
    client.must("SET k new");
    assert_explains(&mut client, "GET k", "cacheable", "");
}

#[test]
fn explain_answers_for_this_user_and_database() {
    let setup = Setup::new();
    let (mut app, mut untracked) =
        (setup.new_user("app", "~* +@all"), setup.new_user("untracked", "~* +@all -client"));
    let mut client = setup.client();
    setup.cache(&mut client, "GET k", "nil");
    assert_explains(&mut app, "GET k", "cacheable", "");
    untracked.must("GET k");
    assert_explains(&mut untracked, "GET k", "not cached: ", "track");
    client.must("SELECT 1");
    assert_explains(&mut client, "GET k", "cacheable", "");
}

#[test]
fn explain_says_why_a_read_is_not_cached() {
    let setup = Setup::with(
        "tracking = { mode = 'broadcast', prefixes = ['app:'] }
        rules = [{ match = 'app:counter:*', cache = false }]",
    );
    let mut client = setup.client();
    for (command, reason) in [
        ("GET app:counter:1", "rule"),
        ("GET other", "prefix"),
        ("TTL app:1", "time"),
        ("SRANDMEMBER app:1", "random"),
        ("NO.SUCH app:1", ""),
    ] {
        assert_explains(&mut client, command, "not cached: ", reason);
    }
    assert_explains(&mut client, "JSON.GET app:1 $", "cacheable", "");
    client.must("WATCH app:1");
    assert_explains(&mut client, "GET app:1", "not cached: ", "");
}

#[test]
fn flush_empties_the_store_and_not_the_server() {
    let setup = Setup::new();
    let mut clients = [2, 3].map(|protocol| setup.client().speaking(protocol));
    setup.server.run("SET k v");
    clients.iter_mut().for_each(|client| setup.cache(client, "GET k", "v"));
    assert_eq!(setup.client().run("NEARSIDE FLUSH"), "OK");
    assert_eq!(setup.proxy.metric_with("cache_flushes_total", "manual"), 1);
    for client in &mut clients {
        setup.assert_forwarded(client, "GET k", "v");
        setup.assert_hit(client, "GET k", "v");
    }
}

#[test]
fn the_proxys_own_commands_need_authentication() {
    let setup = Setup::with_password("");
    let mut client = setup.client().logged_in("default", "secret");
    setup.cache(&mut client, "GET k", "nil");
    for line in ["NEARSIDE EXPLAIN GET k", "NEARSIDE FLUSH"] {
        assert!(setup.client().run(line).is_error(), "`{line}`");
    }
    setup.assert_hit(&mut client, "GET k", "nil");
}

#[test]
fn a_mistake_in_the_proxys_own_commands_is_an_error_in_its_place() {
    let setup = Setup::new();
    let lines =
        ["INCR n", "NEARSIDE", "NEARSIDE EXPLAIN", "NEARSIDE NONSENSE", "NEARSIDE FLUSH", "INCR n"];
    let replies = setup.client().pipeline(&lines);
    replies[1..4].iter().for_each(|reply| reply.assert_error("ERR"));
    assert_eq!([0, 4, 5].map(|at| replies[at].text()), ["1", "OK", "2"]);
}
