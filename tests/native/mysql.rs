use diesel::sql_types::Text;

use crate::support::*;

type Conn = CachedConnection<MysqlConnection>;

fn pair(db: &Database) -> (Conn, Conn) {
    let cache = Cache::in_memory();
    (connect(db, &cache), connect(db, &cache))
}

fn score(conn: &Conn) -> i32 {
    User::fetch(conn, 1).unwrap().score
}

#[test]
fn a_row_that_cannot_be_read_again_is_not_taken_for_deleted() {
    let db = Database::seeded(Engine::Mysql);
    let (mut conn, other) = pair(&db);
    assert_eq!(User::fetch_id_by_email(&other, "moved").unwrap(), None);
    conn.transaction(|conn| {
        User::expire_by_id(conn, 1)?;
        diesel::update(users::table.find(1)).set(users::email.eq("moved")).execute(conn)?;
        // This hides the real table, behind the wrapper's back. A failed statement leaves MySQL's transaction open.
        conn.with_inner(|plain| plain.batch_execute("CREATE TEMPORARY TABLE users (other INTEGER)"))?;
        User::expire_by_id(conn, 1)?;
        Ok::<_, Error>(conn.with_inner(|plain| plain.batch_execute("DROP TEMPORARY TABLE users"))?)
    })
    .unwrap();
    assert_eq!(User::fetch_id_by_email(&other, "moved").unwrap(), Some(1));
}

#[test]
fn a_change_of_schema_commits_and_so_expires() {
    let db = Database::seeded(Engine::Mysql);
    let (mut conn, other) = pair(&db);
    let rolled_back = conn.transaction(|conn| {
        User::update_and_expire(conn, 1, users::score.eq(1))?;
        conn.batch_execute("CREATE TEMPORARY TABLE scratch (n INTEGER)")?;
        assert_eq!(score(&other), 0);
        conn.batch_execute("CREATE TABLE lasting (n INTEGER)")?;
        assert_eq!(score(&other), 1);
        Err::<(), _>(Error::NotFound)
    });
    assert!(rolled_back.is_err());
}

#[test]
fn with_autocommit_off_every_statement_is_in_a_transaction() {
    let db = Database::seeded(Engine::Mysql);
    let (mut conn, other) = pair(&db);
    conn.batch_execute("SET autocommit = 0").unwrap();
    for new in 1..3 {
        User::update_and_expire(&conn, 1, users::score.eq(new)).unwrap();
        assert_eq!((score(&conn), score(&other)), (new, new - 1));
        conn.batch_execute("COMMIT").unwrap();
        assert_eq!(score(&other), new);
    }
}

#[test]
fn a_truncate_through_a_wrapped_connection_shows_at_once() {
    let db = Database::seeded(Engine::Mysql);
    db.install_capture();
    let mut conn: Conn = connect(&db, &Cache::builder().capture(true).build().unwrap());
    assert!(Like::fetch_exists(&conn, 1).unwrap());
    conn.batch_execute("TRUNCATE likes").unwrap();
    assert!(!Like::fetch_exists(&conn, 1).unwrap());
}

#[test]
fn a_new_cascade_outdates_the_triggers() {
    let db = Database::seeded(Engine::Mysql);
    db.install_capture();
    db.run(
        "CREATE TABLE accounts (id INTEGER PRIMARY KEY); INSERT INTO accounts VALUES (1), (3);
         ALTER TABLE users ADD FOREIGN KEY (id) REFERENCES accounts (id) ON DELETE CASCADE",
    );
    let cache = Cache::builder().capture(true).build().unwrap();
    let refused = Conn::new(MysqlConnection::establish(&db.url).unwrap(), cache.clone()).unwrap_err();
    assert!(refused.to_string().contains("`accounts`"), "{refused}");
    db.install_capture();
    let mut conn: Conn = connect(&db, &cache);
    assert!(User::fetch_exists(&conn, 1).unwrap());
    conn.batch_execute("DELETE FROM accounts").unwrap();
    assert!(!User::fetch_exists(&conn, 1).unwrap());
}

#[test]
fn an_insert_whose_key_cannot_be_known_is_undone() {
    let db = Database::seeded(Engine::Mysql);
    db.run("ALTER TABLE tags MODIFY code VARCHAR(100) NOT NULL DEFAULT (uuid())");
    let (conn, _) = pair(&db);
    Like::insert_and_expire(&conn, likes::variant_id.eq(1)).unwrap();
    let refused = Tag::insert_and_expire(&conn, tags::label.eq("Random")).unwrap_err();
    assert!(refused.to_string().contains("give the key as a value"), "{refused}");
    assert_eq!(db.numbers("SELECT count(*) FROM tags"), [2]);
}

#[derive(QueryableByName)]
struct Equals {
    #[diesel(sql_type = Text)]
    points: String,
}

#[test]
fn characters_that_a_collation_equates_share_a_key() {
    let (db, map) = (Database::empty(Engine::Mysql), Map::default());
    let mut plain = MysqlConnection::establish(&db.url).unwrap();
    let (_seeded, conn) = sqlite(&Cache::builder().custom_store(map.clone()).build().unwrap());
    let mut keys = std::collections::HashMap::new();
    let mut key_of = |point: u32| -> String {
        let find = || {
            let code = format!("x{}x", char::from_u32(point).unwrap());
            ProductTag { product_id: 1, tag_code: code, position: 0 }.expire(&conn).unwrap();
            map.deleted.lock().unwrap().drain(..).find(|key| key.contains(":product_tags:")).unwrap()
        };
        keys.entry(point).or_insert_with(find).clone()
    };
    for collation in ["general_ci", "unicode_ci", "unicode_520_ci", "uca1400_ai_ci"] {
        // U+0345 is a letter in one collation and an accent in the others.
        let classes = diesel::sql_query(format!(
            "SELECT GROUP_CONCAT(seq) AS points FROM seq_0_to_65535 WHERE seq NOT BETWEEN 0xD800 AND 0xDFFF AND seq <> 0x345
             GROUP BY HEX(WEIGHT_STRING(CONVERT(CHAR(seq USING utf32) USING utf8mb4) COLLATE utf8mb4_{collation}))
             HAVING COUNT(*) > 1"
        ));
        let classes = classes.load::<Equals>(&mut plain).unwrap();
        assert!(classes.len() > 300);
        for Equals { points } in classes {
            let keys: std::collections::HashSet<_> =
                points.split(',').map(|point| key_of(point.parse().unwrap())).collect();
            assert_eq!(keys.len(), 1, "{collation}: {points}");
        }
    }
}

