//! What a store, or a large request, may cost in time, sockets and memory.

use std::time::Duration;

use identity_cache::store::Store;
use identity_cache::{Computed, DeadPool, Local};

use crate::cancellation::AsyncSqlite;
use crate::deployments::cache_on;
use crate::support::*;

fn each_server() -> [(Server, &'static str); 2] {
    [(Server::memcached(&[]), "memcache"), (Server::redis(""), "redis")]
}

#[test]
fn a_reply_that_trickles_is_given_up_at_the_timeout() {
    for (server, scheme) in each_server() {
        let proxy = Proxy::to(&server.address());
        let builder = Cache::builder().store(format!("{scheme}://{}", proxy.address)).compress_above(usize::MAX);
        let (db, warm) = sqlite(&builder.clone().timeout(PATIENT).build().unwrap());
        User::update_and_expire(&warm, 1, users::bio.eq("x".repeat(900_000))).unwrap();
        User::fetch(&warm, 1).unwrap();
        // No one read waits long, and the whole reply takes 9 seconds.
        proxy.set_trickle(Duration::from_millis(10));
        let conn: Sqlite = connect(&db, &builder.build().unwrap());
        User::fetch(&conn, 1).unwrap();
        assert_eq!((conn.cache().stats().hits, conn.cache().stats().store_errors), (0, 1));
    }
}

#[test]
fn a_store_that_answers_only_just_in_time_is_passed_over_until_it_is_quick() {
    for (server, scheme) in each_server() {
        let proxy = Proxy::to(&server.address());
        let builder = Cache::builder().store(format!("{scheme}://{}", proxy.address));
        let (_db, conn) = sqlite(&builder.timeout(Duration::from_secs(1)).build().unwrap());
        Like::fetch(&conn, 1).unwrap();
        proxy.set_delay(Duration::from_millis(550));
        let before = conn.cache().stats();
        (0..20).for_each(|_| _ = Like::fetch(&conn, 1).unwrap());
        assert!(conn.cache().stats().since(&before).round_trips <= 3);
        proxy.set_delay(Duration::ZERO);
        eventually("it is back in use", || conn.cache().stats().servers_down == 0);
    }
}

/// The timeout is so long that the test would fail if any server were asked only after another had timed out.
#[test]
fn a_blocking_caller_asks_all_servers_before_it_waits_for_one() {
    let listeners = [(); 4].map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let addresses = listeners.each_ref().map(|listener| listener.local_addr().unwrap().to_string());
    let builder = Cache::builder().store(format!("memcache://{}", addresses.join(",")));
    // A connection to a file would ask the store for fingerprints as it opens.
    let mut plain = SqliteConnection::establish(":memory:").unwrap();
    plain.batch_execute(&identity_cache_tests::schema::script(Engine::Sqlite)).unwrap();
    let conn = Sqlite::new(plain, builder.timeout(Duration::from_secs(3600)).build().unwrap()).unwrap();
    let fetch = std::thread::spawn(move || Like::fetch_multi(&conn, 1..=100).unwrap().len());
    let mut unanswered = Vec::new();
    for listener in &listeners {
        listener.set_nonblocking(true).unwrap();
        eventually("this server is dialed too", || listener.accept().map(|stream| unanswered.push(stream)).is_ok());
    }
    drop((listeners, unanswered));
    assert_eq!(fetch.join().unwrap(), 3);
}

#[test]
fn thousands_of_tasks_share_a_few_sockets() {
    let (server, db) = (Server::memcached(&[]), Database::seeded(Engine::Sqlite));
    let cache = cache_on(&format!("memcache://{}", server.address()));
    block_on(async {
        let pool: DeadPool<AsyncSqlite> = cache.deadpool_pool(&db.url).await.unwrap();
        Like::fetch(&pool, 1).await.unwrap();
        server.set_paused(true);
        let fetch = |pool: DeadPool<AsyncSqlite>| tokio::spawn(async move { Like::fetch(&pool, 1).await.unwrap() });
        let tasks: Vec<_> = std::iter::repeat_n(pool, 3000).map(fetch).collect();
        server.set_paused(false);
        for task in tasks {
            task.await.unwrap();
        }
    });
    assert_eq!((cache.stats().hits, cache.stats().store_errors), (3000, 0));
    assert!(server.stat("total_connections") < 64);
}

#[test]
fn a_crowd_of_tasks_shares_its_round_trips() {
    for (server, scheme) in each_server() {
        let db = Database::seeded(Engine::Sqlite);
        let cache =
            identity_cache_tests::stores::builder().store(format!("{scheme}://{}", server.address())).build().unwrap();
        // On one thread, all the tasks have asked before the first has its answer.
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let pool: DeadPool<AsyncSqlite> = cache.deadpool_pool(&db.url).await.unwrap();
            Like::fetch_multi(&pool, 1..=64).await.unwrap();
            let before = cache.stats();
            let fetch = |id| {
                let pool = pool.clone();
                tokio::spawn(async move { Like::fetch_by_id(&pool, id).await.unwrap().map(|like| like.id) })
            };
            let tasks: Vec<_> = (1..=64).map(fetch).collect();
            for (id, task) in (1..).zip(tasks) {
                assert_eq!(task.await.unwrap(), (id <= 3).then_some(id));
            }
            let change = cache.stats().since(&before);
            assert_eq!((change.hits, change.misses), (64, 0));
            assert!(change.round_trips <= 4, "{change:?}");
        });
    }
}

