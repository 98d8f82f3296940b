//! The upstream URL. A general URL parser cannot read it, since it may name several hosts.
//!
//! Errors are fixed text: in a mistyped URL, any part may be the password.

use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use super::parse::Same;
use super::{Address, Target, UpstreamUrl};

const SERVER_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;

type Error = &'static str;

impl Default for UpstreamUrl {
    fn default() -> Self {
        Self {
            target: Target::Servers(vec![Address::new("127.0.0.1", SERVER_PORT)]),
            tls: false,
            username: None,
            password: None,
        }
    }
}

impl FromStr for UpstreamUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (first, mut rest) = split_url(text);
        let mut url = parse_one(first)?;
        while !rest.is_empty() {
            let next;
            (next, rest) = split_url(rest);
            let next = parse_one(next)?;
            let alike = (url.tls, &url.username) == (next.tls, &next.username)
                && url.password.same(&next.password);
            match (&mut url.target, next.target) {
                (Target::Servers(seeds), Target::Servers(more)) if alike => seeds.extend(more),
                _ => return Err("list the hosts in one URL, as in redis://host1:6379,host2:6379"),
            }
        }
        Ok(url)
    }
}

/// Leaves the credentials out.
impl fmt::Display for UpstreamUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.tls { "rediss" } else { "redis" };
        let join =
            |hosts: &[Address]| hosts.iter().map(Address::to_string).collect::<Vec<_>>().join(",");
        match &self.target {
            Target::Servers(seeds) => write!(f, "{scheme}://{}", join(seeds)),
            Target::Sentinel { sentinels, name } => {
                write!(f, "{scheme}+sentinel://{}/{name}", join(sentinels))
            }
        }
    }
}

/// Splits off the first URL, as seeds may each be written as a whole one.
fn split_url(text: &str) -> (&str, &str) {
    text.match_indices(',')
        .map(|(at, _)| (text[..at].trim(), text[at + 1..].trim()))
        .find(|(_, rest)| scheme(rest).is_some())
        .unwrap_or((text, ""))
}

/// Splits off the scheme.
fn scheme(text: &str) -> Option<(&str, &str)> {
    let in_scheme = |c: char| c.is_ascii_alphabetic() || matches!(c, '+' | '-');
    text.split_once("://").filter(|(scheme, _)| scheme.chars().all(in_scheme))
}

fn parse_one(text: &str) -> Result<UpstreamUrl, Error> {
    const NO_UNIX: Error = "the upstream is reached over TCP; a Unix socket is not supported";
    let (scheme, rest) = scheme(text).unwrap_or(("redis", text));
    let (tls, sentinel) = match scheme.to_ascii_lowercase().replace("valkey", "redis").as_str() {
        "redis" | "tcp" => (false, false),
        "rediss" => (true, false),
        "redis+sentinel" => (false, true),
        "rediss+sentinel" => (true, true),
        "unix" | "redis+unix" => return Err(NO_UNIX),
        _ => {
            return Err(
                "the scheme must be redis://, rediss://, redis+sentinel:// or rediss+sentinel://",
            );
        }
    };
    if text.starts_with('/') || text.starts_with("unix:/") {
        return Err(NO_UNIX);
    }
    // The last `@`, so that a password that was not percent-encoded is still read whole.
    let (credentials, location) = rest.rsplit_once('@').unwrap_or(("", rest));
    let (username, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    if location.contains(['?', '#']) || username.contains(['?', '#']) {
        return Err("the URL takes no options after ? or #; use the settings under [upstream]");
    }
    if username.contains('/') || password.starts_with('/') && rest.len() == text.len() {
        return Err("the URL must start with redis:// or another of its schemes");
    }
    Ok(UpstreamUrl {
        target: target(location, sentinel)?,
        tls,
        username: decode(username)?,
        password: decode(password)?.map(Into::into),
    })
}

fn target(location: &str, sentinel: bool) -> Result<Target, Error> {
    let (hosts, path) = location.split_once('/').unwrap_or((location, ""));
    let port = if sentinel { SENTINEL_PORT } else { SERVER_PORT };
    let hosts = hosts
        .trim_end_matches([',', ' '])
        .split(',')
        .map(|host| Address::parse(host.trim(), Some(port)))
        .collect::<Result<Vec<_>, _>>()?;
    if hosts.iter().any(|host| host.port == 0) {
        return Err("the port cannot be 0");
    }
    if !sentinel {
        check_database(path)?;
        return Ok(Target::Servers(hosts));
    }
    let (name, database) = path.split_once('/').unwrap_or((path, ""));
    check_database(database)?;
    let name = decode(name)?
        .ok_or("needs the primary's name, as in redis+sentinel://host:26379/mymaster")?;
    Ok(Target::Sentinel { sentinels: hosts, name })
}

fn check_database(path: &str) -> Result<(), Error> {
    match path.trim_end_matches('/') {
        "" | "0" => Ok(()),
        number if number.bytes().all(|b| b.is_ascii_digit()) => {
            Err("the URL cannot choose a database, since each client selects its own through the \
             proxy; move the number to the application's URL")
        }
        _ => Err("nothing may follow the hosts; a primary's name needs redis+sentinel://"),
    }
}

fn decode(text: &str) -> Result<Option<String>, Error> {
    let text = percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| "a percent-encoded part is not UTF-8; write a percent sign itself as %25")?;
    Ok((!text.is_empty()).then(|| text.into_owned()))
}

