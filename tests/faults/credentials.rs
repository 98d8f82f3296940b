//! The proxy's own credentials: where they come from, their rotation, and lending them.

use crate::rig::assert_coherent;
use crate::support::cluster::{Cluster, key_on};
use crate::support::relay::LINK;
use crate::support::{Client, Proxy, Server, eventually};

const PASSWORD: &str = "p@ss:w/rd%#?";
const ENCODED: &str = "p%40ss%3Aw%2Frd%25%23%3F";
const LEND: &str = "[upstream]\nlend_identity = true";

/// A server with the users `proxy` and `app`, and no way in without a password.
fn guarded() -> Server {
    let server = Server::with_args(&["--requirepass", "admin"]);
    server.run(&format!("ACL SETUSER proxy on >{PASSWORD} ~* &* +@all"));
    server.run("ACL SETUSER app on >app ~k +@all");
    server
}

fn url(server: &Server) -> String {
    format!("redis://proxy:{ENCODED}@{}", server.address())
}

fn app(proxy: &Proxy) -> Client {
    proxy.client().logged_in("app", "app")
}

#[test]
fn credentials_come_from_the_url_a_variable_or_a_file_and_are_never_shown() {
    let server = guarded();
    let named = || Proxy::builder(&server.url()).env("NEARSIDE_UPSTREAM_USERNAME", "proxy");
    let from_file = named().config("[upstream]\npassword_file = 'secret'");
    std::fs::write(from_file.dir().join("secret"), format!("{PASSWORD}\n")).unwrap();
    let from_variable = named().env("NEARSIDE_UPSTREAM_PASSWORD", PASSWORD);
    for builder in [Proxy::builder(&url(&server)), from_variable, from_file] {
        let proxy = builder.start_caching();
        assert_coherent(&mut app(&proxy), &server, "k");
        assert!(server.clients_named(LINK).iter().all(|link| link["user"] == "proxy"));
        let shown = proxy.log() + &proxy.http_get("/status.json").1 + &proxy.http_get("/metrics").1;
        assert!(!shown.contains(PASSWORD) && !shown.contains(ENCODED));
    }
}

#[test]
fn with_a_wrong_password_the_log_says_so_and_clients_are_still_served() {
    let server = guarded();
    let proxy = Proxy::builder(&format!("redis://proxy:wrong@{}", server.address())).start();
    proxy.wait_for_log("WRONGPASS");
    let mut client = app(&proxy);
    assert_eq!(client.run("SET k 1"), "OK");
    (0..5).for_each(|_| assert_eq!(client.run("GET k"), "1"));
    server.run("SET k 2");
    eventually("the write shows", || client.run("GET k") == "2");
}

#[test]
fn a_rotated_password_file_needs_no_restart() {
    let server = guarded();
    let builder = Proxy::builder(&format!("redis://proxy@{}", server.address()))
        .config(&format!("{LEND}\npassword_file = 'secret'"));
    std::fs::write(builder.dir().join("secret"), PASSWORD).unwrap();
    let proxy = builder.start_caching();
    let mut borrower = proxy.client();
    assert_coherent(&mut borrower, &server, "k");

    // The server changes first, and the file follows late.
    server.run("ACL SETUSER proxy resetpass >rotated");
    server.run("CLIENT KILL USER proxy");
    proxy.wait_for_log("WRONGPASS");
    std::fs::write(proxy.dir().join("secret"), "rotated").unwrap();
    assert_coherent(&mut app(&proxy), &server, "k");
    assert_coherent(&mut proxy.client(), &server, "k");
    assert_coherent(&mut borrower, &server, "k");
}

#[test]
fn the_proxys_identity_is_not_lent_by_default() {
    let server = guarded();
    let proxy = Proxy::builder(&url(&server)).start_caching();
    assert_coherent(&mut proxy.client().logged_in("proxy", PASSWORD), &server, "k");
    proxy.client().run("GET k").assert_error("NOAUTH");
    proxy.client().run("SET k 1").assert_error("NOAUTH");
}

#[test]
fn a_lent_identity_serves_clients_without_auth_and_no_others() {
    let server = guarded();
    let proxy = Proxy::builder(&url(&server)).config(LEND).start_caching();
    for protocol in [2, 3] {
        let mut borrower = proxy.client().speaking(protocol);
        assert_coherent(&mut borrower, &server, "private");
        assert_eq!(borrower.run("ACL WHOAMI"), "proxy");
        assert_eq!(borrower.pipeline(&["MULTI", "GET private", "EXEC"])[2], "[later]");
        app(&proxy).speaking(protocol).run("GET private").assert_error("NOPERM");
    }
    proxy.client().run("AUTH app wrong").assert_error("WRONGPASS");
    assert!(!proxy.log().contains("lend_identity"), "a warning, though the listener is local");
}

#[test]
fn lending_on_a_listener_that_is_not_local_is_warned_of() {
    // Nothing is ever behind this address, so the listener lends nothing while it is open.
    let absent = Server::prepare(&[]);
    let proxy = Proxy::builder(&url(&absent)).args(&["--listen", "0.0.0.0:0"]).config(LEND).start();
    assert!(proxy.wait_for_log("lend_identity").contains("WARN"));
}

#[test]
fn a_clients_credentials_reach_every_shard_of_a_cluster() {
    let cluster = Cluster::with_args(&["--requirepass", "admin"]);
    cluster
        .nodes
        .iter()
        .for_each(|node| drop(node.server.run("ACL SETUSER app on >app ~k* +@all")));
    let proxy = Proxy::builder(&format!("redis://:admin@{}", cluster.seed(0))).start_caching();
    let mut admin = proxy.client().logged_in("default", "admin");
    for shard in 0..3 {
        let (open, private) = (key_on("k", shard), key_on("private", shard));
        assert_coherent(&mut app(&proxy), cluster.server(shard), &open);
        assert_coherent(&mut admin, cluster.server(shard), &private);
        app(&proxy).run(&format!("GET {private}")).assert_error("NOPERM");
        proxy.client().run(&format!("GET {open}")).assert_error("NOAUTH");
    }
}
