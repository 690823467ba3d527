//! Which reads wait for which of the process's own writes.

use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use diesel::r2d2::R2D2Connection;
use identity_cache::bounds::{Attachable, Load};
use identity_cache::store::{Store, StoreError, Write};
use identity_cache::{Blocking, Computed};

use super::support::*;

/// A pool of one connection, for which a fetch waits only briefly. While a test holds that connection no pass can be
/// made, so a fetch that waits for one fails.
fn pool_of_one<C: R2D2Connection + 'static>(url: &str, cache: &Cache) -> diesel::r2d2::Pool<pools::r2d2::Manager<C>> {
    let url = url.to_owned();
    let cache = cache.clone();
    let manager = pools::r2d2::Manager::new(move || {
        let mut conn = C::establish(&url)?;
        conn.set_instrumentation(cache.instrumentation());
        Ok(conn)
    });
    diesel::r2d2::Pool::builder().max_size(1).connection_timeout(Duration::from_secs(1)).build(manager).unwrap()
}

#[test]
fn a_computed_value_is_fresh_after_a_write_of_the_process() {
    let db = captured(Engine::Postgres);
    for has_relay in [true, false] {
        let cache = sleepy().relay(has_relay).build().unwrap();
        let pool = own_pool::<PgConnection>(&db.url, &cache, &Probe::default());
        let _attached = cache.attach(pool.clone()).unwrap();
        let of_record = |name| Computed::builder(&cache, name).depends_on_record::<User, diesel::pg::Pg>(|id| *id);
        let builders = [
            of_record("record"),
            of_record("local").local(10, Duration::from_secs(3600)),
            Computed::builder(&cache, "table").depends_on::<User>(),
        ];
        let values = builders.map(|builder| {
            let pool = pool.clone();
            let scores = move |ids: Vec<i32>, ()| {
                let query = users::table.filter(users::id.eq_any(ids)).select((users::id, users::score));
                Ok(query.load::<(i32, i32)>(&mut pool.get()?)?)
            };
            builder.build(scores).unwrap()
        });
        let mut conn = pool.get().unwrap();
        for next in 1..60 {
            let value = &values[next % 3];
            value.get(1).unwrap();
            conn.run(&format!("UPDATE users SET score = {next}"));
            assert_eq!(value.get(1).unwrap(), Some(next as i32));
        }
        eventually("it is cached again", || {
            let before = cache.stats();
            values[0].get(1).unwrap() == Some(59) && cache.stats().since(&before).hits == 1
        });
    }
}

#[test]
fn a_write_holds_up_no_hit_on_another_table() {
    for_each_engine!(|engine, C| {
        let db = captured(engine);
        db.run("CREATE TABLE page_views (page INTEGER)");
        let cache = sleepy().build().unwrap();
        let pool = pool_of_one::<C>(&db.url, &cache);
        let attached = cache.attach(pool.clone()).unwrap();
        score(&attached);

        pool.get().unwrap().run("CREATE TEMPORARY TABLE reviews (attachments INTEGER)");
        score(&attached);

        let mut only = pool.get().unwrap();
        only.run("INSERT INTO page_views VALUES (1)");
        only.transaction(|conn| conn.batch_execute("UPDATE coupons SET price = 1")).unwrap();
        only.run("SELECT count(*), max(score) FROM users");
        assert_eq!(score(&attached), 0);

        only.run("UPDATE users SET score = 1");
        assert!(User::fetch(&attached, 1).is_err(), "this one has to wait");
        drop(only);
        assert_eq!(score(&attached), 1);
    });
}

/// A store that tells of each read once it has been answered.
struct Telling(Map, Sender<()>);

impl Store for Telling {
    fn read(&self, keys: &[&str]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        self.0.read(keys).inspect(|_| _ = self.1.send(()))
    }

