//! The hit rate on Lobsters, beside that of a cache which misses only when the answer has changed: `lobsters PAGES SEED`.
//!
//! The workload follows the description in "Noria: dynamic, partially-stateful data-flow for high-performance web
//! applications" (Gjengset et al., OSDI 2018), at a tenth of its size. No table has a model, and every answer is checked
//! against the database.

mod pages;
mod schema;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use diesel::deserialize::{self, QueryableByName};
use diesel::pg::Pg;
use diesel::prelude::*;
use diesel::query_builder::{BoxedSqlQuery, SqlQuery};
use diesel::row::{Field, NamedRow};
use diesel::sql_types::{Array, Integer};
use identity_cache::capture;
use identity_cache::prelude::*;
use identity_cache_bench::{Result, Scratch};

/// Where a story's score, its number of comments, a comment's score and a user's karma come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Totals {
    /// Each vote and comment also updates them, as on the real site.
    Stored,
    /// Views compute them by joins.
    Joined,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Bind {
    One(i32),
    Many(Vec<i32>),
}

/// The bytes of each column.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Row(Vec<Option<Vec<u8>>>);

impl QueryableByName<Pg> for Row {
    fn build<'a>(row: &impl NamedRow<'a, Pg>) -> deserialize::Result<Self> {
        let bytes = |column| Some(diesel::row::Row::get(row, column)?.value()?.as_bytes().to_vec());
        Ok(Self((0..row.field_count()).map(bytes).collect()))
    }
}

#[derive(Default)]
struct Tally {
    reads: u64,
    hits: u64,
    ideal_hits: u64,
}

struct Site {
    totals: Totals,
    conn: CachedConnection<PgConnection>,
    plain: PgConnection,
    last_answers: HashMap<(&'static str, Vec<Bind>), Vec<Row>>,
    by_query: BTreeMap<&'static str, Tally>,
}

fn query(sql: &str, binds: &[Bind]) -> BoxedSqlQuery<'static, Pg, SqlQuery> {
    binds.iter().cloned().fold(diesel::sql_query(sql).into_boxed(), |query, bind| match bind {
        Bind::One(number) => query.bind::<Integer, _>(number),
        Bind::Many(numbers) => query.bind::<Array<Integer>, _>(numbers),
    })
}

impl Site {
    /// Returns the first column, which is an id. A read is a hit only if it loads nothing, not even a probe.
    fn read(&mut self, name: &'static str, sql: &str, binds: &[Bind]) -> Result<Vec<i32>> {
        let before = self.conn.cache().stats();
        let rows: Vec<Row> = query(sql, binds).fetch_cached(&self.conn)?;
        let change = self.conn.cache().stats().since(&before);
        if change.bypasses > 0 {
            return Err(format!("`{name}` is {}", query(sql, binds).explain_cached(&self.conn)?).into());
        }
        if rows != query(sql, binds).load(&mut self.plain)? {
            return Err(format!("`{name}` is stale for {binds:?}").into());
        }
        let tally = self.by_query.entry(name).or_default();
        tally.reads += 1;
        tally.hits += u64::from(change.misses == 0);
        tally.ideal_hits +=
            u64::from(self.last_answers.insert((name, binds.into()), rows.clone()).is_some_and(|last| last == rows));
        Ok(rows.iter().filter_map(|row| Some(i32::from_be_bytes(*row.0.first()?.as_ref()?.first_chunk()?))).collect())
    }

    fn write(&mut self, sql: &str, numbers: &[i32]) -> Result {
        query(sql, &Vec::from_iter(numbers.iter().copied().map(Bind::One))).execute(&mut self.conn)?;
        Ok(())
    }
}

fn run(totals: Totals, pages: usize, seed: u64) -> Result {
    let db = Scratch::new(schema::SCRIPT)?;
    let mut plain = db.connect()?;
    capture::install_tables(&mut plain, schema::tables())?;
    // A lone connection reads past the cache if its check falls due in the middle of a fetch.
    let builder = Cache::builder().capture(true).in_process(256 << 20).check_interval(Duration::from_secs(3600));
    let conn = CachedConnection::new(db.connect()?, builder.build()?)?;
    let mut site = Site { totals, conn, plain, last_answers: HashMap::new(), by_query: BTreeMap::new() };
    let mut visitors = pages::Visitors::new(seed);
    (0..pages).try_for_each(|_| visitors.visit(&mut site))?;

    println!("\n{:<24}{:>10}{:>8}{:>8}", format!("{totals:?} totals"), "reads", "hits", "ideal");
    let sum = |part: fn(&Tally) -> u64| site.by_query.values().map(part).sum();
    let all = Tally { reads: sum(|one| one.reads), hits: sum(|one| one.hits), ideal_hits: sum(|one| one.ideal_hits) };
    for (name, Tally { reads, hits, ideal_hits }) in site.by_query.iter().chain([(&"all", &all)]) {
        let share = |count: &u64| 100.0 * *count as f64 / *reads as f64;
        println!("{name:<24}{reads:>10}{:>7.1}%{:>7.1}%", share(hits), share(ideal_hits));
    }
    Ok(())
}

fn main() -> Result {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [pages, seed] = &arguments[..] else { return Err("usage: lobsters PAGES SEED".into()) };
    [Totals::Stored, Totals::Joined].into_iter().try_for_each(|totals| run(totals, pages.parse()?, seed.parse()?))
}
