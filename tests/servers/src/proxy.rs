//! A TCP proxy on loopback that can cut a server off, silence it, slow it down or lead to another.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

#[derive(Default)]
struct State {
    cut: AtomicBool,
    silent: AtomicBool,
    closed: AtomicBool,
    streams: Mutex<Vec<TcpStream>>,
    server: Mutex<String>,
    request_delay: Mutex<Duration>,
    /// The wait before each kilobyte of a reply.
    reply_delay: Mutex<Duration>,
}

pub struct Proxy {
    pub address: String,
    state: Arc<State>,
}

impl Proxy {
    pub fn to(server: &str) -> Self {
        Self::delaying(server, Duration::ZERO)
    }

    /// Holds each request back for `delay`.
    pub fn delaying(server: &str, delay: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap().to_string(), state: Arc::default() };
        proxy.lead_to(server);
        proxy.set_delay(delay);
        let state = proxy.state.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !state.closed.load(Ordering::SeqCst)) {
                let mut streams = state.streams.lock().unwrap();
                if !state.cut.load(Ordering::SeqCst)
                    && let Ok(upstream) = TcpStream::connect(&*state.server.lock().unwrap())
                {
                    pipe(&client, &upstream, Direction::Request, state.clone());
                    pipe(&upstream, &client, Direction::Reply, state.clone());
                    streams.extend([client, upstream]);
                }
            }
        });
        proxy
    }

    /// Sends new connections to `server`, as a name does that has moved. Open ones stay where they are.
    pub fn lead_to(&self, server: &str) {
        *self.state.server.lock().unwrap() = server.into();
    }

    pub fn set_delay(&self, delay: Duration) {
        *self.state.request_delay.lock().unwrap() = delay;
    }

    /// Passes replies on a kilobyte at a time, with this wait before each.
    pub fn set_trickle(&self, delay: Duration) {
        *self.state.reply_delay.lock().unwrap() = delay;
    }

    /// While it is silent, connections stay open and whatever is sent is lost.
    pub fn set_silent(&self, silent: bool) {
        self.state.silent.store(silent, Ordering::SeqCst);
    }

    /// While it is cut, connections are closed as they come. The server keeps its data.
    pub fn set_cut(&self, cut: bool) {
        let mut streams = self.state.streams.lock().unwrap();
        self.state.cut.store(cut, Ordering::SeqCst);
        for stream in streams.drain(..).filter(|_| cut) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

#[derive(Clone, Copy)]
enum Direction {
    Request,
    Reply,
}

fn pipe(from: &TcpStream, to: &TcpStream, direction: Direction, state: Arc<State>) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    let _ = to.set_nodelay(true);
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        let mut lost = false;
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let (delay, piece) = match (direction, *state.reply_delay.lock().unwrap()) {
                (Direction::Request, _) => (*state.request_delay.lock().unwrap(), length),
                (Direction::Reply, Duration::ZERO) => (Duration::ZERO, length),
                (Direction::Reply, delay) => (delay, 1000),
            };
            let passed = buffer[..length].chunks(piece).try_for_each(|piece| {
                std::thread::sleep(delay);
                // Once something is lost, the connection stays silent for good.
                lost |= state.silent.load(Ordering::SeqCst);
                if lost { Ok(()) } else { to.write_all(piece) }
            });
            if passed.is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set_cut(true);
        self.state.closed.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(&self.address);
    }
}
