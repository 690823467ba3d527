//! Stores that users bring.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use identity_cache::store::{AsyncStore, Store, StoreError, Write, contract};
use identity_cache::{Audit, DeadPool};

use crate::cancellation::AsyncSqlite;
use crate::support::*;

/// A store that needs a tokio runtime, and can be made to hang.
#[derive(Clone, Default)]
struct Remote {
    map: Map,
    hangs: Arc<AtomicBool>,
}

impl Remote {
    async fn travel(&self) {
        let seconds = if self.hangs.load(Ordering::SeqCst) { 3600 } else { 0 };
        tokio::time::sleep(Duration::from_secs(seconds)).await;
    }
}

impl AsyncStore for Remote {
    async fn read(&self, keys: &[&str]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        self.travel().await;
        self.map.read(keys)
    }

    async fn write(&self, writes: &[Write<'_>]) -> Result<Vec<bool>, StoreError> {
        self.travel().await;
        self.map.write(writes)
    }

    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        self.map.keys(prefix)
    }
}

#[test]
fn an_async_store_serves_both_fronts_and_gets_the_expiries_that_it_missed() {
    block_on(contract::check_async(Remote::default())).unwrap();
    let store = Remote::default();
    let cache = Cache::builder().async_store(store.clone()).timeout(Duration::from_secs(1)).build().unwrap();
    let (db, conn) = sqlite(&cache);
    let pool: DeadPool<AsyncSqlite> = block_on(cache.deadpool_pool(&db.url)).unwrap();
    let scores = || (block_on(User::fetch(&pool, 1)).unwrap().score, User::fetch(&conn, 1).unwrap().score);
    assert_eq!((scores(), cache.stats().hits), ((0, 0), 1));
    assert_eq!(Audit::<User>::new().run(&conn).unwrap().checked, 1);

    store.hangs.store(true, Ordering::SeqCst);
    block_on(User::update_and_expire(&pool, 1, users::score.eq(1))).unwrap();
    assert_eq!((scores(), cache.stats().servers_down), ((1, 1), 1));
    store.hangs.store(false, Ordering::SeqCst);
    eventually("it is back in use", || cache.stats().servers_down == 0);
    assert_eq!((scores(), cache.stats().hits), ((1, 1), 2));
}

#[test]
fn a_custom_store_s_error_is_logged() {
    let store = OwnStore::start(StoreKind::Memory);
    let (_db, conn) = sqlite(&store.builder().build().unwrap());
    store.set_cut(true);
    let said = logs::warnings(|| (0..3).for_each(|_| _ = Like::update_and_expire(&conn, 1, likes::variant_id.eq(2))));
    assert_eq!(said.iter().filter(|line| line.contains("cut off")).count(), 1, "{said:?}");
}
