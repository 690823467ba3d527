//! The relays of several processes, of which only one polls the outbox.

use std::time::Duration;

use super::support::*;

#[test]
fn one_relay_polls_for_all_and_another_takes_over_when_it_stops() {
    let db = captured(Engine::Postgres);
    let start = |_| {
        let cache = builder_for(&db, StoreKind::Memcached).capture(true).build().unwrap();
        let probe = Probe::default();
        (cache.attach(own_pool::<PgConnection>(&db.url, &cache, &probe)).unwrap(), probe)
    };
    let mut processes = Vec::from_iter((0..3).map(start));
    for next in 1..3 {
        let mut polls = vec![0; processes.len()];
        let mut leader = None;
        eventually("one relay polls ten times while the others poll once at most", || {
            for (count, (_, probe)) in polls.iter_mut().zip(&processes) {
                *count += probe.take().iter().filter(|sql| sql.contains("identity_cache_changes(")).count();
            }
            if let Some(busiest) = polls.iter().position(|count| *count >= 10) {
                leader = (polls.iter().filter(|count| **count > 1).count() == 1).then_some(busiest);
                polls.fill(0);
            }
            leader.is_some()
        });
        processes.remove(leader.unwrap());
        assert_eq!(score(&processes[0].0), next - 1);
        db.run(&format!("UPDATE users SET score = {next}"));
        eventually("another relay expires it", || score(&processes[0].0) == next);
    }
}

#[test]
fn a_relay_that_does_not_lead_still_passes_now_and_then() {
    let db = captured(Engine::Postgres);
    let store = OwnStore::start(StoreKind::Redis);
    let start = |_| {
        // A leader is given up for lost only after five of these intervals.
        let builder = store.builder().capture(true).relay_interval(Duration::from_millis(200));
        let cache = builder.check_interval(Duration::from_millis(400)).build().unwrap();
        let probe = Probe::default();
        (cache.attach(own_pool::<PgConnection>(&db.url, &cache, &probe)).unwrap(), probe)
    };
    let processes = Vec::from_iter((0..2).map(start));
    for (_, probe) in &processes {
        let mut passes = 0;
        eventually("it passes ten times", || {
            passes += probe.take().iter().filter(|sql| sql.contains("identity_cache_changes(")).count();
            passes >= 10
        });
    }
}
