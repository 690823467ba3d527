//! One test's database, cache and connections.

use std::ops::Deref;
use std::sync::Arc;

pub use diesel::{BoolExpressionMethods, ExpressionMethods, QueryDsl, SelectableHelper};
pub use identity_cache::testing::TestClock;
pub use identity_cache::{Cache, CacheBuilder, Error, IdentityCache};
pub use identity_cache_tests::database::{Database, Engine};
pub use identity_cache_tests::models::*;
pub use identity_cache_tests::probe::Probe;
pub use identity_cache_tests::schema::*;
pub use identity_cache_tests::stores::{OwnStore, StoreKind};
pub use identity_cache_tests::{eventually, logs};

pub use super::front::*;
pub(super) use super::{ENGINE, Plain};

pub struct World {
    pub db: Arc<Database>,
    pub store: StoreKind,
    pub cache: Cache,
    /// Hears the connections that the test is about.
    pub probe: Probe,
}

pub fn plain(db: &Database) -> identity_cache::Result<Plain> {
    let _runtime = identity_cache_tests::RUNTIME.enter();
    let mut plain = Plain::establish(&db.url.replacen("mysql:", super::MYSQL_SCHEME, 1)).go()?;
    plain.batch_execute(ENGINE.setup()).go()?;
    Ok(plain)
}

pub fn unheard_connector(db: &Arc<Database>) -> impl Fn() -> identity_cache::Result<Plain> + Send + Sync + use<> {
    let db = Arc::downgrade(db);
    move || plain(&*db.upgrade().ok_or(Error::NotFound)?)
}

/// The ids of cached records.
macro_rules! ids {
    ($records:expr) => {
        $records.iter().map(|record| record.id).collect::<Vec<_>>()
    };
}
pub(super) use ids;

impl World {
    pub fn run(store: StoreKind, case: fn(&Self)) {
        let _runtime = identity_cache_tests::RUNTIME.enter();
        let db = Arc::new(Database::seeded(ENGINE));
        let world = Self { cache: Self::builder_on(store, &db).build().unwrap(), db, store, probe: Probe::default() };
        case(&world);
        assert!(!world.probe.has_staged_steps(), "a staged step never ran");
    }

    fn builder_on(store: StoreKind, db: &Database) -> CacheBuilder {
        identity_cache_tests::stores::builder().store(store.url()).namespace(&db.name)
    }

    pub fn builder(&self) -> CacheBuilder {
        Self::builder_on(self.store, &self.db)
    }

    /// A cache that works by capture, with no relay of its own.
    pub fn capturing(&self, builder: CacheBuilder) -> Cache {
        self.db.install_capture();
        builder.capture(true).relay(false).build().unwrap()
    }

    pub fn conn(&self) -> Conn {
        self.conn_on(&self.cache)
    }

    pub fn conn_on(&self, cache: &Cache) -> Conn {
        open(cache, unheard_connector(&self.db), Some(self.probe.clone())).unwrap()
    }

    /// A connection for the other party of a race.
    pub fn unheard_on(&self, cache: &Cache) -> Conn {
        open(cache, unheard_connector(&self.db), None).unwrap()
    }

    pub fn connector(&self) -> impl Fn() -> identity_cache::Result<Plain> + Send + Sync + 'static + use<> {
        let connect = unheard_connector(&self.db);
        let probe = self.probe.clone();
        move || {
            let mut plain = connect()?;
            plain.set_instrumentation(probe.clone());
            Ok(plain)
        }
    }

    pub fn pool_on(&self, cache: &Cache, size: u32) -> Pool {
        pool(cache, size, unheard_connector(&self.db), self.probe.clone()).unwrap()
    }

    /// Checks how many queries `work` makes of the application's tables.
    #[track_caller]
    pub fn queries<T>(&self, expected: usize, work: impl FnOnce() -> T) -> T {
        self.probe.take();
        let value = work();
        let mut queries = self.probe.take();
        queries.retain(|sql| !identity_cache_tests::probe::concerns_session(sql));
        assert_eq!(queries.len(), expected, "{queries:#?}");
        value
    }

    /// Checks that `work` makes no query and this many round trips to the store.
    #[track_caller]
    pub fn hit<T>(&self, round_trips: u64, work: impl FnOnce() -> T) -> T {
        let before = self.cache.stats();
        let value = self.queries(0, work);
        assert_eq!(self.cache.stats().since(&before).round_trips, round_trips);
        value
    }

    /// Reads until it needs no query: an index takes two reads, as its rows are stored by the second.
    /// Checks that every answer is the first one.
    #[track_caller]
    pub fn warm<T: PartialEq + std::fmt::Debug>(&self, mut read: impl FnMut() -> identity_cache::Result<T>) -> T {
        let first = read().unwrap();
        assert_eq!(read().unwrap(), first);
        assert_eq!(self.queries(0, read).unwrap(), first);
        first
    }
}

/// A shop's tree as text, such as `1[1(2 1**) 2(3*)]`: products, their variants, and a star a like.
pub fn tree(shop: &CachedShop) -> String {
    let variant = |variant: &CachedVariant| format!("{}{}", variant.id, "*".repeat(variant.likes().len()));
    let product = |product: &CachedProduct| format!("{}({})", product.id, spaced(product.variants(), variant));
    format!("{}[{}]", shop.id, spaced(shop.products(), product))
}

fn spaced<T: Deref>(items: &[T], each: impl Fn(&T) -> String) -> String {
    items.iter().map(each).collect::<Vec<_>>().join(" ")
}

pub fn trees(conn: &Conn) -> String {
    spaced(&Shop::fetch_multi(conn, [1, 2]).go().unwrap(), tree)
}

pub const FIRST_TREES: &str = "1[1(2 1**) 2(3*)] 2[3()]";

/// Rolls a transaction back.
pub fn refuse<T>() -> identity_cache::Result<T> {
    Err(diesel::result::Error::RollbackTransaction.into())
}
