//! Requests as bytes: inline, split, malformed, or not RESP at all.

use crate::setup::{Setup, each};
use crate::support::{encode, eventually_eq};
use crate::twins::Twins;

#[test]
fn inline_commands_are_read_as_the_server_reads_them() {
    let twins = Twins::new();
    for lines in [
        &b"SET k v\r\nGET k\r\nget   k\nGET\tk\r\n"[..],
        b"SET \"a b\" \"\\x00\\xff\\r\\n\\\"\\q\"\r\nGET 'a b'\r\nGET \"a\\x20b\"\r\n",
        b"ECHO 'it\\'s \\n'\r\nECHO \"\"\r\nECHO a\"b c\"\r\nECHO \"\\xzz\"\r\n",
        b"\r\n\n  \r\n*0\r\n*-1\r\nPING\r\n",
        b"$3\r\n+OK\r\n:1\r\n",
        b"HELLO 3\r\nGET none\r\n*2\r\n$3\r\nGET\r\n$4\r\nnone\r\n",
    ] {
        twins.assert_same_until_closed(&[lines, b"QUIT\r\n"].concat());
    }
}

#[test]
fn an_inline_read_shares_its_entry_with_the_same_read_as_an_array() {
    let setup = Setup::new();
    let mut client = setup.client();
    setup.cache(&mut client, "GET k", "nil");
    client.write(b"get \"k\"\n");
    assert_eq!(client.read(), "nil");
    assert_eq!(setup.server.calls("get"), 1);
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time() {
    let setup = Setup::new();
    let (mut client, mut other) = (setup.client(), setup.client());
    for byte in
        [encode(&["SET", "k", "a\r\nb"]), b"GET k\r\n".to_vec(), encode(&["GET", "k"])].concat()
    {
        client.write(&[byte]);
        assert_eq!(other.run("PING"), "PONG", "half a request holds up nobody");
    }
    assert_eq!(client.read_many(3), ["OK", "a\r\nb", "a\r\nb"]);
}

#[test]
fn malformed_requests_get_the_servers_error_and_never_reach_a_shared_connection() {
    let twins = Twins::new();
    let mut bystander = twins.behind.client();
    twins.behind.cache(&mut bystander, "GET cached", "nil");
    let endless =
        |start: &str| [start.as_bytes(), &[b'1'; 65_537][start.len().saturating_sub(4)..]].concat();
    for malformed in [
        &b"*x\r\n"[..],
        b"*\r\n",
        b"*+1\r\n",
        b"*01\r\n",
        b"*1 \r\n",
        b"*99999999999\r\n",
        b"*1\r\n+PING\r\n",
        b"*2\r\n$3\r\nGET\r\n:1\r\n",
        b"*1\r\n*1\r\n",
        b"*1\r\n\r\n",
        b"*1\r\n\xff\r\n",
        b"*1\r\n$-1\r\n",
        b"*1\r\n$x\r\n",
        b"*1\r\n$04\r\nPING\r\n",
        b"*1\r\n$536870913\r\n",
        b"*1\r\n$99999999999999999999\r\n",
        b"ECHO \"open\r\n",
        b"ECHO 'open\r\n",
        &endless("ECHO "),
        &endless("*"),
    ] {
        let after: &[u8] = if malformed.ends_with(b"\n") { b"SET after 1\r\n" } else { b"" };
        twins.assert_same_until_closed(
            &[b"INCR before\r\nGET cached\r\n", malformed, after].concat(),
        );
    }
    // Redis 8.8 waits for the end of this one. The other servers give this error.
    let mut client = twins.behind.client();
    client.write(&endless("*1\r\n$"));
    assert_eq!(client.read_until_closed(), b"-ERR Protocol error: too big bulk count string\r\n");
    assert_eq!(twins.behind.server.run("GET after"), "nil");
    twins.behind.assert_hit(&mut bystander, "GET cached", "nil");
    assert_eq!(twins.behind.proxy.metric("upstream_errors_total"), 0);
    assert_eq!(twins.behind.proxy.metric_with("refusals_total", "protocol"), 21);
}

#[test]
fn before_auth_requests_are_held_to_the_servers_small_limits() {
    let twins = Twins::with_password();
    twins.assert_same_until_closed(b"PING\r\n*11\r\n");
    twins.assert_same_until_closed(b"*2\r\n$4\r\nAUTH\r\n$16385\r\n");
    let large = format!("MSET a 1 b 2 c 3 d 4 e 5 f {}", "x".repeat(20_000));
    twins.assert_same_as_written(&["AUTH secret", &large, "STRLEN f"]);
}

#[test]
fn http_sent_to_the_resp_port_runs_nothing() {
    let setup = Setup::new();
    for head in [
        "POST / HTTP/1.1\r\nContent-Length: 13",
        "PUT / HTTP/1.1\r\nHost: localhost",
        "GET / HTTP/1.1\r\nhost: localhost",
    ] {
        let mut client = setup.client();
        client.write(format!("{head}\r\n\r\nSET written 1\r\n").as_bytes());
        assert!(!client.read_until_closed().ends_with(b"+OK\r\n"));
    }
    assert_eq!(setup.client().run("GET written"), "nil");
    assert_eq!(setup.proxy.metric("upstream_errors_total"), 0);
}

#[test]
fn a_client_that_closes_its_sending_half_still_gets_its_replies() {
    let setup = Setup::new();
    for (requests, expected) in [
        (&b"SET k v\r\nGET k\r\nGET k\r\n"[..], &b"+OK\r\n$1\r\nv\r\n$1\r\nv\r\n"[..]),
        (b"SELECT 1\r\nSET k w NX\r\nGET k\r\n", b"+OK\r\n+OK\r\n$1\r\nw\r\n"),
        (b"MULTI\r\nGET k\r\nEXEC\r\n", b"+OK\r\n+QUEUED\r\n*1\r\n$1\r\nv\r\n"),
        (b"GET k\r\n*2\r\n$3\r\nDEL\r\n$1\r\nk", b"$1\r\nv\r\n"),
        (b"", b""),
    ] {
        let mut client = setup.client();
        client.write(requests);
        client.close_write();
        assert_eq!(
            client.read_until_closed().escape_ascii().to_string(),
            expected.escape_ascii().to_string()
        );
    }
    assert_eq!(setup.server.run("GET k"), "v");
}

#[test]
fn writes_from_a_client_that_leaves_without_reading_still_happen() {
    let setup = Setup::new();
    for n in 0..20 {
        setup.client().send_all(&[
            format!("SELECT {}", n % 2),
            "INCR n".to_owned(),
            "INCR n".to_owned(),
        ]);
    }
    eventually_eq(|| setup.server.calls("incr"), 40);
    eventually_eq(|| setup.proxy.metric("client_connections"), 0);
}

#[test]
fn replies_owed_to_a_client_that_left_go_to_nobody_else() {
    let setup = Setup::new();
    let mut stayer = setup.client();
    for round in 0..50 {
        setup.client().send_all(&each(0..50, |n| format!("ECHO leaver-{n}")));
        assert_eq!(stayer.run(&format!("ECHO {round}")), round.to_string());
    }
}
