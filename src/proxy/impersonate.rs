//! Tells cluster-aware and Sentinel-aware clients that the proxy is the server they are looking for.
//! Told the truth, they would connect past the cache.

use std::net::{Ipv4Addr, SocketAddr};

use bytes::Bytes;

use super::session::Session;
use crate::command::SLOTS;
use crate::config::Target;
use crate::resp::Request;
use crate::resp::encode::{self, array, integer, map, string};

impl Session {
    /// The address that the client used. One on a Unix socket gets a port that leads nowhere.
    fn endpoint(&self) -> (String, u16) {
        let address = self.reached_at.unwrap_or(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
        (address.ip().to_canonical().to_string(), address.port())
    }

    /// Forty hexadecimal digits, the same for the same address.
    fn node_id(&self) -> String {
        let (host, port) = self.endpoint();
        format!(
            "{:0>32}{:04x}{port:04x}",
            "6e65617273696465",
            crate::command::slot_of(host.as_bytes())
        )
    }

    pub fn pose_as_cluster(&self, request: Request<'_>) -> Bytes {
        let ((host, port), id, protocol) = (self.endpoint(), self.node_id(), self.login().protocol);
        let last = SLOTS - 1;
        if request.is(1, "slots") {
            array([array([
                integer(0),
                integer(last),
                array([string(&host), integer(port), string(&id), map(protocol, &[])]),
            ])])
        } else if request.is(1, "shards") {
            let port_field =
                if self.proxy.config.load().tls.cert_file.is_some() { "tls-port" } else { "port" };
            let node = [
                ("id", string(&id)),
                (port_field, integer(port)),
                ("ip", string(&host)),
                ("endpoint", string(&host)),
                ("role", string("master")),
                ("replication-offset", integer(0)),
                ("health", string("online")),
            ];
            array([map(
                protocol,
                &[
                    ("slots", array([integer(0), integer(last)])),
                    ("nodes", array([map(protocol, &node)])),
                ],
            )])
        } else if request.is(1, "nodes") {
            string(format!("{id} {host}:{port}@{port} myself,master - 0 0 1 connected 0-{last}\n"))
        } else if request.is(1, "myid") {
            string(id)
        } else {
            array([""; 0])
        }
    }

    /// Needs no login, as sentinels commonly do not: it tells only what the client knows already.
    pub fn pose_as_sentinel(&self, request: Request<'_>) -> Bytes {
        let ((host, port), protocol, config) =
            (self.endpoint(), self.login().protocol, self.proxy.config.load());
        let name = if let Target::Sentinel { name, .. } = &config.upstream.url.target {
            name.as_str()
        } else {
            ""
        };
        let details = [
            ("name", name),
            ("ip", &host),
            ("port", &port.to_string()),
            ("runid", &self.node_id()),
            ("flags", "master"),
            ("role-reported", "master"),
            ("num-slaves", "0"),
            ("num-other-sentinels", "0"),
            ("quorum", "1"),
        ]
        .map(|(field, value)| (field, string(value)));
        let asks = |words: &[&str]| words.iter().any(|word| request.is(1, word));
        let is_known = request.arg(2) == name.as_bytes();
        if asks(&["masters", "primaries"]) {
            array([map(protocol, &details)])
        } else if asks(&["get-master-addr-by-name", "get-primary-addr-by-name"]) {
            if is_known {
                encode::words([host, port.to_string()])
            } else {
                Bytes::from_static(protocol.nil_array())
            }
        } else if !asks(&["master", "primary", "slaves", "replicas", "sentinels"]) {
            encode::own_error("this SENTINEL command must be sent to a sentinel itself")
        } else if !is_known {
            encode::error("ERR No such master with that name")
        } else if asks(&["master", "primary"]) {
            map(protocol, &details)
        } else {
            array([""; 0])
        }
    }
}
