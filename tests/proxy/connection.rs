//! Commands about the connection itself, and commands that the proxy does not know.

use crate::setup::{EVERY_MODE, Setup};
use crate::support::{Server, eventually, eventually_eq};
use crate::twins::Twins;

#[test]
fn select_accepts_and_refuses_what_the_server_does() {
    let twins = Twins::with_args(&["--databases", "3"]);
    twins.assert_same(&["SET k zero", "SELECT 2", "SET k two"]);
    for select in [
        "SELECT 2",
        "SELECT 3",
        "SELECT -1",
        "SELECT 02",
        "SELECT +2",
        "SELECT two",
        "SELECT ''",
        "SELECT",
        "SELECT 2 2",
        "SELECT 4294967298",
    ] {
        twins
            .assert_same(&["GET k", select, "GET k", "GET k", "GETEX k", "MULTI", "GET k", "EXEC"]);
    }
}

#[test]
fn hello_switches_the_protocol_only_when_the_server_would() {
    let twins = Twins::new();
    twins.prepare("HSET h f v");
    for hello in [
        "HELLO",
        "HELLO 2",
        "HELLO 3",
        "HELLO 4",
        "HELLO 1",
        "HELLO three",
        "HELLO 3 SETNAME app",
        "HELLO 2 setname ''",
        "HELLO 3 SETNAME 'a b'",
        "HELLO 3 SETNAME",
        "HELLO 3 NONSENSE",
        "HELLO 3 AUTH default any",
        "HELLO 3 AUTH nobody wrong",
        "HELLO 3 AUTH default",
    ] {
        let then = ["HGETALL h", "HGETALL h", "GETEX none", "CLIENT GETNAME"];
        twins.assert_same(&[&["HGETALL h", hello][..], &then].concat());
        twins.assert_same(&[&["UNWATCH", hello][..], &then].concat());
    }
}

#[test]
fn reset_undoes_everything_that_a_connection_has_set() {
    let twins = Twins::new();
    twins.prepare("SET k zero");
    twins.prepare("ACL SETUSER narrow on >pw ~other +@all");
    for state in [
        "PING",
        "SELECT 1",
        "CLIENT SETNAME app",
        "AUTH narrow pw",
        "MULTI",
        "WATCH k",
        "SUBSCRIBE a",
        "CLIENT TRACKING ON",
        "CLIENT REPLY OFF #0",
    ] {
        twins.assert_same(&[
            "GET k",
            state,
            "RESET",
            "GET k",
            "GET none",
            "CLIENT GETNAME",
            "ACL WHOAMI",
            "EXEC",
        ]);
    }
    twins.assert_same(&["SELECT 1", "RESET now", "GET k"]);
}

#[test]
fn one_clients_reset_does_not_stop_invalidations_for_the_others() {
    let setup = Setup::new();
    let (mut client, mut other) = (setup.client(), setup.client());
    setup.cache(&mut client, "GET k", "nil");
    other.pipeline(&["GET k", "RESET", "CLIENT TRACKING OFF", "QUIT"]);
    setup.assert_hit(&mut client, "GET k", "nil");
    setup.server.run("SET k v");
    eventually_eq(|| client.run("GET k"), "v");
}

#[test]
fn quit_answers_what_came_before_and_runs_nothing_after() {
    let twins = Twins::new();
    twins.assert_same_until_closed(b"SET k 1\r\nGET k\r\nGET k\r\nquit now\r\nSET k 2\r\n");
    twins.assert_same_until_closed(b"MULTI\r\nSET k 3\r\nQUIT\r\nEXEC\r\n");
    assert_eq!(twins.behind.server.run("GET k"), "1");
}

#[test]
fn a_clients_name_is_its_own() {
    let twins = Twins::new();
    for name in ["app", "''", "'a b'", "'a\nb'", "é", "a b"] {
        let set = format!("CLIENT SETNAME {name}");
        twins.assert_same(&[
            "CLIENT GETNAME",
            "CLIENT SETNAME first",
            &set,
            "client getname",
            "MULTI",
            "CLIENT GETNAME",
            "EXEC",
            "CLIENT SETNAME last",
            "CLIENT GETNAME",
        ]);
    }
    twins.assert_same(&[
        "CLIENT SETINFO LIB-NAME suite",
        "CLIENT SETINFO lib-ver 1.0",
        "CLIENT SETINFO LIB-NAME 'a b'",
        "CLIENT SETINFO COLOUR red",
        "CLIENT SETINFO",
        "CLIENT GETNAME x",
        "CLIENT",
        "CLIENT NONSENSE",
    ]);
}

