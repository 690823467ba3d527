//! Writing loaded values in place of their leases.

use std::time::Duration;

use bytes::Bytes;
use uuid::Uuid;

use super::state::State;
use super::{CommandPurpose, ReadMachine};
use crate::clock::jitter;
use crate::entry::entry_read::{Encoded, EntryRead, ValueLoader};
use crate::entry::envelope::{Content, Envelope};
use crate::entry::lease::HeldLease;
use crate::entry::payload::{ChunkList, HEAD_ABOVE, Packed};
use crate::entry::{Settings, TTL_JITTER, chunk_note};
use crate::key::Kind;
use crate::stats::{Count, Meter, Sample};
use crate::store::{Command, Key, Response, When};

const HANDOFF_TTL: Duration = Duration::from_secs(5);

/// The key of a hand-off: a value that could not stay under its own key, left for the readers that waited on the
/// lease with this version.
pub(super) fn handoff_key(main: &Key, version: Uuid) -> Key {
    main.suffixed(format_args!("{}", version.simple()))
}

/// A fill whose response is awaited.
pub(super) struct SentFill<'a> {
    read: EntryRead<'a>,
    lease: HeldLease,
    sealed: Bytes,
    /// The position of the fill among the commands.
    command: usize,
    ttl: Duration,
    /// The value's chunks, if it is split. The command just before the fill then reads the note that lists the previous
    /// value's chunks.
    chunks: Option<ChunkList>,
}

impl<'a> ReadMachine<'a> {
    /// To be called when `loader` has loaded the misses of a [`Step::Load`](super::Step::Load).
    pub(in crate::entry) fn handle_loaded(&mut self, loader: &dyn ValueLoader) {
        let shared = &self.entries.shared;
        let commands = &mut self.commands;
        let mut fills = Vec::new();
        let mut payload = Vec::with_capacity(512);
        for entry in self.tracked.iter_mut().filter(|entry| matches!(entry.state, State::LoadAndFill(_))) {
            let State::LoadAndFill(lease) = std::mem::replace(&mut entry.state, State::Done) else { continue };
            let read = entry.read;
            let main = &read.lookup.key;
            let packed = pack(&read, loader, &mut payload, &shared.settings, &shared.meter);
            let ttl = jitter(self.entries.ttl(read.keyspace), TTL_JITTER);
            let chunks = ChunkList::new(lease.version, packed.chunks.len());
            for (key, chunk) in chunks.iter().flat_map(|chunks| chunks.keys(main)).zip(packed.chunks) {
                commands.push(Command::put(key, chunk, ttl, When::Always));
            }
            let envelope = Envelope {
                version: lease.version,
                content: packed.content,
                digest: lease.digest,
                schema_hash: read.schema_hash(),
                written: shared.clock.wall(),
                spelling: &read.lookup.spelling,
                body: &packed.body,
            };
            let sealed = envelope.seal();
            if matches!(packed.content, Content::Value { absent: true, .. }) && !read.keyspace.cache_absence {
                commands.extend([hand_off(main, &lease, sealed), release(*lease)]);
                continue;
            }
            commands.extend(chunks.map(|_| chunk_note::get(&read)));
            commands.push(Command::put(lease.key.clone(), sealed.clone(), ttl, When::unchanged(&lease.item)));
            fills.push(SentFill { read, lease: *lease, sealed, command: commands.len() - 1, ttl, chunks });
        }
        self.purpose = CommandPurpose::Fill(fills);
    }

    /// Prepares the commands that the outcome of each fill calls for. A plain value that was stored needs none.
    pub(super) fn handle_fills(&mut self, fills: Vec<SentFill<'a>>, responses: &[Response]) {
        let meter = &self.entries.shared.meter;
        let commands = &mut self.commands;
        for SentFill { read, lease, sealed, command, ttl, chunks } in fills {
            let main = &read.lookup.key;
            let delete = |chunks: ChunkList| chunks.keys(main).map(Command::delete);
            match responses[command] {
                Response::Done => {
                    meter.count(Count::Fill, read.keyspace.model, 1);
                    if let Some(chunks) = chunks {
                        commands.push(chunk_note::put(&read, chunks, ttl));
                        commands.extend(chunk_note::parse(&responses[command - 1]).into_iter().flat_map(delete));
                    }
                }
                Response::Refused => {
                    meter.count(Count::RefusedFill, read.keyspace.model, 1);
                    match chunks {
                        // A hand-off would keep the chunks, and nothing would free them later.
                        Some(chunks) => commands.extend(delete(chunks)),
                        None => commands.push(hand_off(main, &lease, sealed)),
                    }
                }
                _ => {
                    commands.extend(chunks.into_iter().flat_map(delete));
                    commands.push(release(lease));
                }
            }
        }
    }
}

/// Encodes a loaded value into `payload`, and compresses or splits it if it is large.
fn pack<'p>(
    read: &EntryRead<'_>,
    loader: &dyn ValueLoader,
    payload: &'p mut Vec<u8>,
    settings: &Settings,
    meter: &Meter,
) -> Packed<'p> {
    let model = read.keyspace.model;
    payload.clear();
    let encoded = loader.encode(read.destination, payload);
    let bytes = payload.len();
    Meter::sample(Sample::ValueBytes(bytes), model);
    let packed = match encoded {
        Encoded::Unfit => Packed::UNSTORABLE,
        Encoded::Head => settings.pack(&[], payload, false),
        Encoded::Present if bytes > HEAD_ABOVE => settings.pack(payload, &loader.head(read.destination), false),
        Encoded::Present | Encoded::Absent => settings.pack(payload, &[], encoded == Encoded::Absent),
    };
    if packed.content == Content::Unstorable {
        // For a query, `query/plan.rs` logs a warning with a more exact reason.
        if read.keyspace.name.kind != Kind::Query {
            tracing::warn!(model, bytes, "a value is too large or unfit to store, and is not cached");
        }
        meter.count(Count::Unstorable, model, 1);
    }
    packed
}

fn hand_off(main: &Key, lease: &HeldLease, sealed: Bytes) -> Command {
    Command::put(handoff_key(main, lease.version), sealed, HANDOFF_TTL, When::Always)
}

fn release(lease: HeldLease) -> Command {
    Command::delete_unchanged(lease.key, lease.item)
}
