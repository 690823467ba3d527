//! After each random write, every random query gives through the cache what it gives from the database.
//! `DIFFERENTIAL_SEEDS` sets the number of seeds.

use diesel::sql_types::{Integer, Nullable, Text};

use super::super::world::*;
use crate::parcels::parcel_script;
use crate::random_queries::{Bound, Generator, RandomQuery};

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
    })
}

#[test]
fn every_cached_answer_is_the_databases() {
    let seeds = std::env::var("DIFFERENTIAL_SEEDS").map_or(2, |seeds| seeds.parse().unwrap());
    // Each front has seeds of its own.
    let first_seed = if module_path!().contains("async") { 1 << 32 } else { 0 };
    for seed in first_seed..first_seed + seeds {
        let (w, _) = World::on(&parcel_script(ENGINE), |builder| builder);
        let mut conn = Conn::new(w.plain(), w.cache.clone()).go().unwrap();
        let mut plain = w.plain();
        let mut generator = Generator::new(seed, ENGINE);
        let queries = [(); QUERIES].map(|()| generator.query());
        let mut narrowed = 0;
        for query in &queries {
            let explanation = boxed(query).explain_cached(&conn).go().unwrap();
            assert!(explanation.is_cached(), "{explanation}: {query:?}");
            narrowed += usize::from(explanation.dependencies().iter().any(|one| !one.columns.is_empty()));
        }
        let mut write = String::new();
        for _ in 0..=WRITES {
            for query in &queries {
                let cached: Vec<Pair> = boxed(query).fetch_cached(&conn).go().unwrap();
                let expected: Vec<Pair> = boxed(query).load(&mut plain).go().unwrap();
                assert_eq!(cached, expected, "seed {seed}, after {write}: {query:?}");
            }
            write = generator.write();
            run(&mut conn, &write);
        }
        let stats = w.cache.stats();
        assert!(narrowed > QUERIES / 4 && stats.hits > stats.misses / 2, "{narrowed} narrowed: {stats:?}");
    }
}
