//! A page that lies beyond the head of its list, read from the database.

use super::buffer::ResultBuffer;
use super::drive::{Context, Rounds};
use super::request::{FetchPlan, Request};
use super::round::{Job, Jobs};
use super::rows::{Extent, load_records};
use crate::database::{Backend, Selection, SqlExecutor, Start, Window};
use crate::entry::{Encoded, Lookup, Scope};
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::key::{Value, Values};
use crate::model::{Cached, Load, Model, Schema};

/// Where a deep page begins.
pub(super) enum DeepStart {
    Known(Start),
    /// After the row with this primary key, whose place in the order is yet to be read.
    AfterId(Values),
}

/// The records of `M` on one page of the list that `selection` gives for `lookup`.
pub(super) fn deep_page<DB: Backend, M: Load<DB>>(
    selection: &'static Selection,
    lookup: Values,
    start: DeepStart,
    limit: usize,
) -> Request<DB, Vec<Cached<M>>> {
    let query = PageQuery::<M> { selection, start: Some(start), limit, records: Vec::new() };
    Request(Box::new(DeepPage { unasked: Some(lookup), lookups: Vec::new(), query }))
}

/// One round, with one job that goes straight to the database.
struct DeepPage<M: Model> {
    unasked: Option<Values>,
    lookups: Vec<(usize, Lookup)>,
    query: PageQuery<M>,
}

/// The query for a page that lies beyond the cached head of its list.
struct PageQuery<M: Model> {
    selection: &'static Selection,
    start: Option<DeepStart>,
    limit: usize,
    records: Vec<Cached<M>>,
}

impl<DB: Backend, M: Load<DB>> Rounds<DB> for DeepPage<M> {
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool> {
        let mut locator = context.cache.entries().locator(&M::description().schema().rows.keyspace);
        self.lookups = Vec::from_iter(self.unasked.take().map(|values| (0, locator.lookup(values, Scope::NONE))));
        Ok(!self.lookups.is_empty())
    }

    fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>) {
        let keyspace = &M::description().schema().rows.keyspace;
        jobs.push(Job {
            keyspace,
            mode: None,
            fills_tier: false,
            needs_own_query: true,
            lookups: &self.lookups,
            buffer: &mut self.query,
        });
    }
}

impl<DB: Backend, M: Load<DB>> FetchPlan<DB, Vec<Cached<M>>> for DeepPage<M> {
    fn finish(&mut self) -> Result<Vec<Cached<M>>> {
        Ok(std::mem::take(&mut self.query.records))
    }
}

impl<M: Model> PageQuery<M> {
    async fn load_from<DB: Backend>(
        &mut self,
        executor: &mut dyn SqlExecutor<DB>,
        lookups: &[&[Value]],
        start: Start,
    ) -> Result<()>
    where
        M: Load<DB>,
    {
        let window = Window { start, limit: self.limit };
        let mut keep = |_, record| self.records.push(record);
        Ok(load_records::<DB, M>(executor, self.selection, lookups, Extent::Within(&window), &mut keep).await?)
    }
}

/// A deep page is never stored, so it only loads.
impl<DB: Backend, M: Load<DB>> ResultBuffer<DB> for PageQuery<M> {
    fn schema(&self) -> Option<&'static Schema> {
        Some(M::description().schema())
    }

    fn add(&mut self) -> usize {
        0
    }

    fn accept(&mut self, _: usize, _: &[u8], _: Option<u64>) -> bool {
        false
    }

    fn encode(&self, _: usize, _: &mut Vec<u8>) -> Encoded {
        Encoded::Unfit
    }

    fn accept_head(&mut self, _: usize, _: &[u8]) -> bool {
        false
    }

    fn head(&self, _: usize) -> Vec<u8> {
        Vec::new()
    }

    fn agrees_with(&self, _: usize, _: &[u8]) -> bool {
        false
    }

    fn load<'a>(
        &'a mut self,
        executor: &'a mut dyn SqlExecutor<DB>,
        _: &'a [usize],
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let start = match (self.start.take(), lookups) {
                (Some(DeepStart::Known(start)), _) => start,
                (Some(DeepStart::AfterId(id)), [lookup]) => {
                    if self.selection.supports_after_id::<DB>() {
                        self.load_from(executor, lookups, Start::AfterId(id.clone())).await?;
                    }
                    // With no rows, either the list has ended or the row has left it.
                    if !self.records.is_empty() {
                        return Ok(());
                    }
                    self.selection.start_after(executor, lookup, &id).await?.ok_or(Error::PageStartGone)?
                }
                _ => return Ok(()),
            };
            self.load_from(executor, lookups, start).await
        })
    }
}
