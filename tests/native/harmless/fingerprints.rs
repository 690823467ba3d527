//! Migrations that change answers and fire no trigger.

use identity_cache::bounds::{Driver, Load};

use super::support::*;

/// What is set up beforehand, the change, and whether the entries of `users` must go.
type Case = (&'static str, &'static str, bool);

/// For each case, one process caches a row and ends. After the change, another starts on the same store.
fn check<C: Driver>(engine: Engine, cases: &[Case])
where
    User: Load<C::Backend>,
{
    for (setup, change, is_dropped) in cases {
        let db = Database::seeded(engine);
        db.run(setup);
        db.install_capture();
        let store = Map::default();
        let hits_of_new_process = || {
            let conn = connect::<C>(&db, &capturing().custom_store(store.clone()).build().unwrap());
            User::fetch(&conn, 1).unwrap();
            conn.cache().stats().hits
        };
        assert_eq!([hits_of_new_process(), hits_of_new_process()], [0, 1], "{change}");
        db.run(change);
        db.install_capture();
        assert_eq!([hits_of_new_process(), hits_of_new_process()], [u64::from(!is_dropped), 1], "{change}");
    }
}

const TIER: &str = "ALTER TABLE users ADD tier varchar(9) DEFAULT 'free'";
const TIER_AGAIN: &str = "ALTER TABLE users DROP COLUMN tier; ALTER TABLE users ADD tier varchar(9) DEFAULT 'trial'";
const NEW_INDEX: &str = "CREATE INDEX by_tier ON users (tier)";

#[test]
fn a_process_that_starts_after_a_migration_drops_what_it_has_changed_on_postgres() {
    let nested = "CREATE TYPE stage AS ENUM ('draft'); CREATE DOMAIN stages AS stage[];
        CREATE TYPE history AS (passed stages); ALTER TABLE users ADD history history";
    let cases = [
        (TIER, TIER_AGAIN, true),
        (TIER, "ALTER TABLE users ALTER tier TYPE varchar(20)", true),
        (TIER, "ALTER TABLE users ALTER tier TYPE varchar(9) COLLATE \"C\"", true),
        (TIER, "ALTER TABLE users ALTER tier TYPE varchar(9) USING upper(tier)", true),
        (nested, "ALTER TYPE stage RENAME VALUE 'draft' TO 'hidden'", true),
        (nested, "ALTER TYPE history RENAME ATTRIBUTE passed TO left_behind", true),
        (TIER, NEW_INDEX, false),
        (TIER, "VACUUM (FREEZE, ANALYZE) users", false),
        (TIER, "ALTER TABLE likes ADD note text", false),
    ];
    check::<PgConnection>(Engine::Postgres, &cases);
}

#[test]
fn a_partition_that_was_detached_for_a_while_changes_the_fingerprint() {
    let partitioned = "ALTER TABLE users RENAME TO first_users;
        CREATE TABLE users (LIKE first_users INCLUDING DEFAULTS) PARTITION BY RANGE (id);
        ALTER TABLE users ADD PRIMARY KEY (id); CREATE TABLE early PARTITION OF users DEFAULT;
        INSERT INTO users SELECT * FROM first_users";
    let put_back = "ALTER TABLE users DETACH PARTITION early; ALTER TABLE users ATTACH PARTITION early DEFAULT";
    check::<PgConnection>(Engine::Postgres, &[(partitioned, put_back, true), (partitioned, "ANALYZE users", false)]);
}

#[test]
fn a_process_that_starts_after_a_migration_drops_what_it_has_changed_on_mysql() {
    let cases = [
        (TIER, TIER_AGAIN, true),
        (TIER, "ALTER TABLE users MODIFY tier varchar(9) CHARACTER SET latin1 DEFAULT 'free'", true),
        (TIER, NEW_INDEX, false),
        (TIER, "ALTER TABLE users FORCE", false),
    ];
    check::<MysqlConnection>(Engine::Mysql, &cases);
}

#[test]
fn a_process_that_starts_after_a_migration_drops_what_it_has_changed_on_sqlite() {
    let cases = [(TIER, TIER_AGAIN, true), (TIER, NEW_INDEX, false), (TIER, "VACUUM; ANALYZE", false)];
    check::<SqliteConnection>(Engine::Sqlite, &cases);
}

/// If the key changed, a new release would miss the migration that came with it. If a fingerprint did, two releases
/// would expire its table in turns.
#[test]
fn the_stored_fingerprints_keep_their_key_and_their_bytes() {
    let db = Database::empty(Engine::Sqlite);
    db.run("CREATE TABLE likes (id INTEGER PRIMARY KEY, variant_id INTEGER NOT NULL)");
    db.install_capture();
    let store = Map::default();
    connect::<SqliteConnection>(&db, &capturing().custom_store(store.clone()).build().unwrap());
    let items = store.items.lock().unwrap();
    let posted = items.iter().filter(|(key, _)| key.contains(":~tables:"));
    let lines: String = posted.map(|(key, value)| format!("{key} {}\n", hex::encode(value))).collect();
    assert_eq!(lines, include_str!("../../golden/fingerprints-1.txt"));
}
