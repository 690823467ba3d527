//! A blocking or async socket, whose every step ends by a deadline.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use socket2::{SockAddr, SockRef, TcpKeepalive, Type};

use crate::io_mode::IoMode;

/// Keeps a firewall from forgetting a quiet connection, and finds one whose peer has vanished.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new().with_time(Duration::from_secs(15));

/// A socket that blocks, or one of tokio's.
pub(super) enum Socket {
    /// A blocking socket and its current timeout, which is remembered because changing it takes two system calls.
    Blocking(socket2::Socket, Duration),
    #[cfg(feature = "async")]
    Tcp(tokio::net::TcpStream),
    #[cfg(all(feature = "async", unix))]
    Unix(tokio::net::UnixStream),
}

fn time_left(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.saturating_duration_since(Instant::now());
    // A socket would treat a timeout of under a microsecond as no timeout.
    if left.as_micros() == 0 { Err(io::ErrorKind::TimedOut.into()) } else { Ok(left) }
}

#[cfg(feature = "async")]
async fn by<T>(deadline: Instant, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout_at(deadline.into(), step).await?
}

fn tune(socket: &SockRef<'_>) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&KEEPALIVE)
}

impl Socket {
    pub(super) async fn tcp(io_mode: IoMode, address: SocketAddr, deadline: Instant) -> io::Result<Self> {
        match io_mode {
            IoMode::Blocking => {
                let stream = std::net::TcpStream::connect_timeout(&address, time_left(deadline)?)?;
                tune(&SockRef::from(&stream))?;
                Ok(Self::Blocking(stream.into(), Duration::MAX))
            }
            #[cfg(feature = "async")]
            IoMode::Async => {
                let stream = by(deadline, tokio::net::TcpStream::connect(address)).await?;
                tune(&SockRef::from(&stream))?;
                Ok(Self::Tcp(stream))
            }
        }
    }

    pub(super) async fn unix(io_mode: IoMode, path: &str, deadline: Instant) -> io::Result<Self> {
        match io_mode {
            IoMode::Blocking => {
                let address = SockAddr::unix(path)?;
                let socket = socket2::Socket::new(address.domain(), Type::STREAM, None)?;
                socket.connect_timeout(&address, time_left(deadline)?)?;
                Ok(Self::Blocking(socket, Duration::MAX))
            }
            #[cfg(all(feature = "async", unix))]
            IoMode::Async => Ok(Self::Unix(by(deadline, tokio::net::UnixStream::connect(path)).await?)),
            #[cfg(all(feature = "async", not(unix)))]
            IoMode::Async => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// Reads at least one byte. The end of the stream is an error, since a response is always due.
    pub(super) async fn read(&mut self, buffer: &mut [u8], deadline: Instant) -> io::Result<usize> {
        let length = match self {
            Self::Blocking(socket, timeout) => blocking_step(socket, timeout, deadline, |socket| socket.read(buffer)),
            #[cfg(feature = "async")]
            Self::Tcp(stream) => by(deadline, tokio::io::AsyncReadExt::read(stream, buffer)).await,
            #[cfg(all(feature = "async", unix))]
            Self::Unix(stream) => by(deadline, tokio::io::AsyncReadExt::read(stream, buffer)).await,
        }?;
        if length == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(length) }
    }

    pub(super) async fn write_all(&mut self, mut bytes: &[u8], deadline: Instant) -> io::Result<()> {
        match self {
            Self::Blocking(socket, timeout) => {
                while !bytes.is_empty() {
                    match blocking_step(socket, timeout, deadline, |socket| socket.write(bytes))? {
                        0 => return Err(io::ErrorKind::WriteZero.into()),
                        written => bytes = &bytes[written..],
                    }
                }
                Ok(())
            }
            #[cfg(feature = "async")]
            Self::Tcp(stream) => by(deadline, tokio::io::AsyncWriteExt::write_all(stream, bytes)).await,
            #[cfg(all(feature = "async", unix))]
            Self::Unix(stream) => by(deadline, tokio::io::AsyncWriteExt::write_all(stream, bytes)).await,
        }
    }
}

/// One read or write. The socket's timeout is changed only when it is more than a sixteenth off the time that
/// is left, so an exchange that goes well never changes it.
fn blocking_step(
    socket: &mut socket2::Socket,
    timeout: &mut Duration,
    deadline: Instant,
    mut step: impl FnMut(&mut socket2::Socket) -> io::Result<usize>,
) -> io::Result<usize> {
    loop {
        let left = time_left(deadline)?;
        if timeout.abs_diff(left) > left / 16 {
            socket.set_read_timeout(Some(left))?;
            socket.set_write_timeout(Some(left))?;
            *timeout = left;
        }
        match step(socket) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}
