//! The proxy in front of one real server, seen only as its clients and operators see it.

#[path = "../support/mod.rs"]
mod support;

#[test]
fn a_restarted_server_keeps_its_port_and_loses_its_keys() {
    let mut server = support::Server::with_args(&["--requirepass", "secret"]);
    let address = server.address();
    assert_eq!(server.run("SET k 'a b'"), "OK");
    assert_eq!(server.client().speaking(3).run("MGET k x"), "[a b, nil]");
    assert_eq!(server.calls("mget"), 1);
    server.restart();
    assert_eq!(server.address(), address);
    assert_eq!(server.run("GET k"), "nil");
}
