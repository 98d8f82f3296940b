//! Puts a server a millisecond away, by holding its traffic for half of that in each direction.
//!
//! One thread reads every socket. Another sleeps until each chunk is due, because Tokio's timers
//! count whole milliseconds. The delay is constant, so one queue keeps all chunks in order.

use std::io::{ErrorKind, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use tokio::io::AsyncReadExt;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::Result;
use crate::machine::pin_this_thread;
use crate::samples::Samples;

const ONE_WAY: Duration = Duration::from_micros(500);

pub struct Relay {
    pub port: u16,
    _stop: DropGuard,
}

/// Bytes on their way. No bytes mean that the sender has closed.
struct Chunk {
    read_at: Instant,
    to: Arc<TcpStream>,
    bytes: Vec<u8>,
}

impl Relay {
    pub fn start(core: &str, server: u16) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        listener.set_nonblocking(true)?;
        let port = listener.local_addr()?.port();
        let stop = CancellationToken::new();
        let stopped = stop.clone();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let (queue, chunks) = mpsc::channel();
        let hold = ONE_WAY.saturating_sub(oversleep());
        // Threads inherit the core of the thread that starts them.
        let start = || -> Result<()> {
            pin_this_thread(core)?;
            thread::spawn(move || deliver(&chunks, hold));
            thread::spawn(move || {
                let accepting = stopped.run_until_cancelled(accept(listener, server, queue));
                if let Some(Err(error)) = runtime.block_on(accepting) {
                    eprintln!("  the relay stopped: {error}");
                }
            });
            Ok(())
        };
        thread::scope(|scope| scope.spawn(start).join()).map_err(|_| "the relay panicked")??;
        Ok(Self { port, _stop: stop.drop_guard() })
    }
}

/// How much longer than asked a short sleep takes here.
fn oversleep() -> Duration {
    let mut slept = Samples::default();
    for _ in 0..51 {
        let start = Instant::now();
        thread::sleep(ONE_WAY);
        slept.push_micros_since(start);
    }
    Duration::from_secs_f64(slept.quantile(0.1) / 1e6).saturating_sub(ONE_WAY)
}

async fn accept(listener: TcpListener, server: u16, queue: mpsc::Sender<Chunk>) -> Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    loop {
        let near = listener.accept().await?.0.into_std()?;
        let far = tokio::net::TcpStream::connect(("127.0.0.1", server)).await?.into_std()?;
        for (from, to) in [(&near, &far), (&far, &near)] {
            to.set_nodelay(true)?;
            let from = tokio::net::TcpStream::from_std(from.try_clone()?)?;
            tokio::spawn(carry(from, Arc::new(to.try_clone()?), queue.clone()));
        }
    }
}

async fn carry(mut from: tokio::net::TcpStream, to: Arc<TcpStream>, queue: mpsc::Sender<Chunk>) {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let length = from.read(&mut buffer).await.unwrap_or(0);
        let chunk =
            Chunk { read_at: Instant::now(), to: to.clone(), bytes: buffer[..length].into() };
        if queue.send(chunk).is_err() || length == 0 {
            return;
        }
    }
}

fn deliver(chunks: &mpsc::Receiver<Chunk>, hold: Duration) {
    for Chunk { read_at, to, bytes } in chunks {
        thread::sleep(hold.saturating_sub(read_at.elapsed()));
        if bytes.is_empty() {
            let _ = to.shutdown(Shutdown::Write);
        }
        let mut rest = bytes.as_slice();
        while !rest.is_empty() {
            match (&*to).write(rest) {
                Ok(written) => rest = &rest[written..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => thread::sleep(ONE_WAY / 10),
                Err(_) => break,
            }
        }
    }
}
