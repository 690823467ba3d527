//! Upgrading from the first release, which runs beside this build as a program of its own.

use std::process::Command;

use super::support::*;
use crate::processes::Process;

fn released(db: &Database) -> Process {
    let program = identity_cache_tests::server_url("IDENTITY_CACHE_RELEASED");
    Process::start(Command::new(program).args([&db.url, &StoreKind::Memcached.url(), &db.name]))
}

#[test]
fn after_this_builds_install_the_first_release_still_starts_and_the_two_expire_each_other() {
    for_each_engine!(|engine, C| {
        let db = Database::seeded(engine);
        let mut old = released(&db);
        assert_eq!([old.tell("install"), old.tell("score")], ["done", "0"]);
        let cache = builder_for(&db, StoreKind::Memcached).capture(true).build().unwrap();
        let (before_install, probe) = probed::<C>(&db.url, &cache, "SELECT 1");
        assert_eq!(counting(&probe, || score(&before_install)), (0, 0));

        db.run("UPDATE users SET score = 1");
        db.install_capture();
        let mut opened = None;
        assert_eq!(logs::warnings(|| opened = Some(probed::<C>(&db.url, &cache, "SELECT 1"))), [""; 0]);
        let (mut new, probe) = opened.unwrap();
        assert_eq!(counting(&probe, || score(&new)), (0, 0), "the upgrade keeps the entries");
        let relay = Relay::start::<C>(&cache, &db.url).unwrap();
        eventually("the rows from before the upgrade are expired", || db.outbox_rows() == 0);
        relay.stop();
        assert_eq!((score(&new), old.tell("score")), (1, "1".into()));

        // A restart of the old release installs again, which must undo nothing.
        assert_eq!(old.tell("install"), "done");
        assert_eq!(old.tell("UPDATE users SET score = 2"), "done");
        assert_eq!((score(&new), old.tell("score")), (2, "2".into()));
        new.run("UPDATE users SET score = 3");
        assert_eq!((old.tell("score"), score(&new)), ("3".into(), 3));
        db.run("UPDATE users SET score = 4; DELETE FROM shops");
        assert_eq!(old.tell("relay"), "done");
        eventually("the old relay drains the new triggers' rows", || score(&new) == 4 && db.outbox_rows() == 0);

        let fresh_cache = builder_for(&db, StoreKind::Memcached).capture(true).build().unwrap();
        assert_eq!(logs::warnings(|| drop(connect::<C>(&db, &fresh_cache))), [""; 0]);
    });
}

#[test]
fn install_closes_the_first_releases_functions_and_ends_its_sequence() {
    let db = Database::seeded(Engine::Postgres);
    assert_eq!(released(&db).tell("install"), "done");
    let warnings = logs::warnings(|| drop(connect::<PgConnection>(&db, &capturing().build().unwrap())));
    assert!(matches!(&warnings[..], [only] if only.contains("capture::install")), "{warnings:?}");
    let open = "SELECT count(*) FROM pg_proc WHERE pronamespace = current_schema()::regnamespace AND prosecdef
                AND has_function_privilege('public', oid, 'EXECUTE')";
    assert!(db.numbers(open)[0] > 0);
    db.install_capture();
    assert_eq!(db.numbers(open), [0]);
    db.run("INSERT INTO shops (name) VALUES ('C')");
    assert_eq!(db.numbers("SELECT lastval() FROM shops WHERE id = 3"), [3]);
}