#[cfg(test)]
mod tests {
    use secrecy::ExposeSecret;

    use super::*;

    #[test]
    fn every_form_of_url_is_read() {
        for (text, canonical) in [
            ("redis://cache", "redis://cache:6379"),
            ("REDISS://Cache.Example:7000/0", "rediss://cache.example:7000"),
            ("valkeys://cache/", "rediss://cache:6379"),
            ("cache:7000", "redis://cache:7000"),
            ("[::1]", "redis://[::1]:6379"),
            ("redis://[2001:db8::1]:7000, b:7001,c,", "redis://[2001:db8::1]:7000,b:7001,c:6379"),
            ("redis://:pw@a:1, redis://:pw@b:2,redis://:pw@c:3", "redis://a:1,b:2,c:3"),
            ("redis+sentinel://a,b:1/main", "redis+sentinel://a:26379,b:1/main"),
            ("rediss+sentinel://u:pw@a/my%20db/0", "rediss+sentinel://a:26379/my db"),
        ] {
            assert_eq!(text.parse::<UpstreamUrl>().unwrap().to_string(), canonical);
        }
    }

    #[test]
    fn credentials_are_read_encoded_or_not() {
        for (text, username, password) in [
            ("redis://:pw@host", None, "pw"),
            ("redis://al%40ice:p%3A%2F%25%C3%A9@host", Some("al@ice"), "p:/%é"),
            ("redis://alice:a@b/c?d#e:f,g%@host:1", Some("alice"), "a@b/c?d#e:f,g%"),
            ("alice:pw@host:1", Some("alice"), "pw"),
        ] {
            let url: UpstreamUrl = text.parse().unwrap();
            assert_eq!(url.username.as_deref(), username);
            assert_eq!(url.password.unwrap().expose_secret(), password);
        }
    }

    #[test]
    fn a_wrong_url_is_refused_with_its_reason() {
        for (text, reason) in [
            ("redis://host/3", "each client selects its own"),
            ("redis+sentinel://host/main/3", "each client selects its own"),
            ("redis+sentinel://host", "primary's name"),
            ("redis://host/main", "redis+sentinel://"),
            ("http://host", "scheme"),
            ("redis:/:pw@host", "must start with"),
            ("unix:///run/redis.sock", "Unix socket"),
            ("redis://", "host is missing"),
            ("redis://alice:pw", "port"),
            ("redis://host:0", "port"),
            ("redis://host:70000", "port"),
            ("6379", "neither a name"),
            ("redis://::1:6379", "brackets"),
            ("redis://host?password=a@b", "no options"),
            ("redis://:%FF@host", "%25"),
            ("redis://a,rediss://b", "one URL"),
        ] {
            let error = text.parse::<UpstreamUrl>().unwrap_err();
            assert!(error.contains(reason), "{text}: {error}");
        }
    }
}
