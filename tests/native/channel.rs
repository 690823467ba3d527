use std::time::Duration;

use identity_cache::Local;

use crate::processes::{Process, actor};
use crate::support::*;

#[test]
fn another_process_shows_through_the_channel_and_within_the_age_while_it_is_down() {
    let (db, redis, clock) = (Database::seeded(Engine::Postgres), Server::redis(""), TestClock::new());
    db.install_capture();
    // The first connection with capture clears the namespace, which must not be the writer's below.
    connect::<PgConnection>(&db, &builder_for(&db, StoreKind::Memcached).capture(true).build().unwrap());
    let proxy = Proxy::to(&redis.address());
    let builder =
        builder_for(&db, StoreKind::Memcached).clock(&clock).local::<User>(Local::new(100, Duration::from_secs(60)));
    let cache = builder.channel(format!("redis://{}", proxy.address)).build().unwrap();
    let conn = connect::<PgConnection>(&db, &cache);
    let score = |id| User::fetch(&conn, id).unwrap().score;
    let bump = || {
        Process::start(actor("write", &db, StoreKind::Memcached).arg(format!("redis://{}", redis.address()))).finish()
    };
    let connected = |state| eventually("the channel follows", || cache.stats().channel_connected == state);
    connected(1);
    assert_eq!((score(1), score(3)), (0, 0));

    // A quiet spell must cost no message.
    let pings = || redis.ask::<String>("INFO commandstats").contains("cmdstat_ping");
    eventually("the subscriber has pinged", pings);
    bump();
    eventually("the write is announced", || score(1) == 1);
    let before = cache.stats();
    score(3);
    assert_eq!(cache.stats().since(&before).local_hits, 1);

    proxy.set_cut(true);
    connected(0);
    bump();
    assert_eq!(score(1), 1);
    clock.advance(Duration::from_secs(60));
    assert_eq!(score(1), 2);

    bump();
    assert_eq!(score(1), 2);
    proxy.set_cut(false);
    connected(1);
    assert_eq!(score(1), 3);
}

fn announcements(redis: &Server) -> u32 {
    let stats = redis.ask::<String>("INFO commandstats");
    let calls = stats.lines().find_map(|line| line.strip_prefix("cmdstat_publish:calls="));
    calls.map_or(0, |calls| calls.split(',').next().unwrap().parse().unwrap())
}

#[test]
fn an_expiry_has_been_announced_when_its_write_returns() {
    let (db, redis) = (Database::seeded(Engine::Sqlite), Server::redis(""));
    let distant = Proxy::delaying(&redis.address(), Duration::from_millis(50));
    let cache = Cache::builder().timeout(PATIENT).channel(format!("redis://{}", distant.address)).build().unwrap();
    let pool = block_on(cache.deadpool_pool::<crate::cancellation::AsyncSqlite>(&db.url)).unwrap();
    for write in 1..4 {
        block_on(User::update_and_expire(&pool, 1, users::score.eq(write))).unwrap();
        assert_eq!(announcements(&redis), write as u32);
    }
}

#[test]
fn an_expiry_that_was_queued_is_announced_when_it_is_delivered() {
    let (store, redis) = (Server::memcached(&[]), Server::redis(""));
    let writers_way = Proxy::to(&store.address());
    let through = |address: &str| {
        let builder = Cache::builder().store(format!("memcache://{address}")).timeout(PATIENT);
        builder.channel(format!("redis://{}", redis.address()))
    };
    let (db, writer) = sqlite(&through(&writers_way.address).build().unwrap());
    let cache = through(&store.address()).local::<User>(Local::new(10, Duration::from_secs(3600))).build().unwrap();
    let reader: Sqlite = connect(&db, &cache);
    eventually("it listens", || cache.stats().channel_connected == 1);
    User::fetch(&reader, 1).unwrap();

    writers_way.set_cut(true);
    User::update_and_expire(&writer, 1, users::score.eq(1)).unwrap();
    eventually("it has taken the old row from the store again", || {
        User::fetch(&reader, 1).unwrap().score == 0 && cache.stats().hits > 0
    });
    writers_way.set_cut(false);
    eventually("the delivery is announced", || User::fetch(&reader, 1).unwrap().score == 1);
}
