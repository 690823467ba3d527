//! The audit as users call it. `loader/audit.rs` does the comparing.

use std::time::Duration;

use crate::database::Backend;
use crate::error::Result;
use crate::front::Replies;
use crate::loader::{AuditOptions, AuditReport, Audited, Auditor, Comparison, DynSource, Reply, Source, Via};
use crate::model::{Description, Model};

/// Compares a model's cached entries with the database: rows, indexes, attributes and absences, and the
/// queries on its table that this process has lately loaded.
///
/// It lists the store's keys, so run it now and then and not for each request. An entry that differs
/// is looked at again after a pause, and is called stale only if no expiry has come for it.
///
/// ```
/// # use identity_cache_doc_models::*;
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
///
/// It lists keys with `SCAN` or `lru_crawler metadump`. A sample is drawn at random for each kind of entry: the rows, each
/// index and each cached attribute.
#[must_use = "nothing happens until `run` is called"]
pub struct Audit<M> {
    options: AuditOptions,
    model: std::marker::PhantomData<fn() -> M>,
}

impl<M: Model> Audit<M> {
    /// An audit that checks every entry, waits a second before it reports any as stale, and repairs none.
    pub fn new() -> Self {
        let options = AuditOptions { sample: usize::MAX, repair: false, settle: Duration::from_secs(1) };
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
        S::Front::reply(audit(source.as_dyn(), M::description(), M::auditors(), self.options))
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

async fn audit<DB: Backend>(
    source: &dyn DynSource<DB>,
    _model: &'static Description,
    auditors: Vec<Auditor<DB>>,
    options: AuditOptions,
) -> Result<AuditReport> {
    let mut comparison = Comparison::new(source, options)?;
    for auditor in &auditors {
        comparison.add_stored(auditor).await?;
    }
    #[cfg(feature = "queries")]
    crate::query::audit_recent(source, &_model.schema().table, options.sample, &mut comparison).await?;
    comparison.finish().await
}
