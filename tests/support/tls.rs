//! Throwaway certificates, a server that uses them, and a client for a TLS listener.

use std::io::{self, BufReader, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use tempfile::TempDir;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::client::read_reply;
use super::server::program;
use super::{PATIENCE, Port, Reply, Server, encode, words};

/// A certificate authority, and the files of what it has issued.
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    dir: TempDir,
}

/// The paths of a certificate and its key.
pub struct Identity {
    pub cert_file: String,
    pub key_file: String,
}

/// A server with a TLS port beside its plain one.
pub struct TlsServer {
    pub server: Server,
    pub port: Port,
}

pub struct TlsClient(BufReader<StreamOwned<ClientConnection, TcpStream>>);

/// Runs the calling test's body. If the server under test was built without TLS, the test runs in
/// a child process instead, against `redis-server` on PATH.
pub fn with_a_tls_build(test: impl FnOnce()) {
    // Given no certificate, every build exits, and only one with TLS gets as far as missing it.
    let (port, mut probe) = (Port::reserve(), Command::new(program()));
    probe.args(["--bind", "127.0.0.1", "--port", "0", "--tls-port", &port.number().to_string()]);
    let probe = probe.stdin(Stdio::null()).output().expect("run the server");
    if String::from_utf8_lossy(&probe.stdout).contains("No tls-cert-file") {
        return test();
    }
    assert!(std::env::var_os("TEST_REDIS_SERVER").is_some(), "redis-server was built without TLS");
    let thread = std::thread::current();
    let output = Command::new(std::env::current_exe().expect("this program's path"))
        .args(["--exact", thread.name().expect("the test's name")])
        .env_remove("TEST_REDIS_SERVER")
        .output()
        .expect("run the test again");
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let key = KeyPair::generate().expect("generate a key");
        let certificate = params.self_signed(&key).expect("sign the root");
        let dir = TempDir::new().expect("create the certificates' directory");
        let authority = Self { issuer: Issuer::new(params, key), dir };
        authority.save("ca.pem", &certificate.pem());
        authority
    }

    pub fn ca_file(&self) -> String {
        self.dir.path().join("ca.pem").display().to_string()
    }

    /// A certificate for these host names or addresses, good for a server and for a client.
    pub fn issue(&self, names: &[&str]) -> Identity {
        self.issue_with(names, |_| {})
    }

    pub fn issue_expired(&self, names: &[&str]) -> Identity {
        self.issue_with(names, |params| params.not_after = rcgen::date_time_ymd(2001, 1, 1))
    }

    fn issue_with(&self, names: &[&str], adjust: impl FnOnce(&mut CertificateParams)) -> Identity {
        let names: Vec<_> = names.iter().map(ToString::to_string).collect();
        let mut params = CertificateParams::new(names).expect("valid names");
        adjust(&mut params);
        let key = KeyPair::generate().expect("generate a key");
        let certificate = params.signed_by(&key, &self.issuer).expect("sign the certificate");
        let stem = fastrand::u64(..);
        Identity {
            cert_file: self.save(&format!("{stem}.pem"), &certificate.pem()),
            key_file: self.save(&format!("{stem}.key"), &key.serialize_pem()),
        }
    }

    fn save(&self, name: &str, pem: &str) -> String {
        let path = self.dir.path().join(name);
        std::fs::write(&path, pem).expect("write a PEM file");
        path.display().to_string()
    }

    /// The arguments with which a server or a sentinel speaks TLS on `port`, as 127.0.0.1.
    pub fn server_args(&self, port: &Port) -> Vec<String> {
        self.args_as(&self.issue(&["127.0.0.1"]), port)
    }

    fn args_as(&self, identity: &Identity, port: &Port) -> Vec<String> {
        let settings = [
            ["--tls-port", &port.number().to_string()],
            ["--tls-cert-file", &identity.cert_file],
            ["--tls-key-file", &identity.key_file],
            ["--tls-ca-cert-file", &self.ca_file()],
            ["--tls-auth-clients", "no"],
            ["--tls-replication", "yes"],
        ];
        settings.as_flattened().iter().map(ToString::to_string).collect()
    }

    /// A server that presents `identity`, and trusts this authority's clients.
    pub fn server(&self, identity: &Identity) -> TlsServer {
        let port = Port::reserve();
        let args = self.args_as(identity, &port);
        let server = Server::with_args(&args.iter().map(String::as_str).collect::<Vec<_>>());
        TlsServer { server, port }
    }

    /// Connects to 127.0.0.1, trusting this authority alone. The first request shakes hands.
    #[expect(deprecated, reason = "ring is the provider that the proxy is built with")]
    pub fn client(&self, address: &str, identity: Option<&Identity>) -> TlsClient {
        let certificate = |path: &str| CertificateDer::from_pem_file(path).expect("a certificate");
        let mut roots = RootCertStore::empty();
        roots.add(certificate(&self.ca_file())).expect("a valid root");
        let builder = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()))
            .with_safe_default_protocol_versions()
            .expect("TLS versions")
            .with_root_certificates(roots);
        let config = match identity {
            None => builder.with_no_client_auth(),
            Some(Identity { cert_file, key_file }) => {
                let key = PrivateKeyDer::from_pem_file(key_file).expect("a key");
                builder.with_client_auth_cert(vec![certificate(cert_file)], key).expect("a pair")
            }
        };
        let name = "127.0.0.1".try_into().expect("a server name");
        let session = ClientConnection::new(Arc::new(config), name).expect("a TLS session");
        let stream = TcpStream::connect(address).expect("connect to the listener");
        stream.set_read_timeout(Some(PATIENCE)).expect("set the read timeout");
        TlsClient(BufReader::new(StreamOwned::new(session, stream)))
    }
}

impl Identity {
    /// Overwrites this identity's files, as the rotation of a mounted secret does.
    pub fn replace_with(&self, other: &Self) {
        std::fs::copy(&other.cert_file, &self.cert_file).expect("replace the certificate");
        std::fs::copy(&other.key_file, &self.key_file).expect("replace the key");
    }

    /// The settings `cert_file` and `key_file`.
    pub fn toml(&self) -> String {
        format!("cert_file = {:?}\nkey_file = {:?}", self.cert_file, self.key_file)
    }
}

impl TlsServer {
    pub fn url(&self) -> String {
        format!("rediss://{}", self.port.address())
    }
}

impl TlsClient {
    pub fn try_run(&mut self, line: &str) -> io::Result<Reply> {
        self.0.get_mut().write_all(&encode(&words(line)))?;
        read_reply(&mut self.0)
    }

    #[track_caller]
    pub fn run(&mut self, line: &str) -> Reply {
        self.try_run(line).expect("a reply over TLS")
    }
}
