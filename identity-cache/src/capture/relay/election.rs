//! Choosing the one relay of a deployment that polls the outbox, so that the idle load on the database does not
//! grow with the number of processes.
//!
//! The leader posts a heartbeat in the store after each pass. The others read the heartbeat instead of the outbox, and
//! poll when it stops changing. The last relay to post is the leader. Two leaders at once cost only extra queries, and
//! if the store cannot be reached, every relay polls.

use std::time::{Duration, Instant};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use crate::entry::Entries;
use crate::io_mode::IoMode;

/// A leader is presumed dead after this many intervals with no heartbeat, and no sooner than [`SHORTEST_SILENCE`].
const SILENT_INTERVALS: u32 = 5;
const SHORTEST_SILENCE: Duration = Duration::from_millis(250);
const HEARTBEAT_TTL: Duration = Duration::from_secs(60);

pub(super) fn silence_for(interval: Duration) -> Duration {
    (interval * SILENT_INTERVALS).max(SHORTEST_SILENCE)
}

/// One relay's part in the election.
pub(super) struct Election {
    /// The name of the notice that holds the heartbeat. It includes the interval, so that no relay relies on a leader
    /// that polls less often than it would itself.
    notice: String,
    silence: Duration,
    id: [u8; 8],
    beats: u64,
    /// Another relay's last heartbeat, and when it was first seen.
    heard: Option<(Bytes, Instant)>,
}

impl Election {
    pub(super) fn new(database: &str, interval: Duration) -> Self {
        Self {
            notice: format!("relay:{:016x}:{}", xxh3_64(database.as_bytes()), interval.as_millis()),
            silence: silence_for(interval),
            id: uuid::Uuid::new_v4().as_u64_pair().0.to_be_bytes(),
            beats: 0,
            heard: None,
        }
    }

    /// Whether this relay is to poll now, because it leads or nobody else does.
    pub(super) async fn is_won(&mut self, entries: &Entries, io_mode: IoMode) -> bool {
        let heartbeat = entries.notice(io_mode, &self.notice).await;
        let Some(heartbeat) = heartbeat.filter(|heartbeat| !heartbeat.starts_with(&self.id)) else { return true };
        self.heard.take_if(|(last, _)| *last != heartbeat);
        self.heard.get_or_insert_with(|| (heartbeat, Instant::now())).1.elapsed() >= self.silence
    }

    pub(super) async fn post_heartbeat(&mut self, entries: &Entries, io_mode: IoMode) {
        self.beats += 1;
        let heartbeat = [self.id, self.beats.to_be_bytes()].concat();
        entries.post_notice(io_mode, &self.notice, heartbeat.into(), HEARTBEAT_TTL).await;
    }
}
