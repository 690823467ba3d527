//! Golden files: what a release has stored, every later release must open.
//!
//! They are never rewritten. A new format gets new files beside them, which `GOLDEN=new` writes.

use std::path::PathBuf;

use identity_cache::capture::Relay;

use crate::support::*;

/// The file's text, which `make` supplies only if the file is yet to be written.
fn golden(name: &str, make: impl FnOnce() -> String) -> String {
    let path = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("golden").join(name);
    if !path.exists() && std::env::var("GOLDEN").is_ok_and(|value| value == "new") {
        std::fs::write(&path, make()).unwrap();
    }
    std::fs::read_to_string(path).unwrap()
}

fn cache_on(map: &Map) -> CacheBuilder {
    Cache::builder().custom_store(map.clone()).namespace("tenant 1").clock(&TestClock::new()).item_limit(64 << 10)
}

/// One entry of each kind, in each kind of envelope.
fn read_all(conn: &Sqlite) -> String {
    let read = || -> identity_cache::Result<_> {
        Ok(format!(
            "{:?}",
            (
                (
                    Shop::fetch(conn, 1)?.products()[0].variants().len(),
                    User::fetch_by_id(conn, 2)?,
                    OldUser::fetch_by_id(conn, 2)?
                ),
                (
                    User::fetch(conn, 3)?.bio.as_ref().map(String::len),
                    ProductTag::fetch(conn, (1, "RED"))?,
                    Tag::fetch_all(conn)?
                ),
                User::fetch_multi_id_by_host_and_path(
                    conn,
                    [(None, None), (Some("Ünï ço/de"), Some("")), (Some("日本語"), Some("-1.50"))]
                )?,
                (User::fetch_host_by_email(conn, "a")?, Device::fetch_by_id(conn, Serial(-5))?),
            )
        ))
    };
    read().unwrap()
}

fn filled(map: &Map) -> String {
    let (db, conn) = sqlite(&cache_on(map).build().unwrap());
    db.run("UPDATE users SET bio = printf('%.20000c', 'x') WHERE id = 3");
    read_all(&conn)
}

#[test]
fn entries_of_format_1_are_hits_under_the_same_keys() {
    let (today, stored) = (Map::default(), Map::default());
    let answers = filled(&today);
    let file = golden("entries-1.txt", || {
        today.items.lock().unwrap().iter().map(|(key, value)| format!("{key} {}\n", hex::encode(value))).collect()
    });
    let entry =
        |line: &str| line.split_once(' ').map(|(key, value)| (key.to_owned(), hex::decode(value).unwrap())).unwrap();
    stored.items.lock().unwrap().extend(file.lines().map(entry));
    assert_eq!(stored.entry_keys(), today.entry_keys());

    let cache = cache_on(&stored).build().unwrap();
    let (_db, conn) = sqlite(&cache);
    assert_eq!(read_all(&conn), answers);
    assert_eq!((cache.stats().misses, cache.stats().bypasses), (0, 0));
}

/// Nothing listens on these ports, so each key is reported with the server that it was meant for.
#[test]
fn the_routing_of_keys_to_servers_is_fixed() {
    let (sender, routed) = std::sync::mpsc::channel();
    let note = move |failed: &identity_cache::FailedExpiry| {
        failed.keys.iter().for_each(|key| sender.send(format!("{key} {}\n", failed.server)).unwrap());
    };
    let cache = Cache::builder()
        .store("memcache://127.0.0.1:1,127.0.0.1:2,127.0.0.1:3")
        .on_failed_expiry(note)
        .build()
        .unwrap();
    assert!(cache.expire_keys((0..24).map(|id| format!("ic::likes:r:id:{id}"))).is_err());
    let lines: String = routed.try_iter().collect::<std::collections::BTreeSet<_>>().into_iter().collect();
    assert_eq!(lines, golden("routing-1.txt", || lines.clone()));
}

const TABLES: &str = "
    CREATE TABLE likes (id INTEGER PRIMARY KEY, variant_id INTEGER NOT NULL);
    CREATE TABLE variants (id INTEGER PRIMARY KEY, product_id INTEGER, sku VARCHAR(20), position INTEGER, active BOOLEAN);
    INSERT INTO likes VALUES (1, 1);
    INSERT INTO variants VALUES (1, NULL, 'old', 0, TRUE)";

