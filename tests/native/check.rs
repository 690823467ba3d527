//! `capture::check`: each fault is found, and its cure mends it.

use std::time::Duration;

use identity_cache::capture::{Report, Severity, Topic};

use crate::harmless::support::*;

/// The warnings and errors about `topic`, as they print.
fn problems(report: &Report, topic: Topic) -> String {
    let bad = report.findings().iter().filter(|finding| finding.topic == topic && finding.severity > Severity::Ok);
    bad.map(ToString::to_string).collect()
}

fn check_postgres(url: &str, cache: &Cache) -> Report {
    capture::check(cache, &mut PgConnection::establish(url).unwrap()).unwrap()
}

#[test]
fn missing_triggers_are_an_error_until_they_are_installed() {
    for_each_engine!(|engine, C| {
        let db = Database::seeded(engine);
        let cache = builder_for(&db, StoreKind::Memcached).capture(true).build().unwrap();
        let check = || capture::check(&cache, &mut plain::<C>(&db)).unwrap();
        assert!(!check().is_ok() && problems(&check(), Topic::Triggers).contains("capture::install"), "{}", check());
        db.install_capture();
        let report = check();
        assert!(report.is_ok() && report.to_string().contains(", version 1."), "{report}");
        assert_eq!(problems(&report, Topic::Triggers), "");
        assert_eq!(db.numbers("SELECT count(*) FROM identity_cache_namespaces"), [0], "it writes nothing");

        let without_capture = capture::check(&Cache::in_memory(), &mut plain::<C>(&db)).unwrap();
        assert!(!without_capture.is_ok() && problems(&without_capture, Topic::Triggers).contains("capture(true)"));
    });
}

#[test]
fn the_grants_that_it_gives_are_enough() {
    let db = captured(Engine::Postgres);
    let role = Role::new(&db, "app");
    let cache = capturing().build().unwrap();
    let report = check_postgres(&role.url, &cache);
    assert!(problems(&report, Topic::Tables).contains("may not select"), "{report}");
    let cure = report.findings().iter().find(|finding| finding.topic == Topic::Rights).unwrap().cure.as_ref().unwrap();
    db.run(cure.split_once("run: ").unwrap().1);
    assert!(!report.is_ok() && check_postgres(&role.url, &cache).is_ok());
}

#[test]
fn row_security_and_publications_are_warned_of() {
    let db = captured(Engine::Postgres);
    let name = &db.name;
    db.run(&format!(
        "ALTER TABLE users ENABLE ROW LEVEL SECURITY; CREATE PUBLICATION {name} FOR TABLE identity_cache_plans"
    ));
    let report = check_postgres(&db.url, &capturing().build().unwrap());
    db.run(&format!("DROP PUBLICATION {name}"));
    assert!(report.is_ok(), "{report}");
    for (topic, text) in [(Topic::Tables, "row_security_by"), (Topic::Publication, name)] {
        assert!(problems(&report, topic).contains(text), "{report}");
    }
}

#[test]
fn a_write_that_no_relay_has_taken_is_an_error() {
    let db = captured(Engine::Postgres);
    let cache = capturing().build().unwrap();
    connect::<PgConnection>(&db, &cache);
    db.run("UPDATE users SET score = 1; UPDATE identity_cache_outbox SET created = created - interval '1 minute'");
    let report = check_postgres(&db.url, &cache);
    assert!(!report.is_ok() && problems(&report, Topic::Relay).contains("for 6"), "{report}");
    let _relay = Relay::start::<PgConnection>(&cache, &db.url).unwrap();
    eventually("the relay takes it", || check_postgres(&db.url, &cache).is_ok());
}

