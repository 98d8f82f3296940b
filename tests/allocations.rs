//! Runs the library in this process, under an allocator that counts. One test only: the count is
//! the whole process's.

#[path = "support/mod.rs"]
mod support;

use std::alloc::System;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use support::{Server, eventually};
use tokio_util::sync::CancellationToken;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

#[test]
fn a_hit_allocates_nothing() {
    let server = Server::start();
    server.run("MSET a 1 b 2");
    let socket = server.dir().join("proxy.sock");
    let settings = format!(
        "listen = ['unix:{}']\nadmin = 'off'\nupstream.url = '{}'\ncache.max_staleness = '1m'",
        socket.display(),
        server.url()
    );
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let proxy = runtime.block_on(nearside::Server::bind(settings.parse().unwrap())).unwrap();
    runtime.spawn(proxy.run(CancellationToken::new()));

    let mut client = UnixStream::connect(&socket).unwrap();
    let requests =
        b"*2\r\n$3\r\nGET\r\n$1\r\na\r\n*3\r\n$4\r\nMGET\r\n$1\r\na\r\n$1\r\nb\r\n".repeat(8);
    let expected = b"$1\r\n1\r\n*2\r\n$1\r\n1\r\n$1\r\n2\r\n".repeat(8);
    let mut replies = expected.clone();
    let mut round_trip = || {
        client.write_all(&requests).unwrap();
        client.read_exact(&mut replies).unwrap();
        assert_eq!(replies, expected);
    };
    // Timers and rechecks allocate now and then, but a hit that did would leave no stretch clear.
    eventually("800 hits in a row allocate nothing", || {
        let region = Region::new(ALLOCATOR);
        (0..50).for_each(|_| round_trip());
        let change = region.change();
        change.allocations + change.reallocations == 0
    });
}