#[test]
fn client_info_describes_the_client_and_not_a_shared_connection() {
    let setup = Setup::new();
    let mut client = setup.new_user("app", "~* +@all");
    client.pipeline(&["CLIENT SETNAME worker", "SELECT 3", "GET k"]);
    let has_library = !client.run("CLIENT SETINFO LIB-NAME suite").is_error();
    let id = client.must("CLIENT ID").int();
    let info = client.must("CLIENT INFO").text();
    for field in [&format!("id={id} "), " name=worker ", " db=3 ", " user=app ", " flags=N "] {
        assert!(info.contains(field), "no {field:?} in {info}");
    }
    assert_eq!(info.contains(" lib-name=suite "), has_library, "{info}");
    assert_eq!(client.run("CLIENT ID").int(), id);
    assert_ne!(setup.client().run("CLIENT ID").int(), id);
}

#[test]
fn killing_a_client_by_its_id_closes_that_client_alone() {
    let setup = Setup::new();
    let (mut victim, mut other) = (setup.client(), setup.client());
    setup.cache(&mut other, "GET k", "nil");
    let id = victim.must("CLIENT ID").int();
    assert_eq!(other.run(&format!("CLIENT KILL ID {id}")), "1");
    assert_eq!(victim.read_until_closed(), b"");
    setup.assert_hit(&mut other, "GET k", "nil");
}

#[test]
fn client_reply_silences_hits_too() {
    let twins = Twins::new();
    let warm = ["SET k 1", "GET k", "GET k"];
    for script in [
        &["CLIENT REPLY OFF #0", "GET k #0", "INCR k #0", "NO.SUCH #0", "CLIENT REPLY ON", "GET k"]
            [..],
        &[
            "CLIENT REPLY SKIP #0",
            "GET k #0",
            "GET k",
            "CLIENT REPLY SKIP #0",
            "INCR k #0",
            "GET k",
        ],
        &[
            "CLIENT REPLY OFF #0",
            "CLIENT REPLY SKIP #0",
            "GET k #0",
            "GET k #0",
            "CLIENT REPLY ON",
            "GET k",
        ],
        &["CLIENT REPLY SKIP #0", "CLIENT REPLY SKIP #0", "GET k #0", "GET k"],
        &["CLIENT REPLY SKIP #0", "SELECT 1 #0", "GET k", "GET k"],
        &["CLIENT REPLY OFF #0", "SELECT 1 #0", "CLIENT REPLY ON", "GET k", "GET k"],
        &["CLIENT REPLY OFF #0", "SELECT 99 #0", "CLIENT REPLY ON", "GET k", "GET k"],
        &["CLIENT REPLY OFF #0", "MULTI #0", "INCR k #0", "EXEC #0", "CLIENT REPLY ON", "GET k"],
        &["CLIENT REPLY MAYBE", "CLIENT REPLY", "CLIENT REPLY ON", "GET k"],
    ] {
        twins.assert_same(&[&warm, script].concat());
    }
}

