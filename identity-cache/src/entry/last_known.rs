//! A copy of a value that no expiry removes, for those who choose a stale answer over none.

use std::time::Duration;

use uuid::Uuid;

use super::envelope::{Content, Envelope, LONGEST_SPELLING, Opened};
use super::{Entries, EntryRead};
use crate::io_mode::IoMode;
use crate::store::{Command, Response, When};

const PURPOSE: &str = ".l";

impl Entries {
    /// Stores the last known copy of each of `values`. A value so large that it would have to be split gets no copy.
    pub(crate) async fn keep_last(
        &self,
        io_mode: IoMode,
        values: &[(EntryRead<'_>, Vec<u8>)],
        written: u64,
        ttl: Duration,
    ) {
        let mut commands = Vec::new();
        for (read, payload) in values {
            let packed = self.shared.settings.pack(payload, &[], false);
            let spelling = &read.lookup.spelling;
            if matches!(packed.content, Content::Value { split: false, .. }) && spelling.len() <= LONGEST_SPELLING {
                let content = packed.content;
                let body = &*packed.body;
                let schema_hash = read.schema_hash();
                let envelope =
                    Envelope { version: Uuid::new_v4(), content, digest: 0, schema_hash, written, spelling, body };
                commands.push(Command::put(read.side_key(PURPOSE), envelope.seal(), ttl, When::Always));
            }
        }
        self.shared.router.exchange(io_mode, &commands).await;
    }

    /// The last known copy for each of `reads`, if there is one: its payload and its age.
    pub(crate) async fn last_known(
        &self,
        io_mode: IoMode,
        reads: &[EntryRead<'_>],
    ) -> Vec<Option<(Vec<u8>, Duration)>> {
        let mut commands = Vec::new();
        for read in reads {
            commands.push(Command::get(read.side_key(PURPOSE)));
        }
        let responses = self.shared.router.exchange(io_mode, &commands).await;
        let open = |(read, response): (&EntryRead<'_>, Response)| {
            let Response::Found(item) = response else { return None };
            let Opened::Known(envelope) = Envelope::open(&item.value) else { return None };
            let payload = match envelope.content {
                _ if !read.is_met_by(&envelope) => return None,
                Content::Value { compressed: true, .. } => self.shared.settings.inflate(envelope.body)?,
                _ => envelope.body.into(),
            };
            Some((payload, Duration::from_millis(self.shared.clock.wall().saturating_sub(envelope.written))))
        };
        reads.iter().zip(responses).map(open).collect()
    }
}
