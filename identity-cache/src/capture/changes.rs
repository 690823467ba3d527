//! Changed rows, gathered until their transaction has committed.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use crate::database::{Backend, SqlExecutor, rows_where};
use crate::dialect::RowLock;
use crate::entry::Invalidation;
use crate::error::cause;
use crate::expiry_plan::{ExpiryPlan, Hop, Target};
use crate::key::{Kind, TableName, Value, Values, same_text};

/// A key with more blobs than this that read as text has too many spellings to list.
const MOST_TEXT_BLOBS: usize = 4;

/// For one target of an expiry plan, the changed rows' values from which its entries are found: the entries' own keys,
/// or the keys with which the search for ancestors starts.
#[derive(Debug, Clone)]
enum Starts {
    At(HashSet<Values>),
    /// The changed rows are not known, so the whole keyspace is expired.
    Anywhere,
}

/// The tables in which a session can be trusted to find ancestors.
#[derive(Clone, Copy)]
pub(crate) enum VisibleTables<'a> {
    /// All tables but these, in which a row that is not found may exist and be hidden by row-level security.
    AllBut(&'a BTreeSet<TableName>),
    /// The session must not query, or would not see what is committed.
    None,
}

impl VisibleTables<'_> {
    fn includes(self, table: &TableName) -> bool {
        matches!(self, Self::AllBut(hidden) if !hidden.contains(table))
    }
}

/// Changed rows, gathered by table, that are still to be turned into invalidations.
#[derive(Debug, Clone, Default)]
pub(crate) struct Changes(Vec<(Arc<ExpiryPlan>, Vec<Starts>)>);

impl Changes {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn starts(&mut self, plan: &Arc<ExpiryPlan>) -> &mut [Starts] {
        let at = self.0.iter().position(|(known, _)| Arc::ptr_eq(known, plan)).unwrap_or_else(|| {
            self.0.push((plan.clone(), vec![Starts::At(HashSet::new()); plan.targets.len()]));
            self.0.len() - 1
        });
        &mut self.0[at].1
    }

    /// Adds a changed row, given as its values of the plan's columns before and after the write. If only one side is
    /// given, the key columns are enough.
    pub(crate) fn row(&mut self, plan: &Arc<ExpiryPlan>, old: Option<&[Value]>, new: Option<&[Value]>) {
        self.partly_known(plan, old, new, |_| true);
    }

    /// As [`row`](Self::row), when only some columns are `known`. A target that needs an unknown column has its whole
    /// keyspace expired.
    pub(crate) fn partly_known(
        &mut self,
        plan: &Arc<ExpiryPlan>,
        old: Option<&[Value]>,
        new: Option<&[Value]>,
        known: impl Fn(usize) -> bool,
    ) {
        for ((target, places), starts) in plan.targets.iter().zip(&plan.places).zip(self.starts(plan)) {
            if let (Some(old), Some(new), Some(watch)) = (old, new, &places.watch)
                && watch.iter().all(|at| old.get(*at) == new.get(*at))
            {
                continue;
            }
            if !places.from.iter().all(|at| known(*at)) {
                *starts = Starts::Anywhere;
            }
            let Starts::At(starts) = starts else { continue };
            for row in old.into_iter().chain(new) {
                let owner = places.only.filter(|at| known(*at)).and_then(|at| row.get(at)).zip(target.only.as_ref());
                let start: Values = places.from.iter().filter_map(|at| row.get(*at).cloned()).collect();
                let points_nowhere = target.refers && start.iter().any(Value::is_null);
                if !points_nowhere && owner.is_none_or(|(held, (_, name))| same_text(held, name)) {
                    starts.insert(start);
                }
            }
        }
    }

    /// Any row of the table may have changed.
    pub(crate) fn table(&mut self, plan: &Arc<ExpiryPlan>) {
        self.starts(plan).fill(Starts::Anywhere);
    }

    /// Discards the rows gathered for the tables that `distrusted` selects, and expires those tables whole.
    pub(crate) fn widen(&mut self, distrusted: impl Fn(&TableName) -> bool) {
        self.0
            .iter_mut()
            .filter(|(plan, _)| distrusted(&plan.table))
            .for_each(|(_, starts)| starts.fill(Starts::Anywhere));
    }

    /// Whether [`resolve`](Self::resolve) has ancestors to query for.
    pub(crate) fn needs_queries(&self) -> bool {
        let mut ways = self.0.iter().flat_map(|(plan, starts)| plan.targets.iter().zip(starts));
        ways.any(|(target, starts)| {
            !target.hops.is_empty() && matches!(starts, Starts::At(starts) if !starts.is_empty())
        })
    }

    pub(crate) fn absorb(&mut self, other: Self) {
        if self.is_empty() {
            *self = other;
            return;
        }
        for (plan, theirs) in other.0 {
            for pair in self.starts(&plan).iter_mut().zip(theirs) {
                match pair {
                    (Starts::At(ours), Starts::At(theirs)) => ours.extend(theirs),
                    (ours, _) => *ours = Starts::Anywhere,
                }
            }
        }
    }

