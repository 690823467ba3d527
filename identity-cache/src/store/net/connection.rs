//! One connection to a server, with its buffers and the deadline of its current exchange.

use std::io;
use std::ops::Range;
use std::time::Instant;

use super::socket::Socket;
use crate::store::command::Fault;

const LONGEST_LINE: usize = 4096;
const BUFFER: usize = 64 << 10;

/// Tells one server from another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Identity {
    /// A hash of what the server says of itself, which also changes when it restarts.
    Run(u64),
    /// A hash of its address, for a server or a proxy that does not say.
    Address(u64),
}

/// An open connection to a store's server, with or without TLS.
pub(crate) struct Connection {
    socket: Socket,
    #[cfg(any(feature = "memcached-tls", feature = "redis-tls"))]
    tls: Option<Box<super::tls::Tls>>,
    pub(in crate::store) identity: Identity,
    /// Set if the server is known to refuse a command that every fill needs.
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(in crate::store) refuses_fills: Option<Fault>,
    /// False once a response has shown that it must not be used again.
    pub(in crate::store) is_reusable: bool,
    pub(crate) deadline: Instant,
    /// The request that is being written.
    pub(in crate::store) out: Vec<u8>,
    /// Holds a whole response. It grows with the bytes that arrive, not with the lengths that they claim.
    buffer: Vec<u8>,
    unread: Range<usize>,
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock => Self::TimedOut,
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => Self::Closed,
            io::ErrorKind::PermissionDenied => Self::Unauthorized,
            _ => Self::Unreachable,
        }
    }
}

impl Connection {
    pub(super) fn new(socket: Socket, identity: Identity, deadline: Instant) -> Self {
        Self {
            socket,
            #[cfg(any(feature = "memcached-tls", feature = "redis-tls"))]
            tls: None,
            identity,
            refuses_fills: None,
            is_reusable: true,
            deadline,
            out: Vec::new(),
            buffer: vec![0; BUFFER],
            unread: 0..0,
        }
    }

    #[cfg(any(feature = "memcached-tls", feature = "redis-tls"))]
    pub(super) async fn start_tls(
        mut self,
        config: std::sync::Arc<rustls::ClientConfig>,
        host: &str,
    ) -> Result<Self, Fault> {
        self.tls = Some(Box::new(super::tls::Tls::handshake(config, host, &mut self.socket, self.deadline).await?));
        Ok(self)
    }

    /// Sends `out`, and empties it.
    pub(in crate::store) async fn flush(&mut self) -> Result<(), Fault> {
        let sent = async {
            #[cfg(any(feature = "memcached-tls", feature = "redis-tls"))]
            if let Some(tls) = &mut self.tls {
                return Box::pin(tls.write_all(&mut self.socket, &self.out, self.deadline)).await;
            }
            self.socket.write_all(&self.out, self.deadline).await
        };
        sent.await?;
        self.out.clear();
        self.out.shrink_to(BUFFER);
        Ok(())
    }

    /// Where the next unread byte is, for [`bytes`](Self::bytes).
    pub(in crate::store) fn position(&self) -> usize {
        self.unread.start
    }

    /// Bytes that were read since the last [`forget_read`](Self::forget_read).
    pub(in crate::store) fn bytes(&self, range: Range<usize>) -> &[u8] {
        &self.buffer[range]
    }

    /// Discards the bytes that have been read. Returns true if no unread bytes are left.
    pub(in crate::store) fn forget_read(&mut self) -> bool {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        self.buffer.truncate(BUFFER.max(self.unread.end));
        self.buffer.shrink_to(BUFFER);
        self.unread.is_empty()
    }

    /// The next line without its CR LF, if all of it has arrived. Otherwise call [`receive`](Self::receive).
    #[inline]
    pub(in crate::store) fn try_line(&mut self) -> Result<Option<Range<usize>>, Fault> {
        let start = self.unread.start;
        match memchr::memchr(b'\n', &self.buffer[self.unread.clone()]) {
            Some(end) => {
                self.unread.start += end + 1;
                // memcached's listing of keys ends its lines in LF alone.
                let has_return = end > 0 && self.buffer[start + end - 1] == b'\r';
                Ok(Some(start..start + end - usize::from(has_return)))
            }
            None if self.unread.len() <= LONGEST_LINE => Ok(None),
            None => Err(Fault::Malformed),
        }
    }

    /// As [`try_line`](Self::try_line), for `length` bytes that a CR LF follows.
    #[inline]
    pub(in crate::store) fn try_block(&mut self, length: usize) -> Result<Option<Range<usize>>, Fault> {
        if self.unread.len().checked_sub(2).is_none_or(|arrived| arrived < length) {
            return Ok(None);
        }
        let block = self.unread.start..self.unread.start + length;
        self.unread.start = block.end + 2;
        if self.buffer[block.end..self.unread.start] == *b"\r\n" { Ok(Some(block)) } else { Err(Fault::Malformed) }
    }

    /// The next line, without its CR LF.
    pub(in crate::store) async fn line(&mut self) -> Result<&[u8], Fault> {
        let line = wait_for!(self, try_line());
        Ok(self.bytes(line))
    }

    /// Waits for more bytes.
    pub(in crate::store) async fn receive(&mut self) -> Result<(), Fault> {
        // An async read of bytes that are ready does not look at its deadline.
        if self.unread.end > 0 && Instant::now() > self.deadline {
            return Err(Fault::TimedOut);
        }
        if self.unread.end == self.buffer.len() {
            self.buffer.resize(2 * self.buffer.len(), 0);
        }
        let room = &mut self.buffer[self.unread.end..];
        #[cfg(any(feature = "memcached-tls", feature = "redis-tls"))]
        if let Some(tls) = &mut self.tls {
            self.unread.end += Box::pin(tls.read(&mut self.socket, room, self.deadline)).await?;
            return Ok(());
        }
        self.unread.end += self.socket.read(room, self.deadline).await?;
        Ok(())
    }
}

/// Calls one of a connection's `try_` methods until enough has arrived. An async function would cost a future
/// for each line of a batch.
macro_rules! wait_for {
    ($connection:expr, $method:ident($($argument:expr)?)) => {
        loop {
            match $connection.$method($($argument)?)? {
                Some(range) => break range,
                None => $connection.receive().await?,
            }
        }
    };
}
pub(in crate::store) use wait_for;