#[test]
fn a_split_value_that_is_replaced_leaves_no_chunks_behind() {
    let map = Map::default();
    let builder = Cache::builder().custom_store(map.clone()).item_limit(64 << 10).compress_above(usize::MAX);
    let (_db, conn) = sqlite(&builder.build().unwrap());
    for letter in 'a'..='j' {
        let bio = String::from(letter).repeat(200_000);
        User::update_and_expire(&conn, 1, users::bio.eq(&bio)).unwrap();
        assert!((0..2).all(|_| User::fetch(&conn, 1).unwrap().bio.as_ref() == Some(&bio)));
    }
    assert_eq!(conn.cache().stats().hits, 10);
    assert!(map.items.lock().unwrap().values().map(Vec::len).sum::<usize>() < 210_000);
}

#[test]
fn generations_do_not_expire_and_marks_outlive_whoever_made_them() {
    let server = Server::redis("");
    let (_db, conn) = sqlite(&cache_on(&format!("redis://{}", server.address())));
    let brief = Computed::builder(conn.cache(), "brief").ttl(Duration::from_secs(1)).depends_on::<User>();
    brief.build(|keys: Vec<u32>, ()| Ok(keys.into_iter().map(|key| (key, key)).collect())).unwrap().get(1).unwrap();
    let ttls = |pattern: &str| -> Vec<i64> {
        let keys = server.ask::<Vec<String>>(&format!("KEYS {pattern}"));
        keys.iter().map(|key| server.ask(&format!("TTL {key}"))).collect()
    };
    assert!(ttls("ic::users:m::")[0] > 1_290_000);
    assert!(ttls("*!").len() >= 2 && ttls("*!").iter().all(|ttl| *ttl == -1));

    let memcached = Server::memcached(&[]);
    let (_db, conn) = sqlite(&cache_on(&format!("memcache://{}", memcached.address())));
    Like::fetch(&conn, 1).unwrap();
    assert_eq!(memcached.tell(b"mg ic::! t\r\n"), "HD t-1\r\n");
}

#[test]
fn the_local_tier_keeps_no_long_lookup() {
    let tier = Local::new(100, Duration::from_secs(60));
    let (_db, conn) = sqlite(&Cache::builder().local::<User>(tier).build().unwrap());
    for (length, kept) in [(5000, 0), (500, 1)] {
        assert!(User::fetch_by_email(&conn, "x".repeat(length)).unwrap().is_none());
        assert_eq!(conn.cache().stats().local_entries, kept);
    }
}

#[test]
fn a_large_batch_holds_the_leases_of_one_piece_at_a_time() {
    let (map, probe) = (Map::default(), Probe::default());
    let (_db, mut conn) = sqlite(&Cache::builder().custom_store(map.clone()).build().unwrap());
    conn.set_instrumentation(probe.clone());
    let (count, counted) = std::sync::mpsc::channel();
    probe.before("FROM likes", move || count.send(map.keys("ic::likes:r:id:").unwrap().len()).unwrap());
    let ids = || (1..=21_000).rev().chain([21_000, 1]);
    for _ in 0..2 {
        let found: Vec<_> = Like::fetch_multi(&conn, ids()).unwrap().iter().map(|like| like.id).collect();
        assert_eq!(found, [3, 2, 1, 1]);
    }
    // The family's generation is among them.
    assert_eq!(counted.recv_timeout(identity_cache_tests::PATIENCE).unwrap(), 10_001);
    assert_eq!(conn.cache().stats().fills, 21_000);

    let sizes = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let seen = sizes.clone();
    let doubles = Computed::builder(conn.cache(), "doubles").build(move |keys: Vec<u32>, ()| {
        seen.lock().unwrap().push(keys.len());
        Ok(keys.into_iter().map(|key| (key, 2 * key)).collect())
    });
    assert!(doubles.unwrap().get_multi(0..12_000).unwrap().into_iter().eq((0..12_000).map(|key| Some(2 * key))));
    assert_eq!(*sizes.lock().unwrap(), [10_000, 2000]);
}
