//! Tells a request made on this host from one that only arrives by way of it.

use std::net::IpAddr;

use hyper::HeaderMap;
use hyper::header::HOST;
use hyper::http::uri::Authority;

const RELAY_HEADERS: [&str; 6] =
    ["forwarded", "via", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "x-real-ip"];

/// A loopback peer is not enough. A web page can point its own name at 127.0.0.1, which the Host
/// header gives away, and a reverse proxy or a service mesh relays strangers from loopback.
pub(super) fn is_local(peer: IpAddr, headers: &HeaderMap) -> bool {
    let host = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    peer.to_canonical().is_loopback()
        && host.is_some_and(|host| is_loopback(host.host()))
        && !RELAY_HEADERS.iter().any(|&name| headers.contains_key(name))
}

fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn local(peer: &str, headers: &[(&str, &str)]) -> bool {
        let headers =
            headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        is_local(peer.parse().unwrap(), &headers.collect())
    }

    #[test]
    fn a_loopback_peer_that_names_a_loopback_host_is_local() {
        for peer in ["127.0.0.1", "::1", "::ffff:127.0.0.1"] {
            for host in ["localhost", "LocalHost:8080", "127.0.0.1:9380", "[::1]:9380"] {
                assert!(local(peer, &[("host", host)]), "{peer} {host}");
            }
        }
    }

    #[test]
    fn any_other_peer_host_or_a_relay_is_not() {
        assert!(!local("192.0.2.7", &[("host", "localhost")]));
        assert!(!local("127.0.0.1", &[]));
        assert!(!local("127.0.0.1", &[("host", "localhost"), ("x-forwarded-for", "192.0.2.7")]));
        for host in ["cache.example", "localhost.example", "127.0.0.1.example", "192.0.2.7:9380"] {
            assert!(!local("127.0.0.1", &[("host", host)]), "{host}");
        }
    }
}
