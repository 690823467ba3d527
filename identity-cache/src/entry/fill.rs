//! Writing loaded values in place of their leases.

use std::time::Duration;

use bytes::Bytes;
use uuid::Uuid;

use super::Entries;
use super::chunk_list::ChunkList;
use super::envelope::{Content, Envelope};
use super::lease::Held;
use super::payload::{HEAD_ABOVE, Packed, chunk_key};
use super::want::{Demand, Encoded, Want};
use crate::clock::jitter;
use crate::front::Front;
use crate::stats::{Count, Meter, Sample};
use crate::store::{Command, Key, Reply, When};

const HANDOFF_TTL: Duration = Duration::from_secs(5);
const TTL_JITTER: f64 = 0.1;

/// Where a value that could not stay under its key is left for those who waited on `token`.
pub(super) fn handoff_key(main: &Key, token: Uuid) -> Key {
    main.suffixed(format_args!("{}", token.simple()))
}

struct Sent<'a> {
    want: Want<'a>,
    lease: Held,
    sealed: Bytes,
    /// The place of its fill among the commands.
    fill: usize,
    ttl: Duration,
    /// If the value is split, the note of the earlier chunks is read just before the fill.
    chunks: Option<ChunkList>,
}

impl Entries {
    pub(super) async fn fill(&self, front: Front, fills: Vec<(usize, Want<'_>, Held)>, demand: &mut dyn Demand) {
        let (settings, meter) = (&self.shared.settings, &self.shared.meter);
        let (mut commands, mut sent, mut payload) = (Vec::new(), Vec::new(), Vec::with_capacity(512));
        for (at, want, lease) in fills {
            let Want { family, lookup, .. } = want;
            payload.clear();
            let encoded = demand.encode(at, &mut payload);
            Meter::sample(Sample::ValueBytes(payload.len()), family.model);
            let packed = match encoded {
                Encoded::Unfit => Packed::UNSTORABLE,
                Encoded::Head => settings.pack(&[], &payload, false),
                Encoded::Present if payload.len() > HEAD_ABOVE => settings.pack(&payload, &demand.head(at), false),
                Encoded::Present | Encoded::Absent => settings.pack(&payload, &[], encoded == Encoded::Absent),
            };
            if packed.content == Content::Unstorable {
                let (model, bytes) = (family.model, payload.len());
                tracing::warn!(model, bytes, "a value is too large or unfit to store, and is not cached");
                meter.count(Count::Unstorable, model, 1);
            }
            let ttl = jitter(family.ttl.unwrap_or(settings.ttl), TTL_JITTER);
            let count = u16::try_from(packed.chunks.len()).unwrap_or(u16::MAX);
            let chunks = (count > 0).then_some(ChunkList { version: lease.token, count });
            for (number, chunk) in packed.chunks.into_iter().enumerate() {
                let key = chunk_key(&lookup.key, lease.token, number);
                commands.push(Command::put(key, chunk, ttl, When::Always));
            }
            let envelope = Envelope {
                version: lease.token,
                content: packed.content,
                stamp: lease.stamp,
                shape: want.shape(),
                written: self.shared.clock.wall(),
                spelling: &lookup.spelling,
                body: &packed.body,
            };
            let sealed = envelope.seal();
            if encoded == Encoded::Absent && !family.cache_absence {
                commands.extend([hand_off(&lookup.key, &lease, sealed), give_up(lease)]);
            } else {
                let when = When::unchanged(&lease.item);
                commands.extend(chunks.map(|_| Command::get(ChunkList::key(&want))));
                commands.push(Command::put(lease.slot.clone(), sealed.clone(), ttl, when));
                sent.push(Sent { want, lease, sealed, fill: commands.len() - 1, ttl, chunks });
            }
        }
        let replies = self.shared.fleet.exchange(front, &commands).await;
        commands.clear();
        for Sent { want, lease, sealed, fill, ttl, chunks } in sent {
            let main = &want.lookup.key;
            match replies[fill] {
                Reply::Done => {
                    meter.count(Count::Fill, want.family.model, 1);
                    if let Some(chunks) = chunks {
                        commands.push(chunks.note(&want, ttl));
                        commands.extend(ChunkList::parse(&replies[fill - 1]).iter().flat_map(|old| old.delete(main)));
                    }
                }
                Reply::Refused => {
                    meter.count(Count::RefusedFill, want.family.model, 1);
                    match chunks {
                        // A hand-off would keep the chunks, and nothing would free them later.
                        Some(chunks) => commands.extend(chunks.delete(main)),
                        None => commands.push(hand_off(main, &lease, sealed)),
                    }
                }
                _ => {
                    commands.extend(chunks.iter().flat_map(|chunks| chunks.delete(main)));
                    commands.push(give_up(lease));
                }
            }
        }
        if !commands.is_empty() {
            self.shared.fleet.exchange(front, &commands).await;
        }
    }
}

fn hand_off(main: &Key, lease: &Held, sealed: Bytes) -> Command {
    Command::put(handoff_key(main, lease.token), sealed, HANDOFF_TTL, When::Always)
}

fn give_up(lease: Held) -> Command {
    Command::delete_unchanged(lease.slot, lease.item)
}