    fn write(&self, writes: &[Write<'_>]) -> Result<Vec<bool>, StoreError> {
        self.0.write(writes)
    }
}

#[test]
fn a_read_that_waits_asks_the_store_meanwhile_and_keeps_only_what_the_pass_has_not_touched() {
    let db = captured(Engine::Postgres);
    db.run("INSERT INTO users (id, email) VALUES (2, 'second')");
    let (told, reads) = channel();
    let reads = Arc::new(Mutex::new(reads));
    let cache = sleepy().custom_store(Telling(Map::default(), told)).build().unwrap();
    let probe = Probe::default();
    let pool = own_pool::<PgConnection>(&db.url, &cache, &probe);
    let attached = cache.attach(pool.clone()).unwrap();
    let scores = || Vec::from_iter(User::fetch_multi(&attached, [1, 2, 99]).unwrap().iter().map(|user| user.score));
    let mut next = 0;
    // On a busy machine the fetch may give up waiting, or the pass be too late to know what it has touched.
    eventually("the two other entries are hits of the one early read", || {
        next += 1;
        attached.settle().unwrap();
        scores();
        reads.lock().unwrap().try_iter().count();
        let awaited = reads.clone();
        probe.before("identity_cache_changes(", move || _ = awaited.lock().unwrap().recv_timeout(PATIENT));
        pool.get().unwrap().run(&format!("UPDATE users SET score = {next} WHERE id = 1"));
        let before = cache.stats();
        assert_eq!(scores(), [next, 0]);
        let counted = cache.stats().since(&before);
        (counted.hits, counted.absences, counted.misses) == (2, 1, 1)
    });
}

#[test]
fn hits_on_a_database_that_is_down_go_on_after_a_write_to_another() {
    let db = captured(Engine::Postgres);
    let server = db.url.split(['@', '/']).nth(3).unwrap();
    let proxy = Proxy::to(server);
    let other = captured(Engine::Sqlite);
    let cache = sleepy().build().unwrap();
    let pool = pool_of_one::<SqliteConnection>(&other.url, &cache);
    let written = cache.namespace("other").attach(pool.clone()).unwrap();
    let down = cache.attach(pool_of_one::<PgConnection>(&db.url.replace(server, &proxy.address), &cache)).unwrap();
    assert_eq!((score(&down), score(&written)), (0, 0));

    proxy.set_cut(true);
    pool.get().unwrap().run("UPDATE users SET score = 1");
    assert_eq!((score(&down), score(&written)), (0, 1));
}

/// Sets up each way to write `users` without naming it, and checks that the next fetch shows the write.
fn check_indirect_writes<C: R2D2Connection + 'static>(engine: Engine, setup: &str, writes: &[&str])
where
    pools::r2d2::Pool<C>: Attachable<Blocking>,
    User: Load<<pools::r2d2::Pool<C> as Attachable<Blocking>>::Backend>,
{
    let db = captured(engine);
    db.run(setup);
    // With no relay, nothing is expired unless the fetch waits for it.
    let cache = sleepy().relay(false).build().unwrap();
    let pool = own_pool::<C>(&db.url, &cache, &Probe::default());
    let attached = cache.attach(pool.clone()).unwrap();
    for write in writes {
        let before = score(&attached);
        let mut conn = pool.get().unwrap();
        write.split(" then ").for_each(|sql| conn.batch_execute(sql).unwrap());
        drop(conn);
        assert_eq!(score(&attached), before + 1, "{write}");
    }
}

#[test]
fn a_write_by_way_of_a_function_a_trigger_or_a_view_shows_on_postgres() {
    let setup = "
        CREATE FUNCTION raise_score() RETURNS int LANGUAGE sql
          AS 'UPDATE users SET score = score + 1 WHERE id = 1 RETURNING score';
        CREATE FUNCTION indirectly() RETURNS int LANGUAGE sql BEGIN ATOMIC SELECT raise_score(); END;
        CREATE FUNCTION dynamically() RETURNS void LANGUAGE plpgsql
          AS $$BEGIN EXECUTE 'SELECT raise' || '_score()'; END$$;
        CREATE FUNCTION on_vote() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM indirectly(); RETURN NULL; END';
        CREATE TABLE polls (id int PRIMARY KEY); INSERT INTO polls VALUES (1);
        CREATE TABLE votes (poll_id int REFERENCES polls ON DELETE CASCADE) PARTITION BY LIST (poll_id);
        CREATE TABLE all_votes PARTITION OF votes DEFAULT;
        CREATE TRIGGER counted AFTER INSERT OR DELETE ON all_votes FOR EACH ROW EXECUTE FUNCTION on_vote();
        CREATE TABLE tickets (number int DEFAULT raise_score());
        CREATE TABLE ruled (n int); CREATE RULE also AS ON INSERT TO ruled DO ALSO SELECT raise_score();
        CREATE VIEW scoreboard AS SELECT id, score FROM users;
        CREATE VIEW raising AS SELECT raise_score();
        CREATE TABLE later (n int); CREATE TABLE latest (n int)";
    let writes = [
        "SELECT * FROM raise_score()",
        "SELECT RAISE_SCORE() FROM shops WHERE id = 1",
        "WITH raised AS (SELECT indirectly()) SELECT * FROM raised",
        "SELECT * FROM dynamically()",
        "BEGIN then SELECT * FROM raise_score() then COMMIT",
        "SELECT * FROM raising",
        "INSERT INTO votes VALUES (1)",
        "DELETE FROM polls",
        "INSERT INTO tickets DEFAULT VALUES",
        "INSERT INTO ruled VALUES (1)",
        "UPDATE scoreboard SET score = score + 1",
        "CREATE TRIGGER late AFTER INSERT ON later EXECUTE FUNCTION on_vote() then INSERT INTO later VALUES (1)",
        "INSERT INTO later VALUES (2)",
        "DO 'BEGIN CREATE TRIGGER made AFTER INSERT ON latest EXECUTE FUNCTION on_vote(); END'; SELECT raise_score()",
        "INSERT INTO latest VALUES (1)",
    ];
    check_indirect_writes::<PgConnection>(Engine::Postgres, setup, &writes);
}

#[test]
fn a_write_by_way_of_a_function_a_trigger_or_a_view_shows_on_mysql() {
    let setup = "
        CREATE FUNCTION raise_score() RETURNS INT BEGIN UPDATE users SET score = score + 1; RETURN 1; END;
        CREATE FUNCTION lying() RETURNS INT READS SQL DATA BEGIN UPDATE users SET score = score + 1; RETURN 1; END;
        CREATE TABLE votes (n INT);
        CREATE TRIGGER counted AFTER INSERT ON votes FOR EACH ROW SET @raised = raise_score();
        CREATE VIEW scoreboard AS SELECT id, score FROM users";
    let writes = [
        "SELECT raise_score() FROM shops WHERE id = 1",
        "SELECT lying() FROM shops WHERE id = 1",
        "INSERT votes VALUES (1)",
        "UPDATE shops s JOIN users u ON u.id = s.id SET u.score = u.score + 1",
        "UPDATE scoreboard SET score = score + 1",
    ];
    check_indirect_writes::<MysqlConnection>(Engine::Mysql, setup, &writes);
}

#[test]
fn a_write_by_way_of_a_trigger_shows_on_sqlite() {
    let setup = "
        CREATE TABLE votes (n); CREATE TABLE later (n);
        CREATE TRIGGER counted AFTER INSERT ON votes BEGIN UPDATE 'Users' SET score = score + 1; END";
    let writes = [
        "INSERT INTO [votes] VALUES (1)",
        "REPLACE INTO 'VOTES' VALUES (1)",
        "CREATE TEMP TRIGGER private AFTER INSERT ON later BEGIN INSERT INTO votes VALUES (1); END \
         then INSERT INTO later VALUES (1)",
        "INSERT INTO later VALUES (2)",
    ];
    check_indirect_writes::<SqliteConnection>(Engine::Sqlite, setup, &writes);
}

#[test]
fn a_call_of_a_function_that_no_inspection_has_seen_counts_as_a_write() {
    let db = captured(Engine::Postgres);
    db.run("CREATE FUNCTION reprice() RETURNS void LANGUAGE sql AS 'UPDATE coupons SET price = 1'");
    let cache = sleepy().relay(false).build().unwrap();
    let pool = pool_of_one::<PgConnection>(&db.url, &cache);
    let attached = cache.attach(pool.clone()).unwrap();
    score(&attached);
    pool.get().unwrap().run("SELECT now(), pg_advisory_xact_lock(1)");
    let held = pool.get().unwrap();
    assert_eq!(score(&attached), 0);
    drop(held);

    db.run("CREATE FUNCTION unheard_of() RETURNS void LANGUAGE sql AS 'UPDATE users SET score = score + 1'");
    pool.get().unwrap().run("SELECT unheard_of()");
    assert_eq!(score(&attached), 1);
    pool.get().unwrap().run("SELECT reprice(), unheard_of()");
    assert_eq!(score(&attached), 2);
}

#[test]
fn a_prepared_transaction_shows_once_a_new_connection_has_committed_it() {
    let db = captured(Engine::Mysql);
    let cache = sleepy().relay(false).build().unwrap();
    let attached = cache.attach(own_pool::<MysqlConnection>(&db.url, &cache, &Probe::default())).unwrap();
    let id = &db.name;
    let prepare = format!("XA START '{id}'; UPDATE users SET score = 1; XA END '{id}'; XA PREPARE '{id}'");
    plain::<MysqlConnection>(&db).run(&prepare);
    eventually("it can be committed", || {
        assert_eq!(score(&attached), 0);
        let mut committer: MysqlConnection = plain(&db);
        committer.set_instrumentation(cache.instrumentation());
        committer.batch_execute(&format!("XA COMMIT '{id}'")).is_ok()
    });
    assert_eq!(score(&attached), 1);
}

#[test]
fn without_a_relay_the_writes_to_a_table_that_nobody_fetches_do_not_pile_up() {
    let db = captured(Engine::Postgres);
    for has_pool in [false, true] {
        let cache = sleepy().relay(false).build().unwrap();
        let pool = own_pool::<PgConnection>(&db.url, &cache, &Probe::default());
        let _attached = has_pool.then(|| cache.attach(pool.clone()).unwrap());
        let mut conn = pool.get().unwrap();
        score(&cache.on(&mut conn));
        let before = cache.stats();
        for next in 0..100 {
            conn.run(&format!("UPDATE likes SET variant_id = {} WHERE id = 1", 1 + next % 2));
            score(&cache.on(&mut conn));
        }
        eventually("they are expired", || cache.stats().since(&before).expiries_sent > 0);
    }
}
