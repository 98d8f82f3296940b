use crate::support::{Client, Proxy, Server, eventually, eventually_eq};
use crate::{NO_SERVER, finish};

/// A client whose request the server holds until the list `jobs` gets an element.
fn waiting_client(proxy: &Proxy, server: &Server) -> Client {
    let mut client = proxy.client();
    client.send("BLPOP jobs 0");
    eventually_eq(|| server.stat("blocked_clients"), 1);
    client
}

#[test]
fn sigterm_and_sigint_exit_with_zero_and_idle_clients_do_not_hold_them_up() {
    let server = Server::start();
    for (signal, threads) in [("TERM", 1), ("TERM", 2), ("INT", 1)] {
        let mut proxy =
            Proxy::with_config(&server, &format!("threads = {threads}\nshutdown.timeout = '1h'"));
        let mut idle = proxy.client();
        idle.must("GET key");
        proxy.signal(signal);
        assert_eq!(proxy.wait_for_exit().code(), Some(0));
        assert_eq!(idle.read_until_closed(), b"");
    }
}

#[test]
fn sigterm_stops_accepting_and_finishes_what_is_in_flight() {
    let server = Server::start();
    let mut proxy = Proxy::with_config(&server, "shutdown.timeout = '1h'");
    let mut client = waiting_client(&proxy, &server);
    proxy.signal("TERM");
    eventually("new clients are refused", || Client::try_connect(&proxy.address()).is_err());
    server.run("RPUSH jobs last");
    assert_eq!(client.read(), "[jobs, last]");
    assert_eq!(proxy.wait_for_exit().code(), Some(0));
}

#[test]
fn a_request_that_never_ends_is_given_up_after_the_timeout() {
    let server = Server::start();
    let mut proxy = Proxy::with_config(&server, "shutdown.timeout = '100ms'");
    let mut client = waiting_client(&proxy, &server);
    proxy.signal("TERM");
    assert_eq!(proxy.wait_for_exit().code(), Some(0));
    assert_eq!(client.read_until_closed(), b"");
}

#[test]
fn during_the_delay_the_proxy_is_healthy_and_serves_but_is_not_ready() {
    let server = Server::start();
    let proxy = Proxy::with_config(&server, "shutdown.delay = '1h'");
    proxy.signal("TERM");
    eventually_eq(|| proxy.http_get("/readyz").0, 503);
    assert_eq!(proxy.client().run("SET key value"), "OK");
    let probe = || Proxy::bare().args(&["probe", "--admin", &proxy.admin_address()]);
    assert_eq!(finish(probe()).0, 0);
    assert_eq!(finish(probe().arg("--ready")).0, 1);
}

#[test]
fn a_second_signal_exits_at_once() {
    let mut proxy = Proxy::builder(NO_SERVER).config("shutdown.delay = '1h'").start();
    proxy.signal("TERM");
    proxy.wait_for_log("shutting down");
    proxy.signal("INT");
    assert_eq!(proxy.wait_for_exit().code(), Some(130));
}
