//! Processes that share a store follow the log through one of them.

use identity_cache::Attached;

use super::support::*;

type Process = (Attached<diesel::pg::Pg>, Probe);

fn fleet(db: &Database, store: &Map) -> Vec<Process> {
    // On a busy machine the bulletins are late, and a shorter bound would have every process read the log itself.
    let builder =
        || capturing().custom_store(store.clone()).in_process(8 << 20).max_lag(MAX_LAG).check_interval(CHECK_INTERVAL);
    (0..3).map(|_| process::<PgConnection>(db, builder())).collect()
}

fn all_show(fleet: &[Process], expected: i32) {
    eventually("every process shows it", || fleet.iter().all(|(source, _)| score(source) == expected));
}

/// Waits for a spell in which `work` is done and only one process asks the database anything but for users. Returns that one.
fn leader_during(fleet: &[Process], mut work: impl FnMut()) -> usize {
    let mut busy = Vec::new();
    eventually("only one process follows the database", || {
        fleet.iter().for_each(|(_, probe)| _ = probe.take());
        work();
        let mut heard = vec![0; fleet.len()];
        // Several checks fall due within so many polls.
        eventually("the log is polled", || {
            let upkeep = |probe: &Probe| probe.take().iter().filter(|sql| !sql.contains("FROM users")).count();
            heard.iter_mut().zip(fleet).for_each(|(count, (_, probe))| *count += upkeep(probe));
            heard.iter().any(|count| *count > 15)
        });
        busy = Vec::from_iter((0..fleet.len()).filter(|nth| heard[*nth] > 0));
        busy.len() == 1
    });
    busy[0]
}

#[test]
fn one_process_reads_the_log_for_all_and_another_takes_over_when_it_stops() {
    let (db, store) = (captured(Engine::Postgres), Map::default());
    let mut fleet = fleet(&db, &store);
    let mut next = 0;
    let mut write = |fleet: &[Process]| {
        all_show(fleet, next);
        next += 1;
        db.run(&format!("UPDATE users SET score = {next}"));
        all_show(fleet, next);
    };
    let leader = leader_during(&fleet, || write(&fleet));
    fleet.remove(leader);
    write(&fleet);
    leader_during(&fleet, || write(&fleet));

    store
        .items
        .lock()
        .unwrap()
        .iter_mut()
        .filter(|(key, _)| key.contains("~bulletin"))
        .for_each(|(_, value)| value.truncate(30));
    write(&fleet);
    leader_during(&fleet, || write(&fleet));
}

#[test]
fn a_bulletin_names_no_key_that_the_store_still_has() {
    let (db, store) = (captured(Engine::Postgres), Map::default());
    let fleet = fleet(&db, &store);
    leader_during(&fleet, || all_show(&fleet, 0));
    // A process that heard of the write before the store did would refill from the old entry, and keep that.
    for next in 1..=20 {
        db.run(&format!("UPDATE users SET score = {next}"));
        all_show(&fleet, next);
    }
    db.run(&format!("INSERT INTO likes (variant_id) SELECT 2 FROM {}; UPDATE users SET score = 21", db.series(5000)));
    all_show(&fleet, 21);
}

#[test]
fn without_their_store_the_processes_follow_the_database_themselves() {
    let db = captured(Engine::Postgres);
    let store = OwnStore::start(StoreKind::Redis);
    let fleet =
        Vec::from_iter((0..3).map(|_| process::<PgConnection>(&db, store.builder().capture(true).in_process(8 << 20))));
    all_show(&fleet, 0);
    for (next, is_cut) in [(1, true), (2, false)] {
        store.set_cut(is_cut);
        db.run(&format!("UPDATE users SET score = {next}"));
        all_show(&fleet, next);
        for (source, probe) in &fleet {
            eventually("it gets hits", || counting(probe, || score(source)) == (next, 0));
        }
    }
}

#[test]
fn a_migration_reaches_the_processes_that_leave_their_checks_to_the_leader() {
    let (db, store) = (captured(Engine::Postgres), Map::default());
    let fleet = fleet(&db, &store);
    leader_during(&fleet, || all_show(&fleet, 0));
    db.run("ALTER TABLE users ENABLE ROW LEVEL SECURITY");
    let began = std::time::Instant::now();
    eventually("all stop caching it", || fleet.iter().all(|(source, _)| source.cache().stats().uncached_tables == 1));
    assert!(began.elapsed() < CHECK_INTERVAL * 50, "only the inspection that comes in any case has noticed it");
}
