//! A store of the soak's own, and the ways it is made to fail.

use std::thread::sleep;
use std::time::Duration;

use identity_cache_test_servers::{Proxy, Server};

const OUTAGE: Duration = Duration::from_millis(700);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// No server at all.
    None,
    Memcached,
    Redis,
}

#[derive(Debug, Clone, Copy)]
pub enum Fault {
    Flush,
    Restart,
    Pause,
    CutOff,
    Starve,
}

pub const FAULTS: [Fault; 5] = [Fault::CutOff, Fault::Flush, Fault::Pause, Fault::Restart, Fault::Starve];

pub struct Store {
    kind: Kind,
    server: Server,
    proxy: Proxy,
}

impl Store {
    pub fn start(kind: Kind) -> Self {
        let server = if kind == Kind::Redis { Server::redis("") } else { Server::memcached(&["-m", "16"]) };
        Self { kind, proxy: Proxy::to(&server.address()), server }
    }

    pub fn url(&self, through_proxy: bool) -> String {
        let address = if through_proxy { self.proxy.address.clone() } else { self.server.address() };
        format!("{}://{address}", if self.kind == Kind::Redis { "redis" } else { "memcache" })
    }

    /// Returns when the fault is over.
    pub fn suffer(&mut self, fault: Fault) {
        let for_a_while = |set: &dyn Fn(bool)| {
            set(true);
            sleep(OUTAGE);
            set(false);
        };
        match (fault, self.kind) {
            (_, Kind::None) => {}
            (Fault::Flush, Kind::Memcached) => drop(self.server.tell(b"flush_all\r\n")),
            (Fault::Flush, Kind::Redis) => self.server.ask("FLUSHALL"),
            (Fault::Restart, Kind::Memcached) => self.server.restart(),
            // It comes back with a snapshot that has gone out of date.
            (Fault::Restart, Kind::Redis) => {
                self.server.ask::<()>("SAVE");
                sleep(OUTAGE / 4);
                self.server.restart();
            }
            (Fault::Pause, _) => for_a_while(&|on| self.server.set_paused(on)),
            (Fault::CutOff, _) => for_a_while(&|on| self.proxy.set_cut(on)),
            (Fault::Starve, Kind::Redis) => {
                for_a_while(&|on| self.server.ask(&format!("CONFIG SET maxmemory {}", u8::from(on))))
            }
            // Junk of our entries' sizes, and more of it than there is room for.
            (Fault::Starve, Kind::Memcached) => {
                let junk = |nth: usize| format!("set junk{nth} 0 0 {0} noreply\r\n{1:0$}\r\n", 20 + nth % 400, "");
                self.server.tell(format!("{}mn\r\n", (0..100_000).map(junk).collect::<String>()).as_bytes());
            }
        }
    }
}
