//! From an index's ids to its records.
//!
//! An index and its rows are read at different moments, and a write may fall between them. So each
//! row is checked against the values that it was listed for.

use super::batch::KeyBatch;
use super::buffer::KeyspaceLoader;
use super::drive::{Context, Rounds};
use super::hint::Hint;
use super::index::{IndexOf, Lists, Matches};
use super::request::FetchPlan;
use super::round::Jobs;
use super::rows::Rows;
use crate::cache::Cache;
use crate::database::Backend;
use crate::entry::{Mode, Scope};
use crate::error::Result;
use crate::model::{Cached, Id, Key, Load};

/// The most ids in a hint. The rows of a longer list are not fetched speculatively, since a wrong guess would waste
/// more than a round trip costs.
const LONGEST_HINT: usize = 60;

/// How far a [`Listing`] has got.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    New,
    /// Reading the lists of ids and, speculatively, the rows that the hint names.
    Lists,
    /// Fetching the rows that the first stage did not provide.
    Rows,
    /// Reloading from the database any list that has a row which is missing or no longer matches it.
    Last,
}

/// The plan of a fetch by index: first the lists of ids, and then their rows.
pub(super) struct Listing<DB: Backend, M: Load<DB>, K: Key<DB>> {
    stage: Stage,
    lists: KeyBatch<DB, IndexOf<M, K>>,
    rows: KeyBatch<DB, Rows<M>>,
    hint: Hint,
}

impl<DB: Backend, M: Load<DB>, K: Key<DB>> Listing<DB, M, K> {
    pub(super) fn new(index: IndexOf<M, K>, keys: Vec<K::Value>) -> Self {
        let lists = KeyBatch::new(index, keys, Mode::Fill);
        let rows = KeyBatch::new(Rows::LOADER, Vec::new(), Mode::Peek);
        Self { stage: Stage::New, lists, rows, hint: Hint::default() }
    }

    /// Out of line, so that the code which drops the last batch is compiled once for each model.
    #[inline(never)]
    fn ask_for_rows(&mut self, ids: Vec<Id<M>>, mode: Mode) {
        self.rows = KeyBatch::new(Rows::LOADER, ids, mode);
    }

    fn guess(&mut self, cache: &Cache) {
        let tier = cache.tiers().of(std::any::TypeId::of::<M>());
        let lists = &mut self.lists.buffer;
        // A row can be served stale during an outage only if it was fetched through its own entry. So with
        // `stale_on_error` on the model's own tier, the index loads only ids.
        lists.loader.with_rows = tier.is_none_or(|tier| tier.stands_for_store() || tier.options.stale_for.is_none());
        if let ([key], None) = (&lists.keys[..], tier) {
            self.hint = Hint::under(lists.loader.local_key(cache.partition(Scope::default()), key), cache);
        }
        if let Some(ids) = self.hint.ids::<DB, M>() {
            self.ask_for_rows(ids, Mode::Peek);
        }
    }

    fn listed(&mut self, cache: &Cache) {
        let lists = &mut self.lists.buffer;
        lists.values.truncate(lists.keys.len());
        if let [Some(only)] = &mut lists.values[..]
            && self.hint.holds::<DB, M>(&only.ids, LONGEST_HINT, cache)
            && only.rows.is_none()
        {
            only.rows = verified(lists.loader, only, &mut self.rows.buffer.values);
        }
        let mut lacking = Vec::new();
        for matches in &lists.values {
            if let Some(Matches { ids, rows: None }) = matches {
                ids.iter().for_each(|(id, _)| lacking.push(id.clone()));
            }
        }
        self.ask_for_rows(lacking, Mode::Fill);
    }

    fn fetched(&mut self) {
        let lists = &mut self.lists.buffer;
        let mut first = 0;
        for list in &mut lists.values {
            if let Some(matches @ Matches { rows: None, .. }) = list {
                matches.rows = verified(lists.loader, matches, &mut self.rows.buffer.values[first..]);
                first += matches.ids.len();
                if matches.rows.is_none() {
                    *list = None;
                }
            }
        }
        if lists.values.iter().any(Option::is_none) {
            lists.loader.with_rows = true;
            self.lists.again(Mode::Replace);
        }
    }
}

/// Takes one of `rows` for each id in `matches`, from the front. `None` if any is missing, or no longer has the values
/// that it was listed for.
#[inline(never)]
fn verified<DB: Backend, M: Load<DB>, K: Key<DB>>(
    index: IndexOf<M, K>,
    matches: &Matches<M>,
    rows: &mut [Option<Option<Cached<M>>>],
) -> Option<Vec<Cached<M>>> {
    let mut verified = Vec::with_capacity(matches.ids.len());
    for at in 0..matches.ids.len() {
        let row = rows.get_mut(at)?.take()??;
        if index.digest_of(&row) != matches.ids[at].1 {
            return None;
        }
        verified.push(row);
    }
    Some(verified)
}

impl<DB: Backend, M: Load<DB>, K: Key<DB>> Rounds<DB> for Listing<DB, M, K> {
    fn advance(&mut self, context: &mut Context<'_, DB>) -> Result<bool> {
        if self.stage == Stage::New {
            self.guess(context.cache);
            self.stage = Stage::Lists;
        }
        while !(self.lists.advance(context)? | self.rows.advance(context)?) {
            self.stage = match self.stage {
                Stage::Lists => {
                    self.listed(context.cache);
                    Stage::Rows
                }
                Stage::Rows => {
                    self.fetched();
                    Stage::Last
                }
                Stage::New | Stage::Last => return Ok(false),
            };
        }
        Ok(true)
    }

    fn jobs<'a>(&'a mut self, jobs: &mut Jobs<'a, DB>) {
        self.lists.jobs(jobs);
        self.rows.jobs(jobs);
    }
}

impl<DB: Backend, M: Load<DB>, K: Key<DB>> FetchPlan<DB, Lists<K, Cached<M>>> for Listing<DB, M, K> {
    fn finish(&mut self) -> Result<Lists<K, Cached<M>>> {
        let buffer = &mut self.lists.buffer;
        let mut lists = Vec::with_capacity(buffer.keys.len());
        for key in std::mem::take(&mut buffer.keys) {
            let rows = buffer.values[lists.len()].as_mut().and_then(|matches| matches.rows.take());
            lists.push((key, rows.unwrap_or_default()));
        }
        Ok(lists)
    }
}
