//! The hit rate on Lobsters, beside that of a cache which misses only when the answer has changed: `lobsters PAGES SEED`.
//!
//! The workload follows the description in "Noria: dynamic, partially-stateful data-flow for high-performance web
//! applications" (Gjengset et al., OSDI 2018), at a tenth of its size. No table has a model, and every answer is checked
//! against the database.
//!
//! Given the path of the `identity-cache` program as a third argument, it first plays the pages with no cache, and sets what
//! `advise` then estimates beside each measured rate. That needs a server with `pg_stat_statements`.

mod pages;
mod schema;

use std::collections::{BTreeMap, HashMap};
use std::process::Command;
use std::time::Duration;

use diesel::connection::SimpleConnection;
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
    /// `None` plays the pages with no cache.
    conn: Option<CachedConnection<PgConnection>>,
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
    fn new(totals: Totals, db: &Scratch, cache: Option<Cache>) -> Result<Self> {
        let conn = cache.map(|cache| Result::Ok(CachedConnection::new(db.connect()?, cache)?)).transpose()?;
        Ok(Self { totals, conn, plain: db.connect()?, last_answers: HashMap::new(), by_query: BTreeMap::new() })
    }

    fn play(&mut self, pages: usize, seed: u64) -> Result {
        let mut visitors = pages::Visitors::new(seed);
        (0..pages).try_for_each(|_| visitors.visit(self))
    }

    /// Returns the first column, which is an id. A read is a hit only if it loads nothing, not even a probe.
    fn read(&mut self, name: &'static str, sql: &str, binds: &[Bind]) -> Result<Vec<i32>> {
        // The server's statistics keep the comment, by which the advice on this query is found.
        let rows: Vec<Row> = query(&sql.replacen(' ', &format!(" /*{name}*/ "), 1), binds).load(&mut self.plain)?;
        if let Some(conn) = &self.conn {
            let before = conn.cache().stats();
            if rows != query(sql, binds).fetch_cached::<Row>(conn)? {
                return Err(format!("`{name}` is stale for {binds:?}").into());
            }
            let change = conn.cache().stats().since(&before);
            if change.bypasses > 0 {
                return Err(format!("`{name}` is {}", query(sql, binds).explain_cached(conn)?).into());
            }
            let last = self.last_answers.insert((name, binds.into()), rows.clone());
            let tally = self.by_query.entry(name).or_default();
            tally.reads += 1;
            tally.hits += u64::from(change.misses == 0);
            tally.ideal_hits += u64::from(last.is_some_and(|last| last == rows));
        }
        Ok(rows.iter().filter_map(|row| Some(i32::from_be_bytes(*row.0.first()?.as_ref()?.first_chunk()?))).collect())
    }

    fn write(&mut self, sql: &str, numbers: &[i32]) -> Result {
        let write = query(sql, &Vec::from_iter(numbers.iter().copied().map(Bind::One)));
        match &mut self.conn {
            Some(conn) => write.execute(conn)?,
            None => write.execute(&mut self.plain)?,
        };
        Ok(())
    }
}

/// The hit rate that `program` estimates for each query by its name, and for all of them under `all`.
fn advice(program: &str, totals: Totals, pages: usize, seed: u64) -> Result<HashMap<String, f64>> {
    let db = Scratch::new(schema::SCRIPT)?;
    let mut site = Site::new(totals, &db, None)?;
    site.plain.batch_execute("CREATE EXTENSION pg_stat_statements; SELECT pg_stat_statements_reset()")?;
    site.play(pages, seed)?;
    let output =
        Command::new(program).args(["advise", "--json", "--limit", "99"]).env("DATABASE_URL", &db.url).output()?;
    let advice: serde_json::Value =
        serde_json::from_slice(&output.stdout).map_err(|_| String::from_utf8_lossy(&output.stderr).into_owned())?;

    let mut rates = HashMap::new();
    let (mut all_calls, mut all_hits) = (0.0, 0.0);
    for query in advice["queries"].as_array().into_iter().flatten() {
        let name = query["sql"].as_str().and_then(|sql| sql.split('*').nth(1)).unwrap_or_default();
        let [calls, rate] = ["calls", "estimated_hit_rate"].map(|field| query[field].as_f64().unwrap_or(f64::NAN));
        (all_calls, all_hits) = (all_calls + calls, all_hits + calls * rate);
        rates.insert(name.to_owned(), rate);
    }
    rates.insert("all".into(), all_hits / all_calls);
    Ok(rates)
}

fn run(totals: Totals, pages: usize, seed: u64, program: Option<&String>) -> Result {
    let advised = program.map(|program| advice(program, totals, pages, seed)).transpose()?.unwrap_or_default();
    let db = Scratch::new(schema::SCRIPT)?;
    capture::install_tables(&mut db.connect()?, schema::tables())?;
    // A lone connection reads past the cache if its check falls due in the middle of a fetch.
    let builder = Cache::builder().capture(true).in_process(256 << 20).check_interval(Duration::from_secs(3600));
    let mut site = Site::new(totals, &db, Some(builder.build()?))?;
    site.play(pages, seed)?;

    println!("\n{:<24}{:>10}{:>8}{:>8}{:>9}", format!("{totals:?} totals"), "reads", "hits", "ideal", "advised");
    let sum = |part: fn(&Tally) -> u64| site.by_query.values().map(part).sum();
    let all = Tally { reads: sum(|one| one.reads), hits: sum(|one| one.hits), ideal_hits: sum(|one| one.ideal_hits) };
    for (name, Tally { reads, hits, ideal_hits }) in site.by_query.iter().chain([(&"all", &all)]) {
        let share = |count: &u64| 100.0 * *count as f64 / *reads as f64;
        let advised = advised.get(*name).map_or("-".into(), |rate| format!("{:.1}%", 100.0 * rate));
        println!("{name:<24}{reads:>10}{:>7.1}%{:>7.1}%{advised:>9}", share(hits), share(ideal_hits));
    }
    Ok(())
}

fn main() -> Result {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [pages, seed, rest @ ..] = &arguments[..] else { return Err("usage: lobsters PAGES SEED [PROGRAM]".into()) };
    [Totals::Stored, Totals::Joined]
        .into_iter()
        .try_for_each(|totals| run(totals, pages.parse()?, seed.parse()?, rest.first()))
}
