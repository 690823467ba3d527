//! `install`, `migration`, `upgrade`, `uninstall` and `clear`.

use std::sync::atomic::{AtomicBool, Ordering};

use identity_cache::with_source;

use crate::support::*;

fn is_installed(db: &Database) -> bool {
    db.try_run("SELECT * FROM identity_cache_plans").is_ok()
}

#[test]
fn install_captures_tables_and_with_no_names_repairs_them() {
    for engine in ENGINES {
        let db = with_jots(engine);
        assert!(refusal(&db.url, &["install"]).contains("cure: run `identity-cache install TABLE…`"));
        assert!(text(&db.url, &["install", "jots", "--dry-run"]).contains("CREATE TRIGGER"));
        assert!(refusal(&db.url, &["install", "jots", "jtos"]).contains("there is no table `jtos`"));
        assert!(!is_installed(&db));

        assert_eq!(run(&db.url, &["install", "jots"])["captured"], json!(["jots"]));
        assert_eq!(run(&db.url, &["install", "--dry-run"])["sql"], "");
        let mut app = App::in_process(&db.url);
        eventually("it gets hits", || app.is_hit());

        db.run(
            "DROP TABLE jots; CREATE TABLE jots (id INTEGER PRIMARY KEY, slug VARCHAR(40) NOT NULL, author_id INTEGER NOT NULL);
             INSERT INTO jots VALUES (1, 'anew', 1)",
        );
        assert_eq!(outcome(&mut command(&db.url, &["check"])).0, 1);
        assert!(text(&db.url, &["status"]).contains("the triggers on `jots` are missing"));
        run(&db.url, &["install"]);
        assert_eq!(run(&db.url, &["check"])["ok"], true);
        eventually("it gets hits again", || app.slug() == "anew" && app.is_hit());
    }
}

#[test]
fn a_granted_role_has_all_that_an_application_needs() {
    for engine in [Engine::Postgres, Engine::Mysql] {
        let db = with_jots(engine);
        let name = format!("{}_App", db.name);
        let (role, spelled, create) = match engine {
            Engine::Postgres => (name.clone(), format!("\"{name}\""), "LOGIN PASSWORD 'x'"),
            _ => (format!("{name}@127.0.0.1"), format!("{name}@'127.0.0.1'"), "IDENTIFIED BY 'x'"),
        };
        db.run(&format!("CREATE USER {spelled} {create}; GRANT SELECT ON jots TO {spelled}"));
        if engine == Engine::Postgres {
            db.run(&format!("GRANT USAGE ON SCHEMA {} TO {spelled}", db.name));
        }
        let (scheme, rest) = db.url.split_once("://").unwrap();
        let url = format!("{scheme}://{name}:x@{}", rest.split_once('@').unwrap().1);
        assert!(refusal(&url, &["install", "jots"]).contains("cure: "));

        run(&db.url, &["install", "jots"]);
        assert_eq!(outcome(&mut command(&url, &["check"])).0, 1);
        run(&db.url, &["install", "--grant", &role]);
        assert_eq!(run(&url, &["check"])["ok"], true);
        let mut app = App::in_process(&url);
        eventually("it gets hits", || app.is_hit());
        db.run("UPDATE jots SET slug = 'second'");
        eventually("it sees the write", || app.slug() == "second");

        drop(app);
        let disown = if engine == Engine::Postgres { format!("DROP OWNED BY {spelled}; ") } else { String::new() };
        db.run(&format!("{disown}DROP USER {spelled}"));
    }
    assert!(refusal(&with_jots(Engine::Sqlite).url, &["install", "jots", "--grant", "app"]).contains("has no roles"));
}

#[test]
fn a_written_migration_installs_capture_and_takes_it_out_again() {
    for engine in ENGINES {
        let (db, migrations) = (with_jots(engine), tempfile::tempdir().unwrap());
        let arguments = ["migration", "jots", "--migration-dir", migrations.path().to_str().unwrap()];
        let folder = std::path::PathBuf::from(run(&db.url, &arguments)["migration"].as_str().unwrap());
        assert!(!is_installed(&db));
        db.run(&std::fs::read_to_string(folder.join("up.sql")).unwrap());
        let mut app = App::in_process(&db.url);
        eventually("it gets hits", || app.is_hit());
        db.run(&std::fs::read_to_string(folder.join("down.sql")).unwrap());
        assert!(!is_installed(&db));
        db.run("UPDATE jots SET slug = 'second'");
    }
}

