use std::net::TcpListener;

use crate::support::{Port, Proxy, Server};
use crate::{NO_SERVER, finish};

fn check(upstream: &str) -> (i32, String) {
    finish(Proxy::bare().args(&["check", "--upstream", upstream]))
}

#[test]
fn check_reports_the_topology_the_transport_and_the_barrier_without_writing() {
    let server = Server::start();
    let (code, report) = check(&server.url());
    assert_eq!(code, 0, "{report}");
    for fact in ["standalone", "redirect", "barrier"] {
        assert!(report.to_lowercase().contains(fact), "{report}");
    }
    assert_eq!(server.stat("rdb_changes_since_last_save"), 0);
    assert!(server.calls("ping") > 0);
}

#[test]
fn check_runs_beside_a_proxy_that_has_the_same_settings() {
    let (server, listen, admin) = (Server::start(), Port::reserve(), Port::reserve());
    let flags =
        ["--upstream", &server.url(), "--listen", &listen.address(), "--admin", &admin.address()];
    let _running = Proxy::bare().args(&flags).start();
    assert_eq!(finish(Proxy::bare().args(&flags).arg("check")).0, 0);
}

#[test]
fn check_names_a_server_that_is_not_there() {
    let (code, report) = check(NO_SERVER);
    assert!(code == 1 && report.contains(NO_SERVER) && report.contains("refused"), "{report}");
}

#[test]
fn check_says_that_a_password_is_needed() {
    let server = Server::with_args(&["--requirepass", "secret"]);
    let (code, report) = check(&server.url());
    assert!(code == 1 && report.contains("password"), "{report}");
}

#[test]
fn check_gives_the_acl_rule_that_is_missing() {
    let server = Server::start();
    server.run("ACL SETUSER proxy on >secret ~* resetchannels +@all -client");
    let (code, report) = check(&format!("redis://proxy:secret@{}", server.address()));
    assert!(code == 1 && report.contains("+client|tracking"), "{report}");
}

#[test]
fn check_reports_mistakes_and_warnings_in_the_settings() {
    let server = Server::start();
    let check =
        |toml| finish(Proxy::bare().args(&["check", "--upstream", &server.url()]).config(toml));
    let (code, report) = check("[tracking]\nnolop = true");
    assert!(code == 2 && report.contains("did you mean noloop?"), "{report}");
    let (code, report) = check("[tracking]\nnoloop = true");
    assert!(code == 0 && report.contains("warning: with tracking.noloop"), "{report}");
}

#[test]
fn probe_passes_silently_while_the_server_is_down() {
    let proxy = Proxy::builder(NO_SERVER).start();
    for args in [&["probe"][..], &["probe", "--ready"]] {
        let probe = Proxy::bare().args(args).env("NEARSIDE_ADMIN", proxy.admin_address());
        assert_eq!(finish(probe), (0, String::new()));
    }
}

#[test]
fn probe_finds_the_address_in_a_file_that_has_mistakes() {
    let proxy = Proxy::builder(NO_SERVER).start();
    let every_interface = proxy.admin_address().replace("127.0.0.1", "0.0.0.0");
    let toml = format!("admin = '{every_interface}'\n[cache]\nfense = true\nmax_ttl = \"5m");
    assert_eq!(finish(Proxy::bare().arg("probe").config(&toml)).0, 0);
}

#[test]
fn probe_fails_with_one_when_nothing_answers() {
    let (closed, silent) = (Port::reserve(), TcpListener::bind("127.0.0.1:0").unwrap());
    for (admin, reason) in [
        (closed.address(), "refused"),
        (silent.local_addr().unwrap().to_string(), "timed out"),
        ("off".to_owned(), "admin is off"),
    ] {
        let (code, output) = finish(Proxy::bare().args(&["probe", "--admin", &admin]));
        assert!(code == 1 && output.contains(reason), "{code}: {output}");
    }
}
