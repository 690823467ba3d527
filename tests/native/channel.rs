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
