//! Migrations that change answers and fire no trigger.

use identity_cache::bounds::{Driver, Load};

use self::Entries::*;
use super::support::*;

/// What is set up beforehand, the change, and what becomes of the entries of `users`.
type Case = (&'static str, &'static str, Entries);

#[derive(PartialEq)]
enum Entries {
    Dropped,
    /// The catalog does not tell the change from upkeep.
    DroppedByInstall,
    Kept,
}

/// For each case, one process caches a row and ends. After the change, others start on the same store.
fn check<C: Driver>(engine: Engine, cases: &[Case])
where
    User: Load<C::Backend>,
{
    for (setup, change, entries) in cases {
        let db = Database::seeded(engine);
        db.run(setup);
        db.install_capture();
        let store = Map::default();
        let two_hit = || [(); 2].map(|()| score_in_new_process::<C>(&db.url, &store).1);
        assert_eq!(two_hit(), [false, true], "{change}");
        db.run(change);
        assert_eq!(two_hit(), [*entries != Dropped, true], "{change}");
        db.install_capture();
        if *entries != Dropped {
            assert_eq!(two_hit(), [*entries == Kept, true], "{change}");
        }
    }
}

const TIER: &str = "ALTER TABLE users ADD tier varchar(9) DEFAULT 'free'";
const TIER_AGAIN: &str = "ALTER TABLE users DROP COLUMN tier; ALTER TABLE users ADD tier varchar(9) DEFAULT 'trial'";
const SAME_TIER_AGAIN: &str =
    "ALTER TABLE users DROP COLUMN tier; ALTER TABLE users ADD tier varchar(9) DEFAULT 'free'";
const NEW_INDEX: &str = "CREATE INDEX by_tier ON users (tier)";

#[test]
fn a_process_that_starts_after_a_migration_drops_what_it_has_changed_on_postgres() {
    let nested = "CREATE TYPE stage AS ENUM ('draft'); CREATE DOMAIN stages AS stage[];
        CREATE TYPE history AS (passed stages); ALTER TABLE users ADD history history";
    let cases = [
        (TIER, TIER_AGAIN, Dropped),
        (TIER, "ALTER TABLE users ALTER tier TYPE varchar(20)", Dropped),
        (TIER, "ALTER TABLE users ALTER tier TYPE varchar(9) COLLATE \"C\"", Dropped),
        (TIER, "ALTER TABLE users ALTER tier TYPE varchar(9) USING upper(tier)", Dropped),
        (nested, "ALTER TYPE stage RENAME VALUE 'draft' TO 'hidden'", Dropped),
        (nested, "ALTER TYPE history RENAME ATTRIBUTE passed TO left_behind", Dropped),
        (
            TIER,
            "ALTER TABLE users DISABLE TRIGGER USER; DO $$ DECLARE one name; BEGIN
            FOR one IN SELECT tgname FROM pg_trigger WHERE tgrelid = 'users'::regclass LOOP
            EXECUTE 'ALTER TABLE users ENABLE ALWAYS TRIGGER ' || one; END LOOP; END $$",
            Dropped,
        ),
        (TIER, "TRUNCATE identity_cache_log, identity_cache_log_state", Dropped),
        (TIER, NEW_INDEX, Kept),
        (TIER, "VACUUM (FREEZE, ANALYZE) users", Kept),
        (TIER, "ALTER TABLE likes ADD note text", Kept),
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
    check::<PgConnection>(Engine::Postgres, &[(partitioned, put_back, Dropped), (partitioned, "ANALYZE users", Kept)]);
}

#[test]
fn a_process_that_starts_after_a_migration_drops_what_it_has_changed_on_mysql() {
    let cases = [
        (TIER, TIER_AGAIN, Dropped),
        (TIER, "ALTER TABLE users MODIFY tier varchar(9) CHARACTER SET latin1 DEFAULT 'free'", Dropped),
        (TIER, "ALTER TABLE users FORCE", Dropped),
        (TIER, "TRUNCATE identity_cache_outbox", Dropped),
        (TIER, SAME_TIER_AGAIN, DroppedByInstall),
        (TIER, NEW_INDEX, DroppedByInstall),
        (TIER, "ANALYZE TABLE users; ALTER TABLE likes ADD note text", Kept),
    ];
    check::<MysqlConnection>(Engine::Mysql, &cases);
}

#[test]
fn a_process_that_starts_after_a_migration_drops_what_it_has_changed_on_sqlite() {
    let cases = [
        (TIER, TIER_AGAIN, Dropped),
        (TIER, SAME_TIER_AGAIN, Dropped),
        (TIER, NEW_INDEX, Kept),
        (TIER, "VACUUM; ANALYZE", Kept),
    ];
    check::<SqliteConnection>(Engine::Sqlite, &cases);
}

#[test]
fn install_drops_the_entries_of_a_table_whose_truncation_the_user_cannot_see() {
    let db = captured(Engine::Mysql);
    let role = Role::with_all_tables(&db, "app");
    let pool = pool_of_one::<MysqlConnection>(&role.url, &capturing().build().unwrap(), "SELECT 1");
    assert!(Like::fetch_exists(&pool, 1).unwrap());
    db.run("TRUNCATE likes");
    db.install_capture();
    eventually("the table is empty", || !Like::fetch_exists(&pool, 1).unwrap());
}

#[test]
fn a_process_with_another_role_keeps_the_entries_and_notices_a_migration() {
    fn check<C: Driver>(engine: Engine)
    where
        User: Load<C::Backend>,
    {
        let (db, store) = (captured(engine), Map::default());
        db.run(TIER);
        let [second, third] = ["second", "third"].map(|name| Role::with_all_tables(&db, name));
        assert_eq!([&db.url, &second.url].map(|url| score_in_new_process::<C>(url, &store).1), [false, true]);
        db.run(TIER_AGAIN);
        assert_eq!([&third.url, &db.url].map(|url| score_in_new_process::<C>(url, &store).1), [false, true]);
    }
    check::<PgConnection>(Engine::Postgres);
    check::<MysqlConnection>(Engine::Mysql);
}

#[test]
fn entries_whose_fingerprints_the_store_has_evicted_are_dropped() {
    let (db, store) = (captured(Engine::Sqlite), Map::default());
    let two_hit = || [(); 2].map(|()| score_in_new_process::<SqliteConnection>(&db.url, &store).1);
    assert_eq!(two_hit(), [false, true]);
    store.items.lock().unwrap().retain(|key, _| !key.ends_with(":~tables"));
    assert_eq!(two_hit(), [false, true]);
}

/// If the key changed, a new release would miss the migration that came with it. If a fingerprint did, two releases
/// would expire its table in turns.
#[test]
fn the_stored_fingerprints_and_history_keep_their_keys_and_their_bytes() {
    let db = Database::empty(Engine::Sqlite);
    db.run("CREATE TABLE likes (id INTEGER PRIMARY KEY, variant_id INTEGER NOT NULL)");
    db.install_outbox();
    let store = Map::default();
    connect::<SqliteConnection>(&db, &capturing().custom_store(store.clone()).build().unwrap());
    let items = store.items.lock().unwrap();
    let posted = items.iter().filter(|(key, _)| key.contains(":~"));
    let lines: String = posted.map(|(key, value)| format!("{key} {}\n", hex::encode(value))).collect();
    assert_eq!(lines, include_str!("../../golden/fingerprints-1.txt"));
}
