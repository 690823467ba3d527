//! Upgrading from the first release, which runs beside this build as a program of its own.

use std::process::Command;

use super::support::*;
use crate::processes::Process;

fn released(db: &Database) -> Process {
    earlier_release(db, 0)
}

/// They are numbered from the oldest.
pub(super) fn earlier_release(db: &Database, nth: usize) -> Process {
    let programs = identity_cache_tests::server_url("IDENTITY_CACHE_RELEASED");
    let program = programs.split(':').nth(nth).unwrap();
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
    let open = "SELECT count(*) FROM pg_proc WHERE pronamespace = current_schema()::regnamespace AND prorettype = 'trigger'::regtype
                AND has_function_privilege('public', oid, 'EXECUTE')";
    assert!(db.numbers(open)[0] > 0);
    db.install_capture();
    assert_eq!(db.numbers(open), [0]);
    db.run("INSERT INTO shops (name) VALUES ('C')");
    assert_eq!(db.numbers("SELECT lastval() FROM shops WHERE id = 3"), [3]);
}

#[test]
fn the_two_releases_read_and_expire_each_others_long_lists() {
    let db = Database::seeded(Engine::Sqlite);
    db.run(&format!("INSERT INTO likes SELECT 100 + n, 2 FROM {}", db.series(3000)));
    db.install_outbox();
    let mut old = released(&db);
    let cache = builder_for(&db, StoreKind::Memcached).capture(true).build().unwrap();
    let (new, probe) = probed::<SqliteConnection>(&db.url, &cache, "SELECT 1");
    let total = || Like::fetch_page_by_variant_id(&new, 2, identity_cache::Page::offset(0, 0)).unwrap().total;

    // The old release replaces a head that stands alone, and its whole list then serves a page.
    assert_eq!((total(), old.tell("list")), (3000, "3000 ids, 1 missed".into()));
    probe.take();
    assert_eq!((total(), probe.take().len()), (3000, 0));

    assert_eq!(old.tell("DELETE FROM likes WHERE id = 101"), "done");
    assert_eq!(Like::fetch_id_by_variant_id(&new, 2).unwrap().len(), 2999);
    assert_eq!(old.tell("list"), "2999 ids, 0 missed");
    assert_eq!(old.tell("DELETE FROM likes WHERE id = 102"), "done");
    assert_eq!(total(), 2998);
}