#[test]
fn a_pool_whose_connections_never_leave_their_transaction_is_refused() {
    let db = Database::seeded(Engine::Mysql);
    let url = db.url.clone();
    let manager = identity_cache::ConnectionManager::with_connector(&Cache::in_memory(), move || {
        let mut plain = MysqlConnection::establish(&url)?;
        plain.batch_execute("SET autocommit = 0")?;
        Ok(plain)
    });
    let pool = identity_cache::Pool::new(manager, |pool| pool.max_size(1)).unwrap();
    assert!(User::fetch(&pool, 1).unwrap_err().to_string().contains("turn autocommit on"));
    assert!(User::delete_and_expire(&pool, 1).unwrap_err().to_string().contains("turn autocommit on"));
    assert_eq!(pool.cache().stats().fills, 0);
}

diesel::table! { ic_auth.accounts { id -> Integer } }

#[derive(Queryable, Selectable, IdentityCache)]
#[identity_cache(entry = false)]
struct Account {
    id: i32,
}

#[test]
fn a_cascade_may_start_in_another_database() {
    let db = Database::seeded(Engine::Mysql);
    db.run(
        "SET foreign_key_checks = 0; DROP DATABASE IF EXISTS ic_auth; SET foreign_key_checks = 1; CREATE DATABASE ic_auth;
         CREATE TABLE ic_auth.accounts (id INTEGER PRIMARY KEY); INSERT INTO ic_auth.accounts VALUES (1), (3);
         ALTER TABLE users ADD FOREIGN KEY (id) REFERENCES ic_auth.accounts (id) ON DELETE CASCADE",
    );
    let (hooked, _) = pair(&db);
    assert!(User::fetch_exists(&hooked, 1).unwrap());
    Account::delete_and_expire(&hooked, 1).unwrap();
    assert!(!User::fetch_exists(&hooked, 1).unwrap());

    db.install_capture();
    let mut captured: Conn = connect(&db, &Cache::builder().capture(true).build().unwrap());
    assert!(User::fetch_exists(&captured, 3).unwrap());
    captured.batch_execute("DELETE FROM ic_auth.accounts").unwrap();
    assert!(!User::fetch_exists(&captured, 3).unwrap());
    db.run("SET foreign_key_checks = 0; DROP TABLE users");
    identity_cache::capture::uninstall(&mut MysqlConnection::establish(&db.url).unwrap()).unwrap();
    assert_eq!(db.numbers("SELECT count(*) FROM information_schema.triggers WHERE trigger_schema = 'ic_auth'"), [0]);
}

#[test]
fn a_table_that_cannot_roll_back_is_refused() {
    let db = Database::seeded(Engine::Mysql);
    db.run("ALTER TABLE seos ENGINE = MyISAM");
    let refused = identity_cache::capture::install(&mut MysqlConnection::establish(&db.url).unwrap()).unwrap_err();
    assert!(refused.to_string().contains("`seos`") && refused.to_string().contains("InnoDB"), "{refused}");
}

#[test]
fn installing_gives_way_at_a_busy_table_and_tries_again() {
    let db = Database::seeded(Engine::Mysql);
    let [mut holder, mut installer] = [(); 2].map(|()| MysqlConnection::establish(&db.url).unwrap());
    holder.batch_execute("BEGIN; UPDATE users SET score = 1 WHERE id = 1").unwrap();
    // The first try ends only by giving up, since the holder commits after it.
    let probe = Probe::default();
    probe.after("ON users FOR EACH ROW", move || holder.batch_execute("COMMIT").unwrap());
    installer.set_instrumentation(probe.clone());
    identity_cache::capture::install(&mut installer).unwrap();
    assert_eq!(probe.take().iter().filter(|sql| sql.contains("ON users FOR EACH ROW")).count(), 4);
    connect::<MysqlConnection>(&db, &Cache::builder().capture(true).build().unwrap());
}

#[test]
fn a_generated_key_that_follows_a_cascade_is_expired() {
    let db = Database::seeded(Engine::Mysql);
    db.run(
        "CREATE TABLE teams (code VARCHAR(9) PRIMARY KEY); INSERT INTO teams VALUES ('red');
         ALTER TABLE users ADD team VARCHAR(9) DEFAULT 'red', ADD FOREIGN KEY (team) REFERENCES teams (code) ON UPDATE CASCADE;
         ALTER TABLE users DROP status, ADD status VARCHAR(20) AS (concat(team, '!')) VIRTUAL",
    );
    db.install_capture();
    let mut conn: Conn = connect(&db, &Cache::builder().capture(true).build().unwrap());
    assert_eq!(User::fetch_id_by_status(&conn, "blue!").unwrap(), [0; 0]);
    conn.batch_execute("UPDATE teams SET code = 'blue'").unwrap();
    assert_eq!(User::fetch_id_by_status(&conn, "blue!").unwrap(), [1, 3]);
}
