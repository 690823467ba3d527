//! Writing loaded values in place of their leases.

use std::time::Duration;

use bytes::Bytes;
use uuid::Uuid;

use super::Entries;
use super::chunk_list::ChunkList;
use super::entry_read::{Encoded, EntryRead, ValueLoader};
use super::envelope::{Content, Envelope};
use super::lease::HeldLease;
use super::payload::{HEAD_ABOVE, Packed, chunk_key};
use crate::clock::jitter;
use crate::io_mode::IoMode;
use crate::stats::{Count, Meter, Sample};
use crate::store::{Command, Key, Response, When};

const HANDOFF_TTL: Duration = Duration::from_secs(5);
const TTL_JITTER: f64 = 0.1;

/// Where a value that could not stay under its key is left for those who waited on `version`.
pub(super) fn handoff_key(main: &Key, version: Uuid) -> Key {
    main.suffixed(format_args!("{}", version.simple()))
}

struct Sent<'a> {
    want: EntryRead<'a>,
    lease: HeldLease,
    sealed: Bytes,
    /// The place of its fill among the commands.
    fill: usize,
    ttl: Duration,
    /// If the value is split, the note of the earlier chunks is read just before the fill.
    chunks: Option<ChunkList>,
}

impl Entries {
    pub(super) async fn fill(
        &self,
        io_mode: IoMode,
        fills: Vec<(usize, EntryRead<'_>, HeldLease)>,
        demand: &mut dyn ValueLoader,
    ) {
        let settings = &self.shared.settings;
        let meter = &self.shared.meter;
        let mut commands = Vec::new();
        let mut sent = Vec::new();
        let mut payload = Vec::with_capacity(512);
        for (at, want, lease) in fills {
            let EntryRead { keyspace, lookup, .. } = want;
            payload.clear();
            let encoded = demand.encode(at, &mut payload);
            Meter::sample(Sample::ValueBytes(payload.len()), keyspace.model);
            let packed = match encoded {
                Encoded::Unfit => Packed::UNSTORABLE,
                Encoded::Head => settings.pack(&[], &payload, false),
                Encoded::Present if payload.len() > HEAD_ABOVE => settings.pack(&payload, &demand.head(at), false),
                Encoded::Present | Encoded::Absent => settings.pack(&payload, &[], encoded == Encoded::Absent),
            };
            if packed.content == Content::Unstorable {
                let model = keyspace.model;
                let bytes = payload.len();
                tracing::warn!(model, bytes, "a value is too large or unfit to store, and is not cached");
                meter.count(Count::Unstorable, model, 1);
            }
            let ttl = jitter(keyspace.ttl.unwrap_or(settings.ttl), TTL_JITTER);
            let count = u16::try_from(packed.chunks.len()).unwrap_or(u16::MAX);
            let chunks = (count > 0).then_some(ChunkList { version: lease.version, count });
            for (number, chunk) in packed.chunks.into_iter().enumerate() {
                let key = chunk_key(&lookup.key, lease.version, number);
                commands.push(Command::put(key, chunk, ttl, When::Always));
            }
            let envelope = Envelope {
                version: lease.version,
                content: packed.content,
                digest: lease.digest,
                schema_hash: want.schema_hash(),
                written: self.shared.clock.wall(),
                spelling: &lookup.spelling,
                body: &packed.body,
            };
            let sealed = envelope.seal();
            if encoded == Encoded::Absent && !keyspace.cache_absence {
                commands.extend([hand_off(&lookup.key, &lease, sealed), give_up(lease)]);
            } else {
                let when = When::unchanged(&lease.item);
                commands.extend(chunks.map(|_| Command::get(ChunkList::key(&want))));
                commands.push(Command::put(lease.slot.clone(), sealed.clone(), ttl, when));
                sent.push(Sent { want, lease, sealed, fill: commands.len() - 1, ttl, chunks });
            }
        }
        let responses = self.shared.router.exchange(io_mode, &commands).await;
        commands.clear();
        for Sent { want, lease, sealed, fill, ttl, chunks } in sent {
            let main = &want.lookup.key;
            match responses[fill] {
                Response::Done => {
                    meter.count(Count::Fill, want.keyspace.model, 1);
                    if let Some(chunks) = chunks {
                        commands.push(chunks.note(&want, ttl));
                        commands.extend(ChunkList::parse(&responses[fill - 1]).iter().flat_map(|old| old.delete(main)));
                    }
                }
                Response::Refused => {
                    meter.count(Count::RefusedFill, want.keyspace.model, 1);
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
            self.shared.router.exchange(io_mode, &commands).await;
        }
    }
}

fn hand_off(main: &Key, lease: &HeldLease, sealed: Bytes) -> Command {
    Command::put(handoff_key(main, lease.version), sealed, HANDOFF_TTL, When::Always)
}

fn give_up(lease: HeldLease) -> Command {
    Command::delete_unchanged(lease.slot, lease.item)
}
