//! After each random write, every random query gives through the cache what it gives from the database.
//! `DIFFERENTIAL_SEEDS` sets the number of seeds.

use diesel::sql_types::{Date, Double, Integer, Nullable, Numeric, Text};

use super::super::world::*;
use crate::parcels::parcel_script;
use crate::random_joins::{JoinGenerator, each_write, join_script};
use crate::random_queries::{Bound, DAY, Generator, RandomQuery};

const QUERIES: usize = 120;
const WRITES: usize = 25;

#[derive(Debug, PartialEq, diesel::QueryableByName)]
struct Pair {
    #[diesel(sql_type = Nullable<Integer>)]
    a: Option<i32>,
    #[diesel(sql_type = Nullable<Integer>)]
    b: Option<i32>,
}

type Boxed = diesel::query_builder::BoxedSqlQuery<'static, <Conn as identity_cache::Source>::Backend, diesel::query_builder::SqlQuery>;

fn boxed(query: &RandomQuery) -> Boxed {
    query.values.iter().fold(diesel::sql_query(&query.sql).into_boxed(), |boxed, value| match *value {
        Bound::Number(number) => boxed.bind::<Nullable<Integer>, _>(number),
        Bound::Text(text) => boxed.bind::<Text, _>(text),
        Bound::Decimal(digits) => boxed.bind::<Numeric, _>(digits.parse::<bigdecimal::BigDecimal>().unwrap()),
        Bound::Real(number) => boxed.bind::<Double, _>(number),
        Bound::Date => boxed.bind::<Date, _>(DAY.parse::<chrono::NaiveDate>().unwrap()),
    })
}

/// Each front has seeds of its own.
fn seeds() -> std::ops::Range<u64> {
    let first = if module_path!().contains("async") { 1 << 32 } else { 0 };
    first..first + std::env::var("DIFFERENTIAL_SEEDS").map_or(1, |seeds| seeds.parse().unwrap())
}

/// Compares the cache's answers with the database's, at first and after each of `writes`. Returns how many of the
/// queries are cached, and how many are narrowed to some rows.
fn compare(script: &str, queries: &[RandomQuery], writes: &[String]) -> (usize, usize) {
    let (w, _) = World::on(script, |builder| builder);
    let mut conn = Conn::new(w.plain(), w.cache.clone()).go().unwrap();
    let kept = identity_cache_tests::stores::builder().capture(true).in_process(8 << 20).build().unwrap();
    let in_process = Conn::new(w.plain(), kept.clone()).go().unwrap();
    let mut plain = w.plain();
    let explanations = Vec::from_iter(queries.iter().map(|query| boxed(query).explain_cached(&conn).go().unwrap()));
    for (query, refused) in queries.iter().zip(&explanations).filter(|(_, one)| !one.is_cached()) {
        println!("{refused}: {query:?}");
    }
    for write in [&"SELECT 1".into()].into_iter().chain(writes) {
        run(&mut conn, write);
        kept.catch_up_to(identity_cache::Position::current(&conn).go().unwrap());
        for query in queries {
            let expected: Vec<Pair> = boxed(query).load(&mut plain).go().unwrap_or_else(|error| panic!("{error}: {query:?}"));
            let cached: Vec<Pair> = boxed(query).fetch_cached(&conn).go().unwrap();
            assert_eq!(cached, expected, "after {write}: {query:?}");
            assert_eq!(boxed(query).fetch_cached::<Pair>(&in_process).go().unwrap(), expected, "in process, after {write}: {query:?}");
        }
    }
    let stats = w.cache.stats();
    assert!(stats.hits > stats.misses / 4 && kept.stats().local_hits > stats.misses / 4, "{stats:?}");
    let narrowed = explanations.iter().filter(|one| one.dependencies().iter().any(|one| !one.columns.is_empty()));
    (explanations.iter().filter(|one| one.is_cached()).count(), narrowed.count())
}

#[test]
fn every_cached_answer_is_the_databases() {
    for seed in seeds() {
        println!("seed {seed}");
        let mut generator = Generator::new(seed, ENGINE);
        let queries = [(); QUERIES].map(|()| generator.query());
        let (cached, narrowed) = compare(&parcel_script(ENGINE), &queries, &[(); WRITES].map(|()| generator.write()));
        assert!(cached == QUERIES && narrowed > QUERIES / 4, "{cached} cached, {narrowed} narrowed");
    }
}

#[test]
fn no_join_subquery_or_view_is_followed_to_too_few_rows() {
    for seed in seeds() {
        println!("seed {seed}");
        let (mut joins, mut generator) = (JoinGenerator::new(seed, ENGINE), Generator::new(seed, ENGINE));
        let queries = [(); QUERIES].map(|()| joins.query());
        let (cached, narrowed) = compare(&join_script(ENGINE), &queries, &[(); WRITES].map(|()| generator.write()));
        assert!(cached == QUERIES && narrowed > QUERIES / 2, "{cached} cached, {narrowed} narrowed");
    }
}

#[test]
fn each_rule_for_joins_and_subqueries_holds_by_itself() {
    let queries = JoinGenerator::new(0, ENGINE).each_rule();
    assert_eq!(compare(&join_script(ENGINE), &queries, &each_write()).0, queries.len());
}

#[test]
fn no_operator_is_grouped_otherwise_than_by_the_database() {
    for seed in seeds() {
        println!("seed {seed}");
        let mut generator = Generator::new(seed, ENGINE);
        let queries = generator.unbracketed_queries();
        let writes = [(); WRITES].map(|()| generator.write_to_parcels());
        let (_, narrowed) = compare(&parcel_script(ENGINE), &queries, &writes);
        assert!(narrowed > queries.len() / 2, "{narrowed} of {} narrowed", queries.len());
    }
}

#[test]
fn a_value_of_another_type_pins_only_the_rows_that_it_matches() {
    let script = parcel_script(ENGINE).replace("id INTEGER PRIMARY KEY", "id BIGINT PRIMARY KEY");
    let mut writes = Vec::from_iter((1..=4).map(|id| format!("UPDATE parcels SET size = 7 WHERE id = {id}")));
    writes.extend([DAY, "01", "2x", "1.4"].map(|code| format!("UPDATE parcels SET code = '{code}' WHERE id = 4")));
    // A query that is not narrowed gets a hit only where nothing is written.
    writes.push("SELECT 1".into());
    let queries = Generator::new(0, ENGINE).mixed_type_queries();
    assert_eq!(compare(&script, &queries, &writes).0, queries.len());
}
