//! A read that has to wait for its process's own write is still answered from the process's memory.

use identity_cache::capture;

use super::support::*;

#[test]
fn a_read_that_has_waited_uses_what_the_write_spared_and_keeps_what_it_loads() {
    for_each_engine!(|engine, C| {
        let db = captured(engine);
        capture::install_tables(&mut plain::<C>(&db), ["users"]).unwrap();
        // With no relay, each write is still to be expired when the next read begins.
        let cache = drowsy(&TestClock::new()).relay(false).build().unwrap();
        let mut conn: C = plain(&db);
        conn.set_instrumentation(cache.instrumentation());
        let reads: [fn(&Cache, &mut C) -> i32; 2] = [
            |cache, conn| score(&cache.on(conn)),
            |cache, conn| users::table.find(1).select(users::score).fetch_cached_first(&cache.on(conn)).unwrap(),
        ];
        for (new_score, read) in (1..).zip(reads) {
            let old_score = read(&cache, &mut conn);
            let mut after = |write: &str| {
                conn.run(write);
                let before = cache.stats();
                let scores = [read(&cache, &mut conn), read(&cache, &mut conn)];
                let counted = cache.stats().since(&before);
                (scores, counted.misses, counted.local_hits)
            };
            assert_eq!(after("UPDATE users SET score = score + 1 WHERE id = 3"), ([old_score; 2], 0, 2));
            assert_eq!(after(&format!("UPDATE users SET score = {new_score} WHERE id = 1")), ([new_score; 2], 1, 1));
        }
    });
}
