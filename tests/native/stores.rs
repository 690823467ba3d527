//! What every store must do.

use std::time::Duration;

use identity_cache::store::{Expected, Store, StoreError, Write, contract};

use crate::support::*;

#[test]
fn every_store_keeps_the_contract() {
    STORES.iter().for_each(|store| contract::check_url(&store.url()).unwrap());
    contract::check(Map::default()).unwrap();
}

#[test]
fn the_contract_catches_a_store_that_ignores_conditions() {
    struct Careless(Map);

    impl Store for Careless {
        fn read(&self, keys: &[&str]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
            self.0.read(keys)
        }

        fn write(&self, writes: &[Write<'_>]) -> Result<Vec<bool>, StoreError> {
            let mut writes = writes.to_vec();
            writes
                .iter_mut()
                .filter(|write| write.expected != Expected::Nothing)
                .for_each(|write| write.expected = Expected::Anything);
            self.0.write(&writes)
        }
    }

    let broken = contract::check(Careless(Map::default())).unwrap_err().to_string();
    assert!(broken.ends_with("a write that expects a value needs that value"), "{broken}");
}

/// Each wait for a timeout is one store error, so counting those needs no stopwatch.
#[test]
fn a_server_that_never_answers_costs_one_timeout_for_a_hundred_fetches() {
    for (server, scheme) in [(Server::memcached(&[]), "memcache"), (Server::redis(""), "redis")] {
        server.set_paused(true);
        let build = || {
            Cache::builder()
                .store(format!("{scheme}://{}", server.address()))
                .timeout(Duration::from_millis(200))
                .build()
                .unwrap()
        };
        let (db, conn) = sqlite(&build());
        assert!((0..100).all(|_| User::fetch(&conn, 1).unwrap().email == "a"));
        (0..20).for_each(|score| _ = User::update_and_expire(&conn, 1, users::score.eq(score)).unwrap());
        // One for the reads, and one for the writes.
        assert_eq!((conn.cache().stats().store_errors, conn.cache().stats().round_trips), (2, 2));

        let pool = block_on(build().deadpool_pool::<crate::cancellation::AsyncSqlite>(&db.url)).unwrap();
        assert!((0..100).all(|_| block_on(User::fetch(&pool, 1)).unwrap().score == 19));
        assert_eq!((pool.cache().stats().store_errors, pool.cache().stats().round_trips), (1, 1));

        server.set_paused(false);
        eventually("it is back in use", || conn.cache().stats().servers_down == 0);
    }
}

#[test]
fn a_lost_chunk_is_a_miss() {
    let map = Map::default();
    let cache =
        Cache::builder().custom_store(map.clone()).item_limit(64 << 10).compress_above(usize::MAX).build().unwrap();
    let (_db, conn) = sqlite(&cache);
    User::update_and_expire(&conn, 1, users::bio.eq("x".repeat(200_000))).unwrap();
    User::fetch(&conn, 1).unwrap();
    let mut chunks = map.keys("ic::users:r:id:1#").unwrap();
    chunks.retain(|key| !key.ends_with(".c"));
    assert_eq!(chunks.len(), 5);
    map.items.lock().unwrap().remove(&chunks[2]);
    assert_eq!(User::fetch(&conn, 1).unwrap().bio.as_ref().unwrap().len(), 200_000);
    assert_eq!((cache.stats().hits, cache.stats().corrupt_entries), (0, 1));
}

/// Every lease is expired before its fill, as on a key that is written all the time.
#[test]
fn a_waiter_gets_the_value_of_a_filler_whose_fill_was_refused() {
    /// Lets the test decide when the waiter looks again.
    #[derive(Clone, Default)]
    struct Gated(Map, std::sync::Arc<std::sync::RwLock<()>>);

    impl Store for Gated {
        fn read(&self, keys: &[&str]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
            let _open = self.1.read();
            self.0.read(keys)
        }

        fn write(&self, writes: &[Write<'_>]) -> Result<Vec<bool>, StoreError> {
            self.0.write(writes)
        }
    }

    let (store, probe) = (Gated::default(), Probe::default());
    let cache = Cache::builder().custom_store(store.clone()).clock(&TestClock::new()).build().unwrap();
    let (db, mut filler) = sqlite(&cache);
    let (waiter, writer): (Sqlite, Sqlite) = (connect(&db, &cache), connect(&db, &cache));
    let ((loaded, has_loaded), (go_on, released)) = (std::sync::mpsc::channel(), std::sync::mpsc::channel());
    filler.set_instrumentation(probe.clone());
    probe.after("FROM users", move || {
        loaded.send(()).map(|()| released.recv_timeout(identity_cache_tests::PATIENCE).unwrap()).unwrap()
    });
    std::thread::scope(|scope| {
        let filling = scope.spawn(|| User::fetch(&filler, 1).unwrap());
        has_loaded.recv_timeout(identity_cache_tests::PATIENCE).unwrap();
        let waiting = scope.spawn(|| User::fetch(&waiter, 1).unwrap().score);
        eventually("it waits", || cache.stats().waits == 1);
        let gate = store.1.write();
        User::update_and_expire(&writer, 1, users::score.eq(1)).unwrap();
        go_on.send(()).unwrap();
        filling.join().unwrap();
        drop(gate);
        assert_eq!(waiting.join().unwrap(), 0);
    });
    assert_eq!((cache.stats().misses, cache.stats().refused_fills), (1, 1));
    assert_eq!(User::fetch(&waiter, 1).unwrap().score, 1);
}

#[test]
fn a_filler_that_panics_frees_its_lease_at_once() {
    let (cache, probe) = (Cache::in_memory(), Probe::default());
    let (db, mut conn) = sqlite(&cache);
    conn.set_instrumentation(probe.clone());
    probe.before("FROM users", || std::panic::resume_unwind(Box::new("staged")));
    assert!(std::thread::spawn(move || User::fetch(&conn, 1)).join().is_err());
    User::fetch(&connect::<SqliteConnection>(&db, &cache), 1).unwrap();
    assert_eq!((cache.stats().waits, cache.stats().fills), (0, 1));
}

/// The runtime has one thread. If the fetch held it, nobody could wake the store before the timeout.
#[test]
fn a_fetch_that_waits_for_a_store_leaves_its_thread_free() {
    for (server, scheme) in [(Server::memcached(&[]), "memcache"), (Server::redis(""), "redis")] {
        let (db, runtime) =
            (Database::seeded(Engine::Sqlite), tokio::runtime::Builder::new_current_thread().enable_all().build());
        let cache =
            Cache::builder().store(format!("{scheme}://{}", server.address())).timeout(PATIENT).build().unwrap();
        runtime.unwrap().block_on(async {
            let pool = cache.deadpool_pool::<crate::cancellation::AsyncSqlite>(&db.url).await.unwrap();
            server.set_paused(true);
            let fetch = tokio::spawn(async move { User::fetch(&pool, 1).await.unwrap().id });
            while cache.stats().round_trips == 0 {
                tokio::task::yield_now().await;
            }
            server.set_paused(false);
            assert_eq!((fetch.await.unwrap(), cache.stats().store_errors, cache.stats().fills), (1, 0, 1));
        });
    }
}

/// A store whose reads can be held up.
struct Gated(Map, std::sync::Arc<std::sync::Mutex<()>>);

impl identity_cache::store::Store for Gated {
    fn read(&self, keys: &[&str]) -> Result<Vec<Option<Vec<u8>>>, identity_cache::store::StoreError> {
        let _open = self.1.lock().unwrap();
        self.0.read(keys)
    }

    fn write(
        &self,
        writes: &[identity_cache::store::Write<'_>],
    ) -> Result<Vec<bool>, identity_cache::store::StoreError> {
        self.0.write(writes)
    }
}

#[test]
fn a_refused_fill_serves_those_who_waited_on_its_lease_and_no_others() {
    let (map, gate, clock) = (Map::default(), std::sync::Arc::new(std::sync::Mutex::new(())), TestClock::new());
    let patient = identity_cache::Lease::new().wait(Duration::from_secs(60));
    let build = || Cache::builder().clock(&clock).lease(patient);
    let cache = build().custom_store(map.clone()).build().unwrap();
    let gated = build().custom_store(Gated(map, gate.clone())).build().unwrap();
    let (db, writer) = sqlite(&cache);
    let fetch = |conn: Sqlite| std::thread::spawn(move || User::fetch(&conn, 1).unwrap().score);
    let stalled = || {
        let ((loaded, has_loaded), (go_on, released)) = (std::sync::mpsc::channel(), std::sync::mpsc::channel::<()>());
        let (mut conn, probe): (Sqlite, _) = (connect(&db, &cache), Probe::default());
        probe.after("FROM users", move || _ = (loaded.send(()), released.recv_timeout(identity_cache_tests::PATIENCE)));
        conn.set_instrumentation(probe);
        let filler = fetch(conn);
        has_loaded.recv_timeout(identity_cache_tests::PATIENCE).unwrap();
        move || {
            drop(go_on);
            filler.join().unwrap()
        }
    };

    let (first, early) = (stalled(), fetch(connect(&db, &gated)));
    eventually("it waits", || gated.stats().waits == 1);
    let closed = gate.lock().unwrap();
    User::update_and_expire(&writer, 1, users::score.eq(1)).unwrap();
    assert_eq!((first(), cache.stats().refused_fills), (0, 1));
    drop(closed);
    assert_eq!((early.join().unwrap(), gated.stats().misses), (0, 0));

    let (second, before) = (stalled(), gated.stats().round_trips);
    let late = fetch(connect(&db, &gated));
    eventually("it has looked again", || late.is_finished() || gated.stats().round_trips > before + 3);
    assert_eq!((second(), late.join().unwrap()), (1, 1));
}