#[test]
fn triggers_and_outbox_rows_of_each_format_are_accepted_and_relayed() {
    (1..=2).for_each(accept_and_relay);
}

/// Each file installs its format for two tables, and puts rows in its outbox as its triggers did.
fn accept_and_relay(format: u8) {
    for_each_engine!(|engine, C| {
        let mut db = Database::empty(engine);
        // On PostgreSQL the SQL names its schema, so this test's must be the file's.
        let schema = "ic_golden";
        if engine == Engine::Postgres {
            db.rename_schema(schema);
        }
        db.run(TABLES);
        let cache = Cache::builder().capture(true).build().unwrap();
        let file = golden(&format!("capture-{format}-{engine:?}.sql").to_lowercase(), || {
            let up = identity_cache::capture::migration(&mut C::establish(&db.url).unwrap()).unwrap().up;
            let plan = up
                .lines()
                .find(|line| line.contains(r#""name":"likes"},"targets""#))
                .unwrap()
                .split('\'')
                .nth(1)
                .unwrap();
            format!(
                "{up}\nINSERT INTO identity_cache_outbox (writer, plan, old_keys, new_keys) VALUES (0, '{plan}', NULL, 'i2,i1');\n"
            )
        });
        db.run("INSERT INTO likes VALUES (2, 1)");
        db.run(&file);
        let mut conn = connect::<C>(&db, &cache);
        let read = |conn: &CachedConnection<C>| {
            (Variant::fetch(conn, 1).unwrap().likes().len(), Variant::fetch_id_by_sku(conn, "new").unwrap())
        };
        assert_eq!(read(&conn), (2, vec![]));

        let before = cache.stats();
        let relay = Relay::start::<C>(&cache, &db.url).unwrap();
        eventually("the stored row is relayed", || db.outbox_rows() == 0);
        relay.stop();
        read(&conn);
        assert_eq!(cache.stats().since(&before).misses, 1);

        conn.batch_execute("DELETE FROM likes; UPDATE variants SET sku = 'new'").unwrap();
        assert_eq!(read(&conn), (0, vec![1]));
    });
}

#[test]
fn the_triggers_and_the_rows_of_the_log_are_accepted_and_followed() {
    for_each_engine!(|engine, C| {
        let mut db = Database::empty(engine);
        if engine == Engine::Postgres {
            db.rename_schema("ic_golden_log");
        }
        db.run(TABLES);
        db.run("INSERT INTO likes VALUES (2, 1), (3, 1)");
        let file = golden(&format!("capture-3-{engine:?}.sql").to_lowercase(), || {
            identity_cache::capture::migration(&mut C::establish(&db.url).unwrap()).unwrap().up
        });
        db.run(&file);
        let cache = identity_cache_tests::stores::builder().capture(true).build().unwrap();
        let mut opened = None;
        assert_eq!(logs::warnings(|| opened = Some(connect::<C>(&db, &cache))), [""; 0]);
        let mut conn = opened.unwrap();
        let likes = |conn: &CachedConnection<C>| Like::fetch_multi(conn, [1, 2, 3]).unwrap().len();
        assert_eq!(likes(&conn), 3);

        // One row of the log with two rows of `likes`, each as its id and its variant.
        let (column, value) = if engine == Engine::Mysql { (", writer", ", 0") } else { ("", "") };
        db.run(&format!(
                r#"INSERT INTO {} (plan, new_keys{column})
                   SELECT id, 'i2,i1;i3,i1'{value} FROM identity_cache_plans WHERE body LIKE '%"name":"likes"}},"targets"%'"#,
                db.changes_table()
            ));
        conn.batch_execute("UPDATE variants SET sku = 'new'").unwrap();
        let before = cache.stats();
        assert_eq!((likes(&conn), cache.stats().since(&before).misses), (3, 2));
        conn.batch_execute("DELETE FROM likes").unwrap();
        assert_eq!(likes(&conn), 0);
    });
}
