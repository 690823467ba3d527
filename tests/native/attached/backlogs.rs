//! A write of many rows to a database with an outbox, and what it costs everyone else.

use identity_cache::__private::OUTBOX_PAGE;

use super::support::*;

const ROWS: usize = 8 * OUTBOX_PAGE;

fn with_many_likes(engine: Engine) -> Database {
    let db = Database::seeded(engine);
    db.run(&format!("INSERT INTO likes (id, variant_id) SELECT 10 + n, 2 FROM {}", db.series(ROWS)));
    db.install_outbox();
    db
}

fn outbox_reads(probe: &Probe) -> usize {
    probe.take().iter().filter(|sql| sql.contains("identity_cache_read(") || sql.contains("old_keys")).count()
}

#[test]
fn a_fetch_gets_past_a_backlog_in_two_reads_and_a_few_expiries() {
    for_each_engine!(|engine, C| {
        let db = with_many_likes(engine);
        let cache = sleepy().relay(false).build().unwrap();
        let probe = Probe::default();
        let pool = own_pool::<C>(&db.url, &cache, &probe);
        let attached = cache.attach(pool.clone()).unwrap();
        let last_like = || Like::fetch(&attached, 10 + ROWS as i32).unwrap().variant_id;
        let employee = || Employee::fetch(&attached, 5).unwrap().name.clone();
        assert_eq!((score(&attached), last_like(), employee().as_str()), (0, 2, "Ed"));

        db.run("UPDATE likes SET variant_id = 3 WHERE id > 10");
        pool.get().unwrap().run("UPDATE users SET score = 1");
        probe.take();
        assert_eq!(score(&attached), 1);
        assert_eq!(outbox_reads(&probe), 2);
        assert!(cache.stats().expiries_sent < 100, "{:?}", cache.stats());
        assert_eq!(last_like(), 3);
        let before = cache.stats();
        employee();
        assert_eq!(cache.stats().since(&before).hits, 1, "other tables keep their entries");
    });
}

#[test]
fn the_processes_of_a_fleet_leave_a_backlog_to_one_of_them() {
    let db = with_many_likes(Engine::Postgres);
    let start = |_| {
        let cache = builder_for(&db, StoreKind::Memcached).capture(true).build().unwrap();
        let probe = Probe::default();
        (cache.attach(own_pool::<PgConnection>(&db.url, &cache, &probe)).unwrap(), probe)
    };
    let processes = Vec::from_iter((0..4).map(start));
    assert_eq!(score(&processes[0].0), 0);
    db.run("UPDATE likes SET variant_id = 3 WHERE id > 10; UPDATE users SET score = 1");
    eventually("the unrelated write shows", || score(&processes[0].0) == 1);
    eventually("the backlog is gone", || db.outbox_rows() == 0);
    let expired: u64 = processes.iter().map(|(attached, _)| attached.cache().stats().expiries_sent).sum();
    assert!(expired < ROWS as u64 / 2, "{expired} keys were expired");
}