#[test]
fn a_store_is_tried_with_each_kind_of_command() {
    let db = captured(Engine::Sqlite);
    let check = |url: String| {
        let cache = capturing().store(url).timeout(Duration::from_secs(5)).build().unwrap();
        capture::check(&cache, &mut plain::<SqliteConnection>(&db)).unwrap()
    };
    let bounded = "maxmemory 64mb\nmaxmemory-policy allkeys-lru";
    let cases = [
        (bounded.to_owned(), true, ""),
        (String::new(), true, "never evicts"),
        (format!("{bounded}\nuser default on nopass ~* +@all -info"), true, "hides `INFO`"),
        (format!("{bounded}\nuser default on nopass ~* +@all -eval"), false, "refuses `EVAL`"),
        (format!("{bounded}\nuser default on nopass ~* +@all -del"), false, "refuses `DEL`"),
        ("requirepass hunter2".to_owned(), false, "password"),
    ];
    for (settings, is_ok, problem) in cases {
        let server = Server::redis(&settings);
        let report = check(format!("redis://{}", server.address()));
        let found = problems(&report, Topic::Store);
        assert!(
            report.is_ok() == is_ok && found.contains(problem) && found.is_empty() == problem.is_empty(),
            "{report}"
        );
    }
    let mut without_cas = Server::memcached(&["-C"]);
    let url = format!("memcache://user:hunter2@{}", without_cas.address());
    assert!(problems(&check(url.clone()), Topic::Store).contains("without `-C`"));
    without_cas.kill();
    let report = check(url).to_string();
    assert!(report.contains("cannot be reached") && !report.contains("hunter2"), "{report}");
}

#[test]
fn it_runs_on_an_async_connection_and_reports_one_that_is_lost() {
    use diesel_async::{AsyncConnection, AsyncPgConnection, SimpleAsyncConnection};

    let db = captured(Engine::Postgres);
    let cache = builder_for(&db, StoreKind::Redis).capture(true).build().unwrap();
    block_on(async {
        let mut conn = AsyncPgConnection::establish(&db.url).await.unwrap();
        assert!(capture::check(&cache, &mut conn).await.unwrap().is_ok());
        conn.batch_execute("SELECT pg_terminate_backend(pg_backend_pid())").await.unwrap_err();
        let report = capture::check(&cache, &mut conn).await.unwrap();
        assert!(!report.is_ok() && problems(&report, Topic::Session).contains("could not be inspected"), "{report}");
    });
}

#[test]
fn a_program_with_no_models_prunes_nothing_and_checks_what_the_database_has_stored() {
    let db = captured(Engine::Sqlite);
    let run = |step: &str| {
        let output = std::process::Command::new(env!("CARGO_BIN_EXE_no_models")).args([step, &db.url]).output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    };
    let triggers = || db.numbers("SELECT count(*) FROM sqlite_master WHERE type = 'trigger'");
    let installed = triggers();
    let refusal = run("prune");
    assert!(refusal.contains("no model"), "{refusal}");
    assert_eq!(triggers(), installed);
    assert!(run("check").starts_with("ok: true"));

    let mut owner = plain::<SqliteConnection>(&db);
    let names = owner.ask("SELECT name AS v FROM sqlite_master WHERE type = 'trigger' AND tbl_name = 'users' LIMIT 1");
    owner.run(&format!("DROP TRIGGER {names}"));
    let report = run("check");
    assert!(report.starts_with("ok: false") && report.contains("`users`"), "{report}");

    for name in owner.ask("SELECT name AS v FROM sqlite_master WHERE type = 'trigger'").split(' ') {
        owner.run(&format!("DROP TRIGGER {name}"));
    }
    assert!(run("check").starts_with("ok: false"));
}

#[test]
fn a_user_who_cannot_see_a_truncation_is_warned() {
    let db = captured(Engine::Mysql);
    let role = Role::with_all_tables(&db, "app");
    let check = || capture::check(&capturing().build().unwrap(), &mut MysqlConnection::establish(&role.url).unwrap());
    assert!(problems(&check().unwrap(), Topic::Durability).contains("GRANT PROCESS"));
    db.run(&format!("GRANT PROCESS ON *.* TO {}", role.name));
    assert_eq!(problems(&check().unwrap(), Topic::Durability), "");
}