#[test]
fn upgrade_moves_an_outbox_to_the_log_and_keeps_what_the_models_need() {
    for engine in ENGINES {
        let db = Database::seeded(engine);
        db.install_outbox();
        let tables =
            |status: &Value| Vec::from_iter(status["tables"].as_array().unwrap().iter().map(|one| one["name"].clone()));
        let before = run(&db.url, &["status"]);
        assert_eq!(before["log"]["format"], "outbox");
        assert!(refusal(&db.url, &["tail"]).contains("cure: upgrade it"));
        assert!(refusal(&db.url, &["upgrade"]).contains("not confirmed"));
        assert_eq!(run(&db.url, &["clear", "users"])["cleared"], json!(["users"]));

        assert_eq!([(); 2].map(|()| run(&db.url, &["upgrade"])["upgraded"].clone()), [true, false]);
        let after = run(&db.url, &["status"]);
        assert_eq!((&after["log"]["format"], tables(&after)), (&json!("log"), tables(&before)));
        let mut app = App::in_process(&db.url);
        let mut likes = || with_source!(app.conn, |source| Variant::fetch(source, 1)).unwrap().likes().len();
        assert_eq!([likes(), likes()], [2, 2]);
        db.run("DELETE FROM likes WHERE id = 1");
        eventually("it sees the write", || likes() == 1);
        assert!(app.cache.stats().fills + app.cache.stats().local_hits > 0 && app.cache.stats().uncached_tables == 0);
        assert!(refusal(&db.url, &["uninstall", "users", "--yes"]).contains("captured for a model"));
    }
}

#[test]
fn uninstall_asks_first_and_harms_neither_a_writer_nor_a_running_process() {
    for engine in ENGINES {
        for tables in [&["jots"][..], &[]] {
            let db = with_jots(engine);
            run(&db.url, &["install", "jots", "authors"]);
            let mut app = App::in_process(&db.url);
            eventually("it gets hits", || app.is_hit());
            let arguments = [&["uninstall"], tables].concat();
            assert_eq!(answering(&db.url, &arguments, "n"), 2);
            assert_eq!(run(&db.url, &["status"])["tables"].as_array().unwrap().len(), 2);

            let is_done = AtomicBool::new(false);
            std::thread::scope(|scope| {
                let writer = scope.spawn(|| {
                    for nth in (2..).take_while(|_| !is_done.load(Ordering::SeqCst)) {
                        db.run(&format!("INSERT INTO jots VALUES ({nth}, 's{nth}', 1)"));
                        std::thread::sleep(std::time::Duration::from_millis(2));
                    }
                });
                let code = answering(&db.url, &arguments, "y");
                is_done.store(true, Ordering::SeqCst);
                assert!(code == 0 && writer.join().is_ok());
            });
            assert_eq!(is_installed(&db), !tables.is_empty());
            db.run("UPDATE jots SET slug = 'second' WHERE id = 1");
            eventually("it reads the database", || app.slug() == "second" && !app.is_hit());
        }
    }
}

#[test]
fn clear_reaches_a_process_through_the_log_and_spares_other_tables() {
    for engine in ENGINES {
        let db = with_jots(engine);
        run(&db.url, &["install", "jots", "authors"]);
        let hour = std::time::Duration::from_secs(3600);
        let mut app = App::start(&db.url, builder().in_process(1 << 20).check_interval(hour));
        for (tables, is_kept) in [(&["authors"][..], true), (&["jots"], false), (&[], false)] {
            eventually("it gets hits", || app.is_hit());
            run(&db.url, &[&["clear"], tables].concat());
            with_source!(app.conn, |source| source.settle()).unwrap();
            assert_eq!(app.is_hit(), is_kept, "{tables:?}");
        }
        assert!(refusal(&db.url, &["clear", "--yes", "jots", "nothing"]).contains("`nothing` is not captured"));
        assert!(refusal(&db.url, &["clear"]).contains("`--yes`"));
    }
}

#[test]
fn a_tables_name_stays_data() {
    for engine in ENGINES {
        let db = with_jots(engine);
        let name = "Odd\"`'; DROP TABLE jots; -- é.x";
        let quote = if engine == Engine::Mysql { "`" } else { "\"" };
        let quoted = format!("{quote}{}{quote}", name.replace(quote, &quote.repeat(2)));
        db.run(&format!("CREATE TABLE {quoted} (id INTEGER PRIMARY KEY, token VARCHAR(9))"));
        assert_eq!(run(&db.url, &["install", name, "--secret", &format!("{name}.token")])["captured"], json!([name]));
        assert_eq!(run(&db.url, &["explain", &format!("SELECT token FROM {quoted}")])["reads_secret"], true);
        assert_eq!(run(&db.url, &["clear", name])["cleared"], json!([name]));
        run(&db.url, &["uninstall", name]);
        assert_eq!(
            (run(&db.url, &["status"])["tables"].clone(), db.numbers("SELECT id FROM jots")),
            (json!([]), vec![1])
        );
    }
}
