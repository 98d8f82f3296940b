//! Scripts and functions.

use crate::setup::Setup;
use crate::support::{Server, eventually};
use crate::twins::Twins;

const LIBRARY: &str = "FUNCTION LOAD REPLACE '#!lua name=suite\n\
    redis.register_function(\"put\", function(_, args) return redis.call(\"SET\", args[1], args[2]) end)'";

#[test]
fn scripts_and_their_errors_pass_through() {
    let twins = Twins::new();
    let sha = twins.direct.run("SCRIPT LOAD 'return ARGV'").text();
    let (call, exists) = (format!("EVALSHA {sha} 0 a b"), format!("SCRIPT EXISTS {sha}"));
    twins.assert_same(&["SCRIPT FLUSH", &call, "SCRIPT LOAD 'return ARGV'", &call, &exists]);
    twins.assert_same(&[
        "EVAL 'not lua' 0",
        "EVAL 'error(1)' 0",
        "EVAL x -1",
        "EVAL x 9 k",
        "EVAL x y",
        "SCRIPT KILL",
    ]);
}

#[test]
fn every_type_of_reply_passes_through() {
    let twins = Twins::new();
    for value in [
        "{1, {2, {}, false}, \"x\", {ok = \"fine\"}, {err = \"inner\"}}",
        "{double = 1.5}",
        "{map = {a = {set = {b = true}}}}",
        "{true, false}",
        "{big_number = \"123456789012345678901234567890\"}",
        "{verbatim_string = {format = \"txt\", string = \"a\\r\\nb\"}}",
    ] {
        twins.assert_same(&[&format!("EVAL 'redis.setresp(3) return {value}' 0"), "PING"]);
    }
    for kind in
        ["string", "integer", "double", "bignum", "null", "array", "set", "map", "verbatim", "true"]
    {
        twins.assert_same(&[&format!("DEBUG PROTOCOL {kind}"), "PING"]);
    }
    twins.assert_same_as_written(&[
        "HELLO 3",
        "DEBUG PROTOCOL attrib",
        "DEBUG PROTOCOL push #2",
        "PING",
    ]);
}

#[test]
fn a_scripts_writes_show_at_once_even_to_keys_that_it_does_not_declare() {
    for settings in
        ["", "cache.fence = false", "tracking.noloop = true", "tracking.mode = 'broadcast'"]
    {
        let setup = Setup::with(settings);
        let (mut writer, mut reader) = (setup.client(), setup.client());
        let mut writes = vec![
            "EVAL 'redis.call(\"SET\", KEYS[1], ARGV[1])' 1",
            "EVAL 'redis.call(\"SET\", ARGV[1], ARGV[2])' 0",
            "EVAL 'redis.call(\"SET\", ARGV[1], ARGV[2]) error(1)' 0",
        ];
        if setup.server.has_command("fcall") {
            writer.must(LIBRARY);
            writes.push("FCALL put 0");
        }
        for (n, write) in writes.iter().cycle().take(40).enumerate() {
            writer.run(&format!("{write} k {n}"));
            setup.cache(&mut reader, "GET k", &n.to_string());
        }
    }
}

#[test]
fn a_script_that_selects_a_database_does_not_move_anyone() {
    let twins = Twins::new();
    let script = "EVAL 'redis.call(\"SELECT\", 1) return redis.call(\"INCR\", KEYS[1])' 1 k";
    twins.assert_same(&[
        "SELECT 1", "GET k", "SELECT 0", "GET k", script, "GET k", "DBSIZE", "SELECT 1", "GET k",
    ]);
}

#[test]
fn a_runaway_script_can_be_killed_through_the_proxy() {
    let setup = Setup::around(Server::with_args(&["--lua-time-limit", "20"]), "");
    let (mut runner, mut killer) = (setup.client(), setup.client());
    runner.must("PING");
    killer.must("SELECT 0");
    runner.send("EVAL 'while true do end' 0");
    eventually("the server is busy", || setup.server.client().run("PING").is_error());
    assert_eq!(killer.run("SCRIPT KILL"), "OK");
    assert!(runner.read().text().contains("killed"));
    setup.cache(&mut runner, "GET k", "nil");
}
