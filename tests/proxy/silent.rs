//! Changes that the server does not announce: SWAPDB, ACL edits and passwords.

use crate::setup::{Setup, proxy_for};
use crate::support::{Client, Server, eventually, eventually_eq};

const NEVER_RECHECK: &str = "upstream.recheck_interval = '1h'";
const RECHECK_OFTEN: &str = "upstream.recheck_interval = '100ms'";

fn with_two_databases(settings: &str) -> (Setup, Client) {
    let setup = Setup::with(settings);
    setup.server.client().pipeline(&["SET k zero", "SELECT 1", "SET k one"]);
    let mut client = setup.client();
    setup.cache(&mut client, "GET k", "zero");
    (setup, client)
}

#[test]
fn swapdb_through_the_proxy_shows_at_once() {
    let (setup, mut reader) = with_two_databases(NEVER_RECHECK);
    for (swap, value) in [
        (&["SWAPDB 0 1"][..], "one"),
        (&["MULTI", "SWAPDB 0 1", "EXEC"], "zero"),
        (&["CLIENT ID", "swapdb 1 0"], "one"),
    ] {
        setup.client().pipeline(swap);
        setup.cache(&mut reader, "GET k", value);
    }
    assert_eq!(reader.pipeline(&["GET k", "SWAPDB 0 1", "GET k"]), ["one", "OK", "zero"]);
    assert!(setup.proxy.metric_with("cache_flushes_total", "swapdb") >= 4);
}

#[test]
fn swapdb_made_elsewhere_shows_after_a_recheck() {
    let (setup, mut reader) = with_two_databases(RECHECK_OFTEN);
    // The second swap leaves the server's counter where it was.
    for (swap, value) in
        [(&["SWAPDB 0 1"][..], "one"), (&["CONFIG RESETSTAT", "SWAPDB 0 1"], "zero")]
    {
        setup.server.client().pipeline(swap);
        eventually_eq(|| reader.run("GET k"), value);
        setup.cache(&mut reader, "GET k", value);
    }
}

#[test]
fn rechecks_that_find_nothing_keep_the_store() {
    let (setup, mut reader) = with_two_databases(RECHECK_OFTEN);
    // Each look at the counter is an INFO too.
    let (start, mut looks) = (setup.server.calls("info"), 0);
    eventually("there have been rechecks", || {
        looks += 1;
        setup.server.calls("info") >= start + looks + 3
    });
    setup.assert_hit(&mut reader, "GET k", "zero");
}

#[test]
fn an_acl_edit_through_the_proxy_shows_at_once() {
    let setup = Setup::with(NEVER_RECHECK);
    let (mut app, mut admin) = (setup.new_user("app", "~* +@all"), setup.client());
    for edit in ["-get", "resetkeys ~other"] {
        setup.cache(&mut app, "GET k", "nil");
        admin.must(&format!("ACL SETUSER app {edit}"));
        app.run("GET k").assert_error("NOPERM");
        admin.must("ACL SETUSER app allkeys +@all");
    }
    setup.cache(&mut app, "GET k", "nil");
    admin.pipeline(&["MULTI", "ACL SETUSER app -get", "EXEC"]);
    app.run("GET k").assert_error("NOPERM");
}

#[test]
fn an_acl_edit_made_elsewhere_shows_after_a_recheck() {
    let setup = Setup::with(RECHECK_OFTEN);
    let mut app = setup.new_user("app", "~* +@all");
    setup.cache(&mut app, "GET k", "nil");
    setup.server.run("ACL SETUSER app resetkeys ~other");
    eventually("the read is refused", || app.run("GET k").is_error());
    assert!(setup.proxy.metric_with("cache_flushes_total", "acl") > 0);
}

#[test]
fn losing_one_of_get_and_mget_ends_their_sharing_of_entries() {
    let setup = Setup::with(NEVER_RECHECK);
    let mut app = setup.new_user("app", "~* +@all");
    for (edit, allowed, value, refused) in
        [("-mget", "GET k", "nil", "MGET k"), ("-get", "MGET k", "[nil]", "GET k")]
    {
        setup.client().must("ACL SETUSER app +@all");
        setup.cache(&mut app, "MGET k", "[nil]");
        setup.client().must(&format!("ACL SETUSER app {edit}"));
        setup.cache(&mut app, allowed, value);
        app.run(refused).assert_error("NOPERM");
    }
}

#[test]
fn the_clients_of_a_deleted_user_get_nothing_more() {
    let setup = Setup::with(NEVER_RECHECK);
    setup.server.run("SET k v");
    let is_refused =
        |client: &mut Client| client.try_run("GET k").map_or(true, |reply| reply.is_error());

    let mut app = setup.new_user("first", "~* +@all");
    setup.cache(&mut app, "GET k", "v");
    setup.client().must("ACL DELUSER first");
    assert!(is_refused(&mut app) && is_refused(&mut app));

    let mut app = setup.new_user("second", "~* +@all");
    setup.cache(&mut app, "GET k", "v");
    setup.server.run("ACL DELUSER second");
    eventually("the read is refused", || is_refused(&mut app));
    assert!(is_refused(&mut app));
}

#[test]
fn a_client_outlives_a_change_of_its_password_as_it_would_on_the_server() {
    let setup = Setup::new();
    let mut app = setup.new_user("app", "~* +@all");
    setup.cache(&mut app, "GET k", "nil");
    setup.client().must("ACL SETUSER app resetpass >new");
    assert_eq!(app.pipeline(&["SET k v", "GET k"]), ["OK", "v"]);
}

/// The proxy has a user of its own, so the default user's password is nothing to it.
fn with_own_user(rules: &str, settings: &str) -> Setup {
    let server = Server::start();
    server.run(&format!("ACL SETUSER proxy on >pw ~* &* +@all {rules}"));
    let url = format!("redis://proxy:pw@{}", server.address());
    Setup { proxy: proxy_for(&url, settings).start_caching(), server }
}

#[test]
fn a_password_set_through_the_proxy_shuts_out_new_clients_at_once() {
    for change in ["CONFIG SET requirepass secret", "ACL SETUSER default resetpass >secret"] {
        let setup = with_own_user("", NEVER_RECHECK);
        let mut client = setup.client();
        setup.cache(&mut client, "GET k", "nil");
        client.must(change);
        setup.server.log_in_as("default", "secret");
        for line in ["GET k", "SET k v"] {
            setup.client().run(line).assert_error("NOAUTH");
        }
        setup.cache(&mut setup.client().logged_in("default", "secret"), "GET k", "nil");
    }
}

#[test]
fn a_password_set_or_removed_elsewhere_applies_to_new_clients_after_a_recheck() {
    let setup = with_own_user("", RECHECK_OFTEN);
    setup.cache(&mut setup.client(), "GET k", "nil");
    let mut admin = setup.server.client();
    admin.must("CONFIG SET requirepass secret");
    eventually_eq(|| setup.client().run("GET k"), "-NOAUTH Authentication required.");
    setup.client().run("SET k v").assert_error("NOAUTH");
    admin.must("ACL SETUSER default nopass");
    eventually_eq(|| setup.client().run("GET k"), "nil");
    setup.cache(&mut setup.client(), "GET k", "nil");
}

#[test]
fn where_info_is_denied_the_log_says_that_max_ttl_is_the_bound() {
    let setup = with_own_user("-info", RECHECK_OFTEN);
    setup.wait_for_one_log_line("max_ttl");
    setup.cache(&mut setup.client(), "GET k", "nil");
}