#[test]
fn monitor_shows_one_get_for_many_and_every_write() {
    let setup = Setup::new();
    let (mut monitor, mut client) = (setup.client(), setup.client());
    assert_eq!(monitor.run("MONITOR"), "OK");
    (0..20).for_each(|_| assert_eq!(client.run("GET k"), "nil"));
    client.must("SET end 1");
    let lines = std::iter::repeat_with(|| monitor.read().text().to_lowercase());
    let lines: Vec<_> = lines.take_while(|line| !line.ends_with(r#""set" "end" "1""#)).collect();
    assert_eq!(lines.iter().filter(|line| line.ends_with(r#""get" "k""#)).count(), 1, "{lines:#?}");

    monitor.send("RESET");
    eventually("the monitor is reset", || monitor.read() == "RESET");
    setup.cache(&mut monitor, "GET k", "nil");
}

#[test]
fn a_client_with_its_own_tracking_gets_its_own_invalidations() {
    for mode in [EVERY_MODE[0], EVERY_MODE[3], EVERY_MODE[4]] {
        let setup = Setup::with(mode);
        let (mut tracker, mut other) = (setup.client().speaking(3), setup.client().speaking(3));
        setup.cache(&mut other, "GET k", "nil");
        tracker.must("CLIENT TRACKING ON");
        // A hit would leave the server unaware that this client holds the key.
        setup.assert_forwarded(&mut tracker, "GET k", "nil");
        other.must("SET k v");
        assert_eq!(tracker.read().bytes, b">2\r\n$10\r\ninvalidate\r\n*1\r\n$1\r\nk\r\n");
        tracker.must("CLIENT TRACKING OFF");
        setup.cache(&mut tracker, "GET k", "v");
    }
}

/// Redis 6.2.6 sends the invalidation after the header of ZPOPMIN's reply.
#[test]
fn a_clients_own_invalidation_inside_a_reply_is_not_taken_for_an_item() {
    let setup = Setup::new();
    setup.server.run("ZADD z 1 a 2 b 3 c");
    let mut tracker = setup.client().speaking(3);
    tracker.must("CLIENT TRACKING ON");
    tracker.must("ZCARD z");
    tracker.send_all(&["ZPOPMIN z 2", "ZCARD z"]);
    let (pushes, replies): (Vec<_>, Vec<_>) =
        tracker.read_many(3).into_iter().partition(|reply| reply.bytes.starts_with(b">"));
    assert_eq!(pushes, ["[invalidate, [z]]"]);
    assert_eq!(replies, ["[[a, 1], [b, 2]]", "1"]);
}

#[test]
fn a_client_can_redirect_its_invalidations_to_another_client_of_the_proxy() {
    let setup = Setup::new();
    let (mut listener, mut tracker) = (setup.client(), setup.client());
    let id = listener.must("CLIENT ID").int();
    listener.must("SUBSCRIBE __redis__:invalidate");
    tracker.must(&format!("CLIENT TRACKING ON REDIRECT {id} OPTIN"));
    assert_eq!(tracker.run("CLIENT GETREDIR").int(), id);
    assert_eq!(tracker.pipeline(&["GET j", "CLIENT CACHING YES", "GET k"]), ["nil", "OK", "nil"]);
    setup.server.run("MSET j 1 k 1");
    assert_eq!(listener.read(), "[message, __redis__:invalidate, [k]]");
}

#[test]
fn a_client_sees_nothing_of_the_proxys_tracking() {
    let twins = Twins::with("tracking.mode = 'optin'");
    twins.assert_same(&[
        "GET k",
        "GET k",
        "CLIENT GETREDIR",
        "CLIENT TRACKINGINFO",
        "CLIENT CACHING YES",
        "CLIENT TRACKING MAYBE",
        "GET k",
    ]);
}

#[test]
fn unknown_commands_get_the_servers_answer() {
    let twins = Twins::new();
    let long = "X".repeat(300);
    twins.assert_same(&["GET k", "NO.SUCH a b", "''", &long, "'GET k'", "JSON.GET doc $", "GET k"]);
    twins.assert_same(&[
        "CLUSTER SLOTS",
        "CLUSTER INFO",
        "READONLY",
        "ASKING",
        "SENTINEL masters",
        "WAIT 0 0",
        "CONFIG GET maxmemory",
        "COMMAND INFO get",
        "COMMAND COUNT",
        "OBJECT HELP",
    ]);
}

#[test]
fn a_write_under_a_name_that_the_proxy_has_never_heard_shows_at_once() {
    let server = Server::with_args(&["--rename-command", "SETRANGE", "SCRIBBLE"]);
    let setup = Setup::around(server, "cache.fence = false");
    let (mut writer, mut reader) = (setup.client(), setup.client());
    for digit in 0..10 {
        assert_eq!(writer.run(&format!("SCRIBBLE k 0 {digit}")), "1");
        setup.cache(&mut reader, "GET k", &digit.to_string());
    }
}
