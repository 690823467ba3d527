//! The blocking read path: one `gets` for all of a server's keys.
//!
//! The `memcache` crate asks key by key with `mg`, and probes and re-arms its socket around each
//! exchange. `docs/performance.md` has what that costs a hit.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::fault_of;
use crate::store::command::{Command, Fault, Item, Reply};

const IDLE_CONNECTIONS: usize = 64;
/// A firewall may drop an idle connection in silence, which would cost a timeout.
const LONGEST_IDLE: Duration = Duration::from_secs(60);
const LONGEST_LINE: u64 = 1024;

pub(super) struct Connection {
    stream: BufReader<TcpStream>,
    line: Vec<u8>,
    asked_at: Instant,
    reused: bool,
}

pub(super) struct Reader {
    address: String,
    timeout: Duration,
    idle: Mutex<Vec<Connection>>,
}

impl Reader {
    pub(super) fn new(address: String, timeout: Duration) -> Self {
        Self { address, timeout, idle: Mutex::default() }
    }

    fn dial(&self) -> io::Result<Connection> {
        let mut dialed = Err(io::ErrorKind::NotFound.into());
        for address in self.address.to_socket_addrs()? {
            dialed = dialed.or_else(|_| TcpStream::connect_timeout(&address, self.timeout));
        }
        let stream = dialed?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(self.timeout))?;
        stream.set_write_timeout(Some(self.timeout))?;
        let stream = BufReader::with_capacity(64 << 10, stream);
        Ok(Connection { stream, line: Vec::new(), asked_at: Instant::now(), reused: false })
    }

    pub(super) fn ask(&self, commands: &[Command], places: &[usize]) -> io::Result<Connection> {
        let now = Instant::now();
        let idle = self.idle.lock().pop().filter(|idle| now - idle.asked_at < LONGEST_IDLE);
        if let Some(mut connection) = idle {
            connection.asked_at = now;
            if connection.ask(commands, places).is_ok() {
                return Ok(connection);
            }
        }
        self.ask_anew(commands, places)
    }

    fn ask_anew(&self, commands: &[Command], places: &[usize]) -> io::Result<Connection> {
        let mut connection = self.dial()?;
        connection.ask(commands, places)?;
        Ok(connection)
    }

    pub(super) fn collect(
        &self,
        asked: io::Result<Connection>,
        commands: &[Command],
        places: &[usize],
        replies: &mut [Reply],
    ) -> Result<(), Fault> {
        let mut connection = asked.map_err(|error| fault_of(&error))?;
        match connection.collect(self.timeout, commands, places, replies) {
            Ok(()) => {
                connection.reused = true;
                let mut idle = self.idle.lock();
                if idle.len() < IDLE_CONNECTIONS && connection.stream.buffer().is_empty() {
                    idle.push(connection);
                }
                Ok(())
            }
            Err(error) => {
                self.idle.lock().clear();
                match fault_of(&error) {
                    // The server may have closed it while it lay idle.
                    Fault::Unreachable if connection.reused => {
                        places.iter().for_each(|at| replies[*at] = Reply::Missing);
                        self.collect(self.ask_anew(commands, places), commands, places, replies)
                    }
                    fault => Err(fault),
                }
            }
        }
    }

    /// Walks the server's hash table, which shows each key that stays put exactly once.
    pub(super) fn list(&self, each: &mut dyn FnMut(String) -> bool) -> io::Result<()> {
        const PATIENCE: Duration = Duration::from_secs(30);
        let mut connection = self.dial()?;
        connection.stream.get_ref().set_read_timeout(Some(PATIENCE))?;
        loop {
            connection.stream.get_mut().write_all(b"lru_crawler metadump hash\r\n")?;
            connection.read_line()?;
            if !connection.line.starts_with(b"BUSY") || connection.asked_at.elapsed() > PATIENCE {
                break;
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        while !connection.line.starts_with(b"END") {
            let listed = connection
                .line
                .strip_prefix(b"key=")
                .ok_or_else(|| io::Error::other("`lru_crawler metadump` is turned off, unknown or busy"))?;
            let encoded = listed.split(|byte| *byte == b' ').next().unwrap_or_default();
            if !each(percent_encoding::percent_decode(encoded).decode_utf8_lossy().into()) {
                break;
            }
            connection.read_line()?;
        }
        Ok(())
    }
}

impl Connection {
    fn ask(&mut self, commands: &[Command], places: &[usize]) -> io::Result<()> {
        self.line.clear();
        self.line.extend_from_slice(b"gets");
        for at in places {
            self.line.push(b' ');
            self.line.extend_from_slice(commands[*at].key.text.as_bytes());
        }
        self.line.extend_from_slice(b"\r\n");
        self.stream.get_mut().write_all(&self.line)
    }

    fn read_line(&mut self) -> io::Result<()> {
        self.line.clear();
        self.stream.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut self.line)?;
        if self.line.ends_with(b"\n") { Ok(()) } else { Err(malformed()) }
    }

    fn collect(
        &mut self,
        timeout: Duration,
        commands: &[Command],
        places: &[usize],
        replies: &mut [Reply],
    ) -> io::Result<()> {
        // The socket's timeout bounds each read; this bounds a reply that trickles in.
        let mut deadline = None;
        let mut remaining = places.iter();
        let mut values = Vec::with_capacity(self.stream.fill_buf()?.len());
        let mut found = Vec::with_capacity(places.len());
        loop {
            self.read_line()?;
            if self.line == b"END\r\n" {
                break;
            }
            let (key, length, cas) = header(&self.line).ok_or_else(malformed)?;
            // Hits come in the order asked, and misses are left out.
            let place = remaining.find(|at| commands[**at].key.text.as_bytes() == key);
            let start = values.len();
            let end = start + length as usize;
            found.push((*place.ok_or_else(malformed)?, start..end, cas));
            // Memory follows the bytes that arrive, not the length that was claimed.
            while values.len() < end + 2 {
                if self.stream.buffer().is_empty() {
                    let now = Instant::now();
                    if now > *deadline.get_or_insert(now + timeout) {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                }
                let arrived = self.stream.fill_buf()?;
                let taken = arrived.len().min(end + 2 - values.len());
                if taken == 0 {
                    return Err(malformed());
                }
                values.extend_from_slice(&arrived[..taken]);
                self.stream.consume(taken);
            }
            if !values.ends_with(b"\r\n") {
                return Err(malformed());
            }
        }
        let values = Bytes::from(values);
        for (place, range, cas) in found {
            replies[place] = Reply::Found(Item { value: values.slice(range), cas });
        }
        Ok(())
    }
}

/// Reads `VALUE <key> <flags> <length> <cas>`.
fn header(line: &[u8]) -> Option<(&[u8], u32, u64)> {
    let number = |digits: &[u8]| {
        digits.iter().try_fold(0u64, |number, digit| {
            number.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into())
        })
    };
    let line = line.strip_prefix(b"VALUE ")?.strip_suffix(b"\r\n")?;
    let mut words = line.rsplitn(4, |byte| *byte == b' ');
    let (cas, length) = (number(words.next()?)?, number(words.next()?)?);
    Some((words.nth(1)?, length.try_into().ok()?, cas))
}

fn malformed() -> io::Error {
    io::ErrorKind::InvalidData.into()
}
