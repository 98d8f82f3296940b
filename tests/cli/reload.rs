use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use crate::support::{Proxy, Server, eventually_eq};
use crate::{NO_SERVER, reaches_server, read_until_cached};

const NO_COUNTERS: &str = "[[rules]]\nmatch = 'counter:*'\ncache = false\n";

fn rewrite(proxy: &Proxy, toml: &str) {
    let draft = proxy.dir().join("draft");
    fs::write(&draft, toml).expect("write the settings");
    fs::rename(draft, proxy.config_path()).expect("replace the settings");
}

/// Does what the kubelet does to the volume of a ConfigMap.
fn publish(volume: &Path, version: &str, toml: &str) -> std::io::Result<()> {
    fs::create_dir(volume.join(version))?;
    fs::write(volume.join(version).join("nearside.toml"), toml)?;
    symlink(version, volume.join("..data_tmp"))?;
    fs::rename(volume.join("..data_tmp"), volume.join("..data"))
}

#[test]
fn a_new_rule_applies_to_a_connected_client_and_to_what_is_already_cached() {
    let server = Server::start();
    let proxy = Proxy::with_config(&server, "");
    let mut client = proxy.client();
    read_until_cached(&mut client, &server, "counter:1");
    rewrite(&proxy, NO_COUNTERS);
    proxy.signal("HUP");
    assert!(proxy.wait_for_log("settings reloaded").contains("changed=rules"));
    for _ in 0..3 {
        assert!(reaches_server(&mut client, &server, "counter:1"));
    }
    read_until_cached(&mut client, &server, "other");
}

#[test]
fn a_swapped_config_map_is_noticed_without_a_signal() {
    let proxy = Proxy::builder(NO_SERVER).args(&["--config", "nearside.toml"]);
    publish(proxy.dir(), "..1", "cache.max_memory = '1mb'").unwrap();
    symlink("..data/nearside.toml", proxy.dir().join("nearside.toml")).unwrap();
    let proxy = proxy.start();
    publish(proxy.dir(), "..2", "cache.max_memory = '2mb'").unwrap();
    eventually_eq(|| proxy.metric("cache_max_bytes"), 2 << 20);
    assert_eq!(proxy.metric_with("config_reloads_total", "applied"), 1);
}

#[test]
fn a_bad_or_missing_file_is_reported_and_the_old_settings_stay_until_it_is_mended() {
    let proxy = Proxy::builder(NO_SERVER).config("cache.max_memory = '1mb'").start();
    rewrite(&proxy, "[cache]\nmax_memory = '2mb'\nfense = true");
    assert!(proxy.wait_for_log("reload failed").contains("line 3: cache.fense"));
    fs::remove_file(proxy.config_path()).unwrap();
    proxy.wait_for_log("cannot be read");
    assert_eq!(proxy.metric_with("config_reloads_total", "failed"), 2);
    assert_eq!(proxy.metric("cache_max_bytes"), 1 << 20);
    rewrite(&proxy, "cache.max_memory = '3mb'");
    eventually_eq(|| proxy.metric("cache_max_bytes"), 3 << 20);
}

#[test]
fn a_setting_that_needs_a_restart_says_so_while_the_others_apply() {
    let proxy = Proxy::builder(NO_SERVER).config("").start();
    rewrite(&proxy, "tracking.mode = 'broadcast'\ncache.max_memory = '2mb'");
    assert!(proxy.wait_for_log("needs a restart").contains("tracking.mode"));
    eventually_eq(|| proxy.metric("cache_max_bytes"), 2 << 20);
    assert_eq!(crate::status(&proxy)["mode"], "default");
}

#[test]
fn a_flag_still_beats_the_reloaded_file() {
    let proxy = Proxy::builder(NO_SERVER).args(&["--max-memory", "1mb"]).config("").start();
    rewrite(&proxy, "cache.max_memory = '2mb'");
    assert!(proxy.wait_for_log("settings reloaded").contains("changed=nothing"));
    assert_eq!(proxy.metric("cache_max_bytes"), 1 << 20);
}

#[test]
fn a_lowered_limit_turns_away_new_clients_and_keeps_the_old() {
    let server = Server::start();
    let proxy = Proxy::with_config(&server, "");
    let mut old = proxy.client();
    old.must("PING");
    rewrite(&proxy, "limits.max_clients = 1");
    proxy.wait_for_log("settings reloaded");
    proxy.client().read().assert_error("ERR max number of clients");
    assert_eq!(old.run("PING"), "PONG");
}

#[test]
fn the_log_level_applies_live() {
    let proxy = Proxy::builder(NO_SERVER).config("").start();
    for (reloads, toml) in
        [(1, "log.level = 'error'"), (2, "log.level = 'info'\ncache.fence = false")]
    {
        rewrite(&proxy, toml);
        eventually_eq(|| proxy.metric_with("config_reloads_total", "applied"), reloads);
    }
    assert!(proxy.wait_for_log("settings reloaded").contains("cache.fence"));
}

#[test]
fn sighup_without_a_file_costs_nothing() {
    let server = Server::start();
    let proxy = Proxy::start(&server);
    let mut client = proxy.client();
    read_until_cached(&mut client, &server, "key");
    proxy.signal("HUP");
    proxy.wait_for_log("settings reloaded");
    assert_eq!(proxy.metric_with("cache_flushes_total", "reload"), 0);
    assert_eq!(proxy.metric("cache_entries"), 1);
}
