//! Detecting that another process caches the same database in a plain memory store. That is unsafe: neither process
//! learns of what the other expires by hand or by hooks, and nothing bounds how late each learns of a captured write.
//!
//! On a database server, each session of such a cache holds a lock that blocks nobody and identifies its process. For a
//! database file, the first process on the machine binds a socket name that only one process can hold.

use std::sync::LazyLock;

use crate::dialect::{Dialect, Executor, Settings};

pub(crate) const SHARED_DATABASE: &str = "another process uses this database, and like this one keeps its entries in a memory \
    store of its own, so each can serve rows that the other has changed; build the cache with `capture(true)` and \
    `in_process`, or give it a shared store";

static PROCESS_ID: LazyLock<u32> = LazyLock::new(|| (uuid::Uuid::new_v4().as_u128() as u32) >> 1);

/// Takes the lock that shows this process to others. If the server refuses, the error is ignored.
pub(crate) async fn announce(db: &mut dyn Executor, dialect: &dyn Dialect) {
    if let Some(presence) = dialect.presence(*PROCESS_ID) {
        let _ = db.rows(&presence.announce).await;
    }
}

/// Looks for another process. `claim` is to be kept while the database is in use.
pub(crate) async fn finds_another(
    db: &mut dyn Executor,
    dialect: &dyn Dialect,
    settings: &Settings,
    claim: &std::sync::OnceLock<FileClaim>,
) -> bool {
    match dialect.presence(*PROCESS_ID) {
        Some(presence) => db.rows(&presence.others).await.is_ok_and(|others| !others.is_empty()),
        None if settings.database.is_empty() => false,
        None => {
            let taken = FileClaim::take(&settings.database).map(|taken| claim.set(taken));
            taken.is_err_and(|error| error.kind() == std::io::ErrorKind::AddrInUse)
        }
    }
}

/// A bound name in Linux's abstract socket namespace. Unlike a lock file it leaves nothing behind. Locking the database
/// file itself would be unsafe, since closing our descriptor would release SQLite's locks too.
#[cfg(target_os = "linux")]
pub(crate) struct FileClaim {
    _socket: std::sync::Arc<std::os::unix::net::UnixDatagram>,
}

#[cfg(target_os = "linux")]
impl FileClaim {
    fn take(path: &str) -> std::io::Result<Self> {
        use std::os::linux::net::SocketAddrExt;
        use std::os::unix::net::{SocketAddr, UnixDatagram};
        use std::sync::{Arc, Weak};

        static HELD: parking_lot::Mutex<Vec<(String, Weak<UnixDatagram>)>> = parking_lot::Mutex::new(Vec::new());
        let mut held = HELD.lock();
        held.retain(|(_, socket)| socket.strong_count() > 0);
        if let Some(socket) = held.iter().filter(|(known, _)| known == path).find_map(|(_, socket)| socket.upgrade()) {
            return Ok(Self { _socket: socket });
        }
        let name = format!("identity-cache-{:016x}", xxhash_rust::xxh3::xxh3_64(path.as_bytes()));
        let socket = Arc::new(UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)?);
        held.push((path.into(), Arc::downgrade(&socket)));
        Ok(Self { _socket: socket })
    }
}

/// Other systems have no abstract sockets, so no other process is detected there.
#[cfg(not(target_os = "linux"))]
pub(crate) struct FileClaim;

#[cfg(not(target_os = "linux"))]
impl FileClaim {
    fn take(_: &str) -> std::io::Result<Self> {
        Err(std::io::ErrorKind::Unsupported.into())
    }
}
