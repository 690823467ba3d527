//! A copy of a value that no expiry removes, for those who choose a stale answer over none.

use std::time::Duration;

use uuid::Uuid;

use super::envelope::{Content, Envelope, LONGEST_SPELLING, Opened};
use super::{Entries, Want};
use crate::front::Front;
use crate::store::{Command, Reply, When};

const PURPOSE: &str = ".l";

impl Entries {
    /// Values that would have to be split get no copy.
    pub(crate) async fn keep_last(&self, front: Front, values: &[(Want<'_>, Vec<u8>)], written: u64, ttl: Duration) {
        let mut commands = Vec::new();
        for (want, payload) in values {
            let (packed, spelling) = (self.shared.settings.pack(payload, &[], false), &want.lookup.spelling);
            if matches!(packed.content, Content::Value { split: false, .. }) && spelling.len() <= LONGEST_SPELLING {
                let (content, body, shape) = (packed.content, &*packed.body, want.shape());
                let envelope = Envelope { version: Uuid::new_v4(), content, stamp: 0, shape, written, spelling, body };
                commands.push(Command::put(want.side_key(PURPOSE), envelope.seal(), ttl, When::Always));
            }
        }
        self.shared.fleet.exchange(front, &commands).await;
    }

    /// The payload of each want, with its age.
    pub(crate) async fn last_known(&self, front: Front, wants: &[Want<'_>]) -> Vec<Option<(Vec<u8>, Duration)>> {
        let mut commands = Vec::new();
        for want in wants {
            commands.push(Command::get(want.side_key(PURPOSE)));
        }
        let replies = self.shared.fleet.exchange(front, &commands).await;
        let open = |(want, reply): (&Want<'_>, Reply)| {
            let Reply::Found(item) = reply else { return None };
            let Opened::Known(envelope) = Envelope::open(&item.value) else { return None };
            let payload = match envelope.content {
                _ if !want.is_met_by(&envelope) => return None,
                Content::Value { compressed: true, .. } => self.shared.settings.inflate(envelope.body)?,
                _ => envelope.body.into(),
            };
            Some((payload, Duration::from_millis(self.shared.clock.wall().saturating_sub(envelope.written))))
        };
        wants.iter().zip(replies).map(open).collect()
    }
}
