//! Callers that want the same cold entry. The clock stands still, so no lease runs out by chance.

use std::sync::mpsc::{Sender, channel};
use std::thread::{Scope, ScopedJoinHandle, scope};
use std::time::Duration;

use identity_cache::Lease;

use super::world::*;

fn frozen(w: &World) -> (Cache, TestClock) {
    let clock = TestClock::new();
    (w.builder().clock(&clock).build().unwrap(), clock)
}

fn start<'s, T: Send + 's>(scope: &'s Scope<'s, '_>, work: impl FnOnce() -> T + Send + 's) -> ScopedJoinHandle<'s, T> {
    scope.spawn(|| {
        let _runtime = identity_cache_tests::RUNTIME.enter();
        work()
    })
}

/// Starts a fetch of user 1, and returns once it has read the row. It goes on when the sender drops.
fn stalled_filler<'s>(w: &World, scope: &'s Scope<'s, '_>, cache: &Cache) -> (Sender<()>, ScopedJoinHandle<'s, i32>) {
    let ((loaded, has_loaded), (go_on, released)) = (channel(), channel::<()>());
    let conn = w.conn_on(cache);
    w.probe.after("FROM users", move || {
        loaded.send(()).unwrap();
        let _ = released.recv_timeout(identity_cache_tests::PATIENCE);
    });
    let filler = start(scope, move || User::fetch(&conn, 1).go().unwrap().score);
    has_loaded.recv_timeout(identity_cache_tests::PATIENCE).unwrap();
    w.probe.take();
    (go_on, filler)
}

on_each_store! {
    fn waiters_share_one_load_and_hold_no_connection(w) {
        let cache = frozen(w).0;
        let pool = w.pool_on(&cache, 1);
        scope(|scope| {
            let (go_on, _) = stalled_filler(w, scope, &cache);
            let waiters: Vec<_> = (0..8).map(|_| start(scope, || User::fetch(&pool, 1).go().unwrap().id)).collect();
            eventually("they wait", || cache.stats().waits == 8);
            let _only = pool.get().go().unwrap();
            w.queries(0, || {
                drop(go_on);
                assert!(waiters.into_iter().all(|waiter| waiter.join().unwrap() == 1));
            });
        });
        assert_eq!((cache.stats().misses, cache.stats().hits), (1, 8));
    }

    fn a_caller_after_a_write_does_not_join_the_load_before_it(w) {
        let cache = frozen(w).0;
        let (early, late) = (w.conn_on(&cache), w.conn_on(&cache));
        scope(|scope| {
            let (go_on, filler) = stalled_filler(w, scope, &cache);
            let waiter = start(scope, || User::fetch(&early, 1).go().unwrap().score);
            eventually("it waits", || cache.stats().waits == 1);
            User::update_and_expire(&late, 1, users::score.eq(1)).go().unwrap();
            assert_eq!(User::fetch(&late, 1).go().unwrap().score, 1);
            drop(go_on);
            assert_eq!(filler.join().unwrap(), 0);
            // The waiter began before the write, so either score is right for it.
            waiter.join().unwrap();
            assert_eq!(cache.stats().refused_fills, 1);
        });
        assert_eq!(User::fetch(&late, 1).go().unwrap().score, 1);
    }

    fn fifty_callers_take_over_from_a_filler_that_died(w) {
        let (cache, clock) = frozen(w);
        let pool = w.pool_on(&cache, 4);
        scope(|scope| {
            let (_never, _) = stalled_filler(w, scope, &cache);
            let fetch = |nth: usize| if nth.is_multiple_of(2) { ids!(User::fetch_multi(&pool, [3, 1]).go().unwrap()) } else { vec![3, User::fetch(&pool, 1).go().unwrap().id] };
            User::fetch(&pool, 3).go().unwrap();
            let callers: Vec<_> = (0..50).map(|nth| start(scope, move || fetch(nth))).collect();
            eventually("they wait", || cache.stats().waits == 50);
            w.queries(1, || {
                clock.advance(Duration::from_secs(2));
                assert!(callers.into_iter().all(|caller| caller.join().unwrap() == [3, 1]));
            });
        });
    }

    fn overlapping_batches_and_lookups_load_each_key_once(w) {
        let cache = frozen(w).0;
        let pool = w.pool_on(&cache, 4);
        let barrier = std::sync::Barrier::new(8);
        scope(|scope| {
            for nth in 0..8 {
                let (pool, barrier) = (&pool, &barrier);
                start(scope, move || {
                    let wanted: Vec<i32> = if nth % 2 == 0 { (nth..40).collect() } else { (0..40).rev().collect() };
                    barrier.wait();
                    Like::fetch_multi(pool, wanted).go().unwrap();
                    assert_eq!(User::fetch_id_by_email(pool, "a").go().unwrap(), Some(1));
                });
            }
        });
        assert_eq!((cache.stats().misses, cache.stats().fills), (41, 41));
    }

    fn a_wait_that_runs_out_reads_the_database_or_fails_by_choice(w) {
        let (cache, clock) = frozen(w);
        let conn = w.conn_on(&cache);
        let fetch = |lease| User::request_by_id(1).fetch_with_lease(&conn, lease).go();
        scope(|scope| {
            let (_never, _) = stalled_filler(w, scope, &cache);
            assert!(w.queries(1, || fetch(Lease::new().tries(0))).unwrap().is_some());
            assert!(matches!(fetch(Lease::new().wait(Duration::ZERO).fail_on_timeout(true)), Err(Error::LeaseTimeout)));
            let before = cache.stats().round_trips;
            let waiter = start(scope, || fetch(Lease::new().wait(Duration::from_secs(1)).fail_on_timeout(true)));
            eventually("it polls", || cache.stats().round_trips > before + 2);
            clock.advance(Duration::from_secs(1));
            assert!(matches!(waiter.join().unwrap(), Err(Error::LeaseTimeout)));
        });
    }
}
