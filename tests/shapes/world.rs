//! One test's database and cache, and a connection whose queries are counted.

pub use diesel::{ExpressionMethods, HasQuery, QueryDsl, SelectableHelper};
pub use identity_cache::prelude::*;
pub use identity_cache::{CacheBuilder, Error};
use identity_cache_tests::database::Database;
pub use identity_cache_tests::database::Engine;
pub use identity_cache_tests::logs;
use identity_cache_tests::probe::{Probe, concerns_session};
use identity_cache_tests::stores::StoreKind;

pub use super::front::*;
pub(super) use super::{ENGINE, Plain};
pub use crate::models::*;
pub use crate::types::*;

pub struct World {
    pub cache: Cache,
    pub probe: Probe,
    pub db: Database,
    _runtime: tokio::runtime::EnterGuard<'static>,
}

impl World {
    /// With capture, on memcached.
    pub fn new() -> (Self, Conn) {
        Self::with(|builder| builder)
    }

    pub fn with(settings: impl FnOnce(CacheBuilder) -> CacheBuilder) -> (Self, Conn) {
        Self::on(&script(ENGINE), settings)
    }

    /// With only the tables that `script` makes.
    pub fn on(script: &str, settings: impl FnOnce(CacheBuilder) -> CacheBuilder) -> (Self, Conn) {
        let _runtime = identity_cache_tests::RUNTIME.enter();
        let db = Database::empty(ENGINE);
        db.run(script);
        db.install_capture();
        let builder = identity_cache_tests::stores::builder().store(StoreKind::Memcached.url()).namespace(&db.name);
        let cache = settings(builder.capture(true).relay(false)).build().unwrap();
        let world = Self { cache, probe: Probe::default(), db, _runtime };
        let conn = world.conn_on(&world.cache);
        (world, conn)
    }

    /// As [`on`](Self::on), with hits in the process. It reads the log only after its own writes.
    pub fn in_process(script: &str) -> (Self, Conn) {
        Self::on(script, |builder| builder.in_process(8 << 20).clock(&identity_cache::testing::TestClock::new()))
    }

    pub fn plain(&self) -> Plain {
        let mut plain = Plain::establish(&self.db.url).go().unwrap();
        plain.batch_execute(ENGINE.setup()).go().unwrap();
        plain
    }

    pub fn conn_on(&self, cache: &Cache) -> Conn {
        let mut conn = Conn::new(self.plain(), cache.clone()).go().unwrap();
        conn.set_instrumentation(self.probe.clone());
        conn
    }

    /// The queries since the last call.
    pub fn heard(&self) -> Vec<String> {
        self.probe.take().into_iter().filter(|sql| !concerns_session(sql)).collect()
    }

    /// Checks how many queries `work` makes.
    #[track_caller]
    pub fn queries<T>(&self, expected: usize, work: impl FnOnce() -> identity_cache::Result<T>) -> T {
        self.heard();
        let value = work().unwrap();
        let queries = self.heard();
        assert_eq!(queries.len(), expected, "{queries:#?}");
        value
    }

    /// Reads once for each of `counts`, which says how many queries that takes. All answers must be the same.
    #[track_caller]
    pub fn reads<T: PartialEq + std::fmt::Debug>(&self, counts: &[usize], read: impl Fn() -> identity_cache::Result<T>) -> T {
        let first = self.queries(counts[0], &read);
        for count in &counts[1..] {
            assert_eq!(self.queries(*count, &read), first);
        }
        first
    }
}

#[track_caller]
pub fn run(conn: &mut Conn, sql: &str) {
    conn.batch_execute(sql).go().unwrap();
}

#[derive(Debug, PartialEq, diesel::QueryableByName)]
struct Number {
    #[diesel(sql_type = diesel::sql_types::Nullable<diesel::sql_types::Integer>)]
    n: Option<i32>,
}

/// The column `n` of a query, through the cache. A NULL is -1.
pub fn numbers(conn: &Conn, sql: &str) -> identity_cache::Result<Vec<i32>> {
    let rows: Vec<Number> = diesel::sql_query(sql).fetch_cached(conn).go()?;
    Ok(rows.into_iter().map(|row| row.n.unwrap_or(-1)).collect())
}

pub fn explained(conn: &Conn, sql: &str) -> String {
    diesel::sql_query(sql).explain_cached(conn).go().unwrap().to_string()
}

macro_rules! ids {
    ($records:expr) => {
        $records.iter().map(|record| record.id).collect::<Vec<_>>()
    };
}
pub(super) use ids;
