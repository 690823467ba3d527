//! Whether a statement may use the cache through one source, at this moment.

use std::sync::Arc;

use super::marks::Bound;
use super::refusal::Refusal;
use super::shape::{Shape, shape_of};
use super::statement::Statement;
use crate::cache::Cache;
use crate::database::Backend;
use crate::inspect::{CacheUse, Permit};
use crate::loader::DynSource;
use crate::local::Tier;
use crate::stats::Meter;
use crate::tally::Answered;

/// How many bytes of a statement are quoted.
const QUOTED_IN_WARNINGS: usize = 160;
const QUOTED_IN_STATS: usize = 4000;

/// A statement that may use the cache.
pub(super) struct Admitted {
    pub(super) shape: Arc<Shape>,
    pub(super) bound: Bound,
    pub(super) permit: Permit,
}

pub(super) fn admit<DB: Backend>(statement: &Statement<DB>, source: &dyn DynSource<DB>) -> Result<Admitted, Refusal> {
    let cache = source.cache();
    let state = source.state().ok_or(Refusal::Session)?;
    let shape = shape_of::<DB>(&statement.text, &*state.query_catalog().ok_or(Refusal::Session)?)?;
    if let Some(refusal) = shape.needs_age.as_ref().filter(|_| statement.text.max_age.is_none()) {
        return Err(refusal.clone());
    }
    let permit = source.permit(shape.keyspace);
    if permit.cache_use == CacheUse::Bypass {
        return Err(match (cache.reads_enabled(), state.is_uncached(shape.keyspace)) {
            (false, _) => Refusal::ReadsDisabled,
            (true, true) => Refusal::UncachedTable,
            (true, false) => Refusal::Session,
        });
    }
    if !cache.entries().may_store(shape.keyspace) && tier_of(&shape, cache).is_none() {
        return Err(Refusal::Secret);
    }
    shape.undeclared_secrets.iter().for_each(|warning| cache.warnings().once(warning.clone()));
    Ok(Admitted { bound: Bound::of(statement, source.io_mode())?, shape, permit })
}

pub(super) fn tier_of<'c>(shape: &Shape, cache: &'c Cache) -> Option<&'c Tier> {
    cache.tiers().of_query(shape.tables.iter().map(|table| &table.name))
}

/// Counts a statement that went to the database because of `refusal`, and logs a warning once if the refusal calls for
/// one.
pub(super) fn report<DB: Backend>(refusal: &Refusal, statement: &Statement<DB>, cache: &Cache) {
    let kind = refusal.kind();
    Meter::count_refusal(kind.label());
    count(Answered::Bypass(kind), statement, cache);
    if refusal.needs_warning() {
        let excerpt = statement.text.excerpt(DB::DIALECT, QUOTED_IN_WARNINGS);
        cache.warnings().once(format!("a query is read from the database ({kind}), because {refusal}: {excerpt}"));
    }
}

pub(super) fn count<DB: Backend>(answered: Answered, statement: &Statement<DB>, cache: &Cache) {
    let text = &statement.text;
    cache.tally().count(text.hash, &|| text.excerpt(DB::DIALECT, QUOTED_IN_STATS), answered);
}
