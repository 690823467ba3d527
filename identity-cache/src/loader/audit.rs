//! Comparing stored entries with the database.

use std::time::Duration;

use super::DynSource;
use super::buffer::{KeyspaceLoader, ResultBuffer, TypedBuffer};
use crate::cache::confirmed;
use crate::database::{Backend, CHUNK};
use crate::entry::{Destination, Encoded, EntryRead, Keyspace, Lookup, Mode, StoredHead, ValueLoader};
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::model::Model;

/// The settings of an audit.
#[derive(Debug, Clone, Copy)]
pub(crate) struct AuditOptions {
    pub(crate) sample: usize,
    pub(crate) repair: bool,
    pub(crate) settle: Duration,
}

/// What an [`Audit`](crate::Audit) found.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AuditReport {
    /// How many entries were compared.
    pub checked: usize,
    /// The keys of the stale entries. They contain normalized column values.
    pub stale: Vec<String>,
}

/// Can load the entries of one keyspace.
#[doc(hidden)]
pub struct Auditor<DB> {
    keyspace: &'static Keyspace,
    buffer: Box<dyn Fn() -> Box<dyn ResultBuffer<DB>> + Send + Sync>,
}

impl<DB: Backend> Auditor<DB> {
    pub(super) fn of<L: KeyspaceLoader<DB>>(loader: L) -> Self {
        Self { keyspace: loader.keyspace(), buffer: Box::new(move || Box::new(TypedBuffer::new(loader, Vec::new()))) }
    }
}

/// A model that can be audited on the database `DB`. The derive implements it.
pub trait Audited<DB>: Model {
    #[doc(hidden)]
    fn auditors() -> Vec<Auditor<DB>>;
}

/// What an entry holds, and when that was stored.
type Stored = Option<(Payload, u64)>;

/// A value in its stored form, for the audit to compare.
#[derive(Clone, PartialEq)]
enum Payload {
    Whole(Vec<u8>),
    /// The head of a long list, without the rest.
    Head(Vec<u8>),
}

/// An entry that differed from the database, with what it held then.
struct Suspect {
    keyspace: &'static Keyspace,
    lookup: Lookup,
    stored: Stored,
}

/// An audit that is under way.
pub(crate) struct Comparison<'a, DB> {
    source: &'a dyn DynSource<DB>,
    options: AuditOptions,
    checked: usize,
    suspects: Vec<Suspect>,
}

impl<'a, DB: Backend> Comparison<'a, DB> {
    pub(crate) fn new(source: &'a dyn DynSource<DB>, options: AuditOptions) -> Result<Self> {
        if source.cache().is_for_replica() {
            return Err(Error::Invalid("an audit needs the primary: a replica may itself be behind".into()));
        }
        Ok(Self { source, options, checked: 0, suspects: Vec::new() })
    }

    /// Compares the entries that the store lists in one keyspace.
    pub(crate) async fn add_stored(&mut self, auditor: &Auditor<DB>) -> Result<()> {
        let Auditor { keyspace, buffer } = auditor;
        let entries = self.source.cache().entries();
        let scope = self.source.checkout().await?.connection().session.scope(keyspace);
        for chunk in entries.stored(self.source.io_mode(), keyspace, scope, self.options.sample).await?.chunks(CHUNK) {
            let lookups = chunk.iter().map(|values| entries.locator(keyspace).lookup(values.clone(), scope)).collect();
            self.add(keyspace, lookups, &mut *buffer()).await?;
        }
        Ok(())
    }

    /// Compares those of `lookups` that are stored with what `buffer` loads for them.
    pub(crate) async fn add(
        &mut self,
        keyspace: &'static Keyspace,
        lookups: Vec<Lookup>,
        buffer: &mut dyn ResultBuffer<DB>,
    ) -> Result<()> {
        let stored = inspect(self.source, keyspace, &lookups).await?;
        if stored.iter().all(Option::is_none) {
            return Ok(());
        }
        let values: Vec<_> = lookups.iter().map(|lookup| lookup.values.as_slice()).collect();
        let positions: Vec<_> = lookups.iter().map(|_| buffer.add()).collect();
        buffer.load(&mut self.source.checkout().await?.connection(), &positions, &values).await?;
        for (position, (lookup, stored)) in lookups.into_iter().zip(stored).enumerate() {
            let is_fresh = match &stored {
                None => continue,
                Some((Payload::Whole(payload), _)) => buffer.agrees_with(position, payload),
                Some((Payload::Head(head), _)) => buffer.head(position) == *head,
            };
            self.checked += 1;
            self.suspects.extend((!is_fresh).then_some(Suspect { keyspace, lookup, stored }));
        }
        Ok(())
    }

    /// Waits for expiries that may be on their way, and then reports as stale each suspect whose entry is still
    /// unchanged.
    pub(crate) async fn finish(self) -> Result<AuditReport> {
        let io_mode = self.source.io_mode();
        if !self.suspects.is_empty() {
            io_mode.sleep(self.options.settle).await;
        }
        let mut stale = Vec::new();
        for suspects in self.suspects.chunk_by(|one, next| std::ptr::eq(one.keyspace, next.keyspace)) {
            let lookups: Vec<_> = suspects.iter().map(|suspect| suspect.lookup.clone()).collect();
            for (suspect, now) in suspects.iter().zip(inspect(self.source, suspects[0].keyspace, &lookups).await?) {
                stale.extend((now == suspect.stored).then(|| suspect.lookup.key.clone()));
            }
        }
        let report =
            AuditReport { checked: self.checked, stale: stale.iter().map(|key| key.text.to_string()).collect() };
        if self.options.repair {
            confirmed(self.source.cache().entries().expire_keys(io_mode, stale).await)?;
        }
        Ok(report)
    }
}

/// Reads what the store holds for `lookups`. Entries are validated as in a fetch, so one that no fetch would use is not
/// reported as stale.
async fn inspect<DB: Backend>(
    source: &dyn DynSource<DB>,
    keyspace: &Keyspace,
    lookups: &[Lookup],
) -> Result<Vec<Stored>> {
    let mut reads = Vec::new();
    for (position, lookup) in lookups.iter().enumerate() {
        reads.push(EntryRead { keyspace, lookup, mode: Mode::Inspect, destination: Destination::at(position) });
    }
    let mut stored = Payloads(vec![None; lookups.len()]);
    source.cache().entries().read(source.io_mode(), &reads, &mut stored).await?;
    Ok(stored.0)
}

/// What the store holds for the keys that an audit has sampled.
struct Payloads(Vec<Stored>);

impl ValueLoader for Payloads {
    fn accept(&mut self, destination: Destination, payload: &[u8], written: u64) -> bool {
        self.0[destination.position] = Some((Payload::Whole(payload.into()), written));
        true
    }

    fn accept_head(&mut self, destination: Destination, head: StoredHead<'_>, written: u64) -> bool {
        self.0[destination.position] = head.is_alone.then(|| (Payload::Head(head.bytes.into()), written));
        head.is_alone
    }

    fn load<'a>(&'a mut self, _: &'a [EntryRead<'_>]) -> BoxFuture<'a, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    fn encode(&self, _: Destination, _: &mut Vec<u8>) -> Encoded {
        Encoded::Unfit
    }
}