    /// Returns the entries to expire. Call it after the commit: until then, another transaction can move an
    /// intermediate row to a different ancestor, which would be missed. If the path to a target's ancestors goes
    /// through a table that is not `visible`, the target's whole keyspace is expired.
    pub(crate) async fn resolve<DB: Backend>(
        &self,
        executor: &mut dyn SqlExecutor<DB>,
        visible: VisibleTables<'_>,
    ) -> Vec<Invalidation> {
        let mut invalidations = Vec::new();
        let mut walk = Walk { executor, taken: Vec::new() };
        for (plan, starts) in &self.0 {
            for (target, starts) in plan.targets.iter().zip(starts) {
                let ends = match starts {
                    Starts::At(starts) if starts.is_empty() => continue,
                    Starts::At(_) if !target.hops.iter().all(|hop| visible.includes(&hop.table)) => None,
                    Starts::At(starts) => walk.ends(target, starts).await,
                    // A keyspace with no key columns has one entry, and deleting that is cheaper than replacing the
                    // keyspace's generation on every shard.
                    Starts::Anywhere if target.keyspace.columns.is_empty() => Some(vec![Values::new()]),
                    Starts::Anywhere => None,
                };
                // A row's own entry is looked up by its primary key as it is, and never through a function.
                let may_be_lowered = DB::DIALECT.lowers_blobs_as_text() && target.keyspace.kind != Kind::Row;
                let ends = if may_be_lowered { ends.and_then(with_blobs_as_text) } else { ends };
                let keyspace = target.keyspace.clone();
                invalidations.push(match ends {
                    Some(ends) => Invalidation::Lookups(keyspace, ends),
                    None => Invalidation::Keyspace(keyspace),
                });
            }
        }
        invalidations
    }
}

/// Adds to `keys` each spelling of them in which blobs are read as text, since a lookup by `lower(column)` finds such a
/// row under that text. `None` if there are too many.
fn with_blobs_as_text(mut keys: Vec<Values>) -> Option<Vec<Values>> {
    let as_text = |value: &Value| match value {
        Value::Bytes(bytes) => str::from_utf8(bytes).ok().map(|text| Value::LooseText(text.into())),
        _ => None,
    };
    let mut further = Vec::new();
    for key in &keys {
        let texts = Vec::from_iter(key.iter().enumerate().filter_map(|(at, value)| Some((at, as_text(value)?))));
        if texts.len() > MOST_TEXT_BLOBS {
            return None;
        }
        // Each bit of `choice` says whether one of the blobs is read as text.
        for choice in 1..1_usize << texts.len() {
            let mut spelling = key.clone();
            for (_, (at, text)) in texts.iter().enumerate().filter(|(bit, _)| choice >> bit & 1 == 1) {
                spelling[*at] = text.clone();
            }
            further.push(spelling);
        }
    }
    keys.append(&mut further);
    Some(keys)
}

/// The search for the ancestors of changed rows. It remembers each query's result, so that no query runs twice.
struct Walk<'a, DB> {
    executor: &'a mut dyn SqlExecutor<DB>,
    /// The hops made so far, with what went in and came out: targets often share their first steps.
    taken: Vec<(Hop, HashSet<Values>, HashSet<Values>)>,
}

impl<DB: Backend> Walk<'_, DB> {
    async fn ends(&mut self, target: &Target, starts: &HashSet<Values>) -> Option<Vec<Values>> {
        let mut held = starts.clone();
        for hop in &target.hops {
            if let Some((.., found)) = self.taken.iter().find(|(made, from, _)| made == hop && *from == held) {
                held = found.clone();
                continue;
            }
            let mut wanted = Vec::with_capacity(held.len());
            for values in &held {
                wanted.push(values.as_slice());
            }
            let rows = rows_where(self.executor, &hop.table, &hop.take, &hop.by, &wanted, RowLock::None).await;
            let warn = |error: &_| {
                tracing::warn!(table = %hop.table, cause = cause(error), "ancestors could not be read, so all of their kind expire");
            };
            let rows = rows.inspect_err(warn).ok()?;
            let found: HashSet<Values> = rows.into_iter().filter(|row| !row.iter().any(Value::is_null)).collect();
            self.taken.push((hop.clone(), held, found.clone()));
            held = found;
        }
        Some(held.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_blob_that_is_text_doubles_the_spellings_of_its_key_up_to_a_limit() {
        let spellings = |blobs: &[&[u8]]| {
            let key = blobs.iter().map(|blob| Value::Bytes(blob.to_vec())).collect();
            with_blobs_as_text(vec![key]).map(|all| HashSet::<Values>::from_iter(all).len())
        };
        assert_eq!(spellings(&[b"\xff"]), Some(1));
        assert_eq!(spellings(&[b"a", b"\xff", b"b"]), Some(4));
        assert_eq!(spellings(&[&b"a"[..]; MOST_TEXT_BLOBS + 1]), None);
    }
}
