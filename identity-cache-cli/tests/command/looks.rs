//! `status`, `explain`, `tail` and `relay`.

use crate::support::*;

#[test]
fn explain_says_what_a_query_depends_on_or_why_it_is_not_cached() {
    for engine in ENGINES {
        let db = with_jots(engine);
        let bound = if engine == Engine::Postgres { "$1" } else { "?" };
        let join = format!("SELECT a.name FROM jots j JOIN authors a ON a.id = j.author_id WHERE j.slug = {bound}");
        assert_eq!(run(&db.url, &["explain", &join])["refusal"], "table_not_named");

        run(&db.url, &["install", "jots", "authors"]);
        let expected = json!([
            { "table": "authors", "columns": ["id"], "joined": true },
            { "table": "jots", "columns": ["slug"], "joined": false },
        ]);
        assert_eq!(run(&db.url, &["explain", &join])["dependencies"], expected);
        let whole = text(&db.url, &["explain", "SELECT count(*) FROM jots"]);
        assert!(whole.starts_with("Cached until") && whole.contains("jots   any row"), "{whole}");
        assert_eq!(run(&db.url, &["explain", "DELETE FROM jots"])["refusal"], "not_a_read");
        assert!(text(&db.url, &["explain", "SELECT random() FROM jots"]).starts_with("Not cached, because it calls"));
        assert_eq!(db.numbers("SELECT id FROM jots"), [1]);
    }
}

#[test]
fn tail_prints_each_change_by_its_table_and_key_and_no_secret() {
    for engine in ENGINES {
        let db = with_jots(engine);
        run(&db.url, &["install", "jots", "authors", "--secret", "authors.password"]);
        let mut tails =
            [&["tail", "--json"][..], &["tail", "jots"]].map(|arguments| Running::start(&db.url, arguments));
        assert_eq!(tails.each_ref().map(Running::line), ["Following the change log."; 2]);
        let after = |sql: &str| {
            db.run(sql);
            let change: Value = serde_json::from_str(&tails[0].line()).unwrap();
            json!([change["table"], change["kind"], change["old"], change["new"]])
        };
        assert_eq!(
            after("INSERT INTO authors VALUES (2, 'Bo', 'hidden')"),
            json!(["authors", "insert", {}, { "id": "2" }])
        );
        assert_eq!(after("UPDATE jots SET author_id = 2")[3]["author_id"], "2");
        assert!(tails[1].line().ends_with(r#"update  jots  author_id = 1 -> 2, id = 1, slug = "first""#));
        assert_eq!(after("DELETE FROM jots")[1], "delete");
        assert_eq!(tails.each_mut().map(Running::terminate), [Some(0); 2]);
    }
}

#[test]
fn a_relay_expires_a_shared_store_and_status_says_how_far_that_is_behind() {
    for engine in ENGINES {
        let (db, store) = (with_jots(engine), Server::memcached(&[]));
        let url = &format!("memcache://{}", store.address());
        run(&db.url, &["install", "jots"]);
        let status = || run(&db.url, &["status", "--store", url]);
        assert_eq!(status()["stores"][0]["problem"], "no relay has followed the log for it");

        let mut app = App::start(&db.url, builder().store(url).check_interval(std::time::Duration::from_secs(3600)));
        eventually("it gets hits", || app.is_hit());
        db.run("UPDATE jots SET slug = 'second'");
        eventually("the store is behind", || status()["stores"][0]["behind_milliseconds"].as_u64() > Some(0));
        assert_eq!(app.slug(), "first");
        let now = status();
        assert_eq!([&now["tables"][0]["changes_per_minute"], &now["log"]["rows"]], [1, 1], "{now}");
        assert_eq!(now["log"]["recording"], true);

        let mut relay = Running::start(&db.url, &["relay", "--store", url]);
        assert_eq!(relay.line(), "The relay is running.");
        eventually("it sees the write", || app.slug() == "second");
        eventually("the store has caught up", || status()["stores"][0]["behind_milliseconds"] == 0);
        assert_eq!(run(&db.url, &["check", "--store", url])["ok"], true);
        assert_eq!((relay.terminate(), relay.line()), (Some(0), "The relay has stopped.".into()));

        drop(store);
        assert!(text(&db.url, &["status", "--store", url]).contains("cannot be reached"));
    }
}

#[test]
fn an_application_sees_what_became_of_each_query_text_and_none_of_its_values() {
    let db = with_jots(Engine::Sqlite);
    run(&db.url, &["install", "jots"]);
    let mut app = App::start(&db.url, builder().store(StoreKind::Memory.url()));
    for slug in ["hidden", "hidden", "first"] {
        jots::table.filter(jots::slug.eq(slug)).select(jots::id).load_cached::<i32>(&mut app.conn).unwrap();
    }
    let chance = diesel::dsl::sql::<diesel::sql_types::Bool>("random() <> 'hidden'");
    jots::table.filter(chance).select(jots::id).load_cached::<i32>(&mut app.conn).unwrap();
    let stats = app.cache.query_stats();
    let counts = Vec::from_iter(stats.iter().map(|one| (one.hits, one.misses, one.bypasses.clone())));
    assert_eq!(counts, [(1, 2, vec![]), (0, 0, vec![(identity_cache::QueryRefusal::Function, 1)])]);
    assert!(stats.iter().all(|one| one.sql.contains("FROM `jots`") && !one.sql.contains("hidden")), "{stats:?}");
}
