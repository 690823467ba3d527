//! Counters for each query text: its hits, its misses, and the reads that bypassed the cache.

mod refusal;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
pub use refusal::QueryRefusal;

/// A cache keeps counters for this many query texts. Beyond that, a text that is seldom run is evicted.
const MOST_TEXTS: usize = 1000;

/// The counters of one query text, from [`Cache::query_stats`](crate::Cache::query_stats).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueryStats {
    /// The start of its SQL, without comments, and with `?` for each string and number literal. It holds no bound
    /// value.
    pub sql: String,
    /// Answers from the cache.
    pub hits: u64,
    /// Answers that the cache did not have, or could not yet confirm to be fresh.
    pub misses: u64,
    /// Answers from the database that could not be cached: each reason, with how often it applied.
    pub bypasses: Vec<(QueryRefusal, u64)>,
}

/// How one fetch of a query was answered.
#[derive(Clone, Copy)]
pub(crate) enum Answered {
    Hit,
    Miss,
    Bypass(QueryRefusal),
}

#[derive(Default)]
struct Counters {
    sql: String,
    hits: AtomicU64,
    misses: AtomicU64,
    bypasses: Mutex<Vec<(QueryRefusal, u64)>>,
}

/// The counters of a cache's query texts, by a hash of each.
#[derive(Default)]
pub(crate) struct Tally(OnceLock<quick_cache::sync::Cache<u128, Arc<Counters>>>);

impl Tally {
    /// Counts one fetch of the query text with `hash`. `sql` is called only if the text has no counters yet.
    pub(crate) fn count(&self, hash: u128, sql: &dyn Fn() -> String, answered: Answered) {
        let texts = self.0.get_or_init(|| quick_cache::sync::Cache::new(MOST_TEXTS));
        let new = || Ok::<_, std::convert::Infallible>(Arc::new(Counters { sql: sql(), ..Counters::default() }));
        let Ok(counters) = texts.get_or_insert_with(&hash, new);
        match answered {
            Answered::Hit => _ = counters.hits.fetch_add(1, Ordering::Relaxed),
            Answered::Miss => _ = counters.misses.fetch_add(1, Ordering::Relaxed),
            Answered::Bypass(reason) => {
                let mut bypasses = counters.bypasses.lock();
                match bypasses.iter_mut().find(|(known, _)| *known == reason) {
                    Some((_, count)) => *count += 1,
                    None => bypasses.push((reason, 1)),
                }
            }
        }
    }

    /// The counters of every query text, the most often run first.
    pub(crate) fn stats(&self) -> Vec<QueryStats> {
        let read = |(_, counters): (u128, Arc<Counters>)| QueryStats {
            sql: counters.sql.clone(),
            hits: counters.hits.load(Ordering::Relaxed),
            misses: counters.misses.load(Ordering::Relaxed),
            bypasses: counters.bypasses.lock().clone(),
        };
        let mut all = Vec::from_iter(self.0.get().into_iter().flat_map(|texts| texts.iter()).map(read));
        let runs = |one: &QueryStats| one.hits + one.misses + one.bypasses.iter().map(|(_, count)| count).sum::<u64>();
        all.sort_by(|one, other| runs(other).cmp(&runs(one)).then_with(|| one.sql.cmp(&other.sql)));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_texts_is_bounded_and_spares_the_one_that_is_often_run() {
        let tally = Tally::default();
        for text in 1..=20 * MOST_TEXTS as u128 {
            tally.count(0, &|| "often".into(), Answered::Hit);
            tally.count(text, &|| "once".into(), Answered::Miss);
        }
        let stats = tally.stats();
        assert!(stats.len() <= MOST_TEXTS * 11 / 10, "{}", stats.len());
        assert_eq!((stats[0].sql.as_str(), stats[0].hits), ("often", 20 * MOST_TEXTS as u64));
    }
}
