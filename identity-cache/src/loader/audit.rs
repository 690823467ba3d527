use std::time::Duration;

use super::buffer::{KeyspaceLoader, ResultBuffer, TypedBuffer};
use crate::cache::confirmed;
use crate::connection::sealed::Replies;
use crate::connection::{DynSource, Reply, Source, Via};
use crate::database::{Backend, CHUNK};
use crate::entry::{Destination, Encoded, EntryRead, Keyspace, Lookup, Mode, StoredHead, ValueLoader};
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::model::Model;

/// Compares a model's cached entries with the database: rows, indexes, attributes and absences.
///
/// It lists the store's keys, so run it now and then and not for each request. An entry that differs
/// is looked at again after a pause, and is called stale only if no expiry has come for it.
///
/// ```
/// # include!("../doctest_setup.rs");
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// Product::fetch(&mut conn, 1)?;
/// diesel::update(products::table).set(products::title.eq("Unannounced")).execute(&mut conn)?;
///
/// let audit = identity_cache::Audit::<Product>::new().settle(std::time::Duration::ZERO).repair(true);
/// assert_eq!(audit.run(&mut conn)?.stale.len(), 1);
/// assert_eq!(Product::fetch(&mut conn, 1)?.title, "Unannounced");
/// # Ok(()) }
/// ```
#[must_use = "nothing happens until `run` is called"]
pub struct Audit<M> {
    options: Options,
    model: std::marker::PhantomData<fn() -> M>,
}

/// The settings of an audit.
#[derive(Debug, Clone, Copy)]
struct Options {
    sample: usize,
    repair: bool,
    settle: Duration,
}

/// What an [`Audit`] found.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AuditReport {
    /// How many entries were compared.
    pub checked: usize,
    /// The keys of those that were stale. They hold folded column values.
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

impl<M: Model> Audit<M> {
    /// Checks every entry, pauses a second before it accuses any, and repairs none.
    pub fn new() -> Self {
        let options = Options { sample: usize::MAX, repair: false, settle: Duration::from_secs(1) };
        Self { options, model: std::marker::PhantomData }
    }

    /// Checks at most this many entries of each kind, drawn at random.
    pub fn sample(mut self, entries: usize) -> Self {
        self.options.sample = entries;
        self
    }

    /// Whether to expire the stale entries.
    pub fn repair(mut self, repair: bool) -> Self {
        self.options.repair = repair;
        self
    }

    /// How long an expiry may take to arrive. Make it longer than the relay's interval.
    pub fn settle(mut self, pause: Duration) -> Self {
        self.options.settle = pause;
        self
    }

    /// Runs it, through a source that reads the primary and is in no transaction.
    pub fn run<'a, S: Source>(&self, source: Via<'a, S>) -> Reply<'a, S, AuditReport>
    where
        M: Audited<S::Backend>,
    {
        S::Front::reply(audit(source.as_dyn(), M::auditors(), self.options))
    }
}

impl<M: Model> Default for Audit<M> {
    fn default() -> Self {
        Self::new()
    }
}

impl<M> Clone for Audit<M> {
    fn clone(&self) -> Self {
        Self { options: self.options, model: self.model }
    }
}

impl<M> std::fmt::Debug for Audit<M> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Audit").field(&self.options).finish()
    }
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

async fn audit<DB: Backend>(
    source: &dyn DynSource<DB>,
    auditors: Vec<Auditor<DB>>,
    options: Options,
) -> Result<AuditReport> {
    let entries = &source.cache().0.entries;
    let io_mode = source.io_mode();
    if source.cache().0.replica {
        return Err(Error::Invalid("an audit needs the primary: a replica may itself be behind".into()));
    }
    let mut report = AuditReport::default();
    let mut suspects = Vec::new();
    for Auditor { keyspace, buffer } in &auditors {
        let mut differing = Vec::new();
        let mut seen = Vec::new();
        let scope = source.checkout().await?.connection().session.scope(keyspace);
        for chunk in entries.stored(io_mode, keyspace, scope, options.sample).await?.chunks(CHUNK) {
            let mut buffer = buffer();
            let mut lookups = Vec::new();
            let mut values = Vec::new();
            let mut positions = Vec::new();
            for lookup in chunk {
                lookups.push(entries.locator(keyspace).lookup(lookup.clone(), scope));
                values.push(lookup.as_slice());
                positions.push(buffer.add());
            }
            let stored = inspect(source, keyspace, &lookups).await?;
            buffer.load(&mut source.checkout().await?.connection(), &positions, &values).await?;
            for (position, (lookup, stored)) in lookups.into_iter().zip(stored).enumerate() {
                let Some((payload, _)) = &stored else { continue };
                report.checked += 1;
                let is_fresh = match payload {
                    Payload::Whole(payload) => buffer.agrees_with(position, payload),
                    Payload::Head(head) => buffer.head(position) == *head,
                };
                if !is_fresh {
                    differing.push(lookup);
                    seen.push(stored);
                }
            }
        }
        suspects.extend((!differing.is_empty()).then_some((*keyspace, differing, seen)));
    }
    if !suspects.is_empty() {
        io_mode.sleep(options.settle).await;
    }
    let mut stale = Vec::new();
    for (keyspace, lookups, before) in suspects {
        for ((lookup, now), before) in lookups.iter().zip(inspect(source, keyspace, &lookups).await?).zip(before) {
            stale.extend((now == before).then(|| lookup.key.clone()));
        }
    }
    report.stale = stale.iter().map(|key| key.text.to_string()).collect();
    if options.repair {
        confirmed(entries.expire_keys(io_mode, stale).await)?;
    }
    Ok(report)
}

/// Reads as a fetch would, so an entry that no fetch would use is not held against the cache.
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
    source.cache().0.entries.read(source.io_mode(), &reads, &mut stored).await?;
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
