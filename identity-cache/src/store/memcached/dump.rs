//! Listing a server's keys.

use std::time::{Duration, Instant};

use crate::store::command::Fault;
use crate::store::net::{Connection, wait_for};

const PATIENCE: Duration = Duration::from_secs(30);

/// Walks the server's hash table, which shows each key that stays put exactly once. It is for a blocking
/// connection.
pub(super) async fn list(connection: &mut Connection, each: &mut dyn FnMut(String) -> bool) -> Result<(), Fault> {
    let began = Instant::now();
    let mut is_asked = false;
    loop {
        connection.deadline = Instant::now() + PATIENCE;
        if !std::mem::replace(&mut is_asked, true) {
            connection.out.extend_from_slice(b"lru_crawler metadump hash\r\n");
            connection.flush().await?;
        }
        let line = wait_for!(connection, try_line());
        let line = connection.bytes(line);
        if let Some(listed) = line.strip_prefix(b"key=") {
            let encoded = listed.split(|byte| *byte == b' ').next().unwrap_or_default();
            if !each(percent_encoding::percent_decode(encoded).decode_utf8_lossy().into()) {
                return Ok(());
            }
        } else if line.starts_with(b"END") {
            return Ok(());
        } else if line.starts_with(b"BUSY") && began.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(20));
            is_asked = false;
        } else {
            return Err(Fault::Refused {
                command: "lru_crawler metadump",
                reason: "it is turned off, unknown or busy",
            });
        }
        if connection.position() > 32 << 10 {
            connection.forget_read();
        }
    }
}
