//! Reads inside the application's transactions, with `reads_in_transactions`.

use identity_cache::{Attached, Blocking, InHand};

use super::support::*;

/// A pool whose connections have never been lent to a fetch, as in a service that wraps each request in a transaction.
struct Service {
    cache: Cache,
    attached: Attached<diesel::pg::Pg>,
    probe: Probe,
    url: String,
}

impl Service {
    fn start(url: &str, builder: CacheBuilder) -> Self {
        let cache = builder.reads_in_transactions(true).build().unwrap();
        let attached = cache.attach(own_pool::<PgConnection>(url, &cache, &Probe::default())).unwrap();
        Self { cache, attached, probe: Probe::default(), url: url.into() }
    }

    fn plain(&self) -> PgConnection {
        let mut conn = PgConnection::establish(&self.url).unwrap();
        conn.set_instrumentation(self.cache.instrumentation().chain(self.probe.clone()));
        conn
    }

    fn wrapped(&self) -> Pg {
        let mut conn = CachedConnection::new(PgConnection::establish(&self.url).unwrap(), self.cache.clone()).unwrap();
        conn.set_instrumentation(self.probe.clone());
        conn
    }
}

/// Runs `$body` on a plain connection and on a wrapped one, each with a database and a service of its own.
macro_rules! on_both {
    (|$db:ident, $service:ident, $conn:ident| $body:block) => {
        on_both!(|db| Service::start(&db.url, sleepy()), |$db, $service, $conn| $body)
    };
    ($start:expr, |$db:ident, $service:ident, $conn:ident| $body:block) => {
        on_both!(@one plain, $start, $db, $service, $conn, $body);
        on_both!(@one wrapped, $start, $db, $service, $conn, $body);
    };
    (@one $kind:ident, $start:expr, $db:ident, $service:ident, $conn:ident, $body:block) => {{
        println!("on a {} connection", stringify!($kind));
        let $db = captured(Engine::Postgres);
        let start: fn(&Database) -> Service = $start;
        let $service = start(&$db);
        let $conn = &mut $service.$kind();
        $body
    }};
}

fn score_on<C: InHand<Blocking>>(conn: &mut C) -> i32
where
    User: identity_cache::bounds::Load<C::Backend>,
{
    score(&conn.cached())
}

#[test]
fn a_hit_in_a_transaction_sends_no_statement() {
    on_both!(|db, service, conn| {
        for nth in 0..3 {
            conn.run("BEGIN");
            conn.run("UPDATE shops SET name = 'new'");
            service.probe.take();
            assert_eq!(score_on(conn), 0);
            assert_eq!(service.probe.take().is_empty(), nth > 0);
            conn.run("ROLLBACK");
        }
    });
}

#[test]
fn what_a_transaction_may_have_written_is_neither_read_from_the_cache_nor_stored() {
    let start = |db: &Database| {
        db.run(
            "CREATE FUNCTION bump() RETURNS int LANGUAGE sql AS 'UPDATE users SET score = 1 RETURNING 1';
             CREATE FUNCTION on_visit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM bump(); RETURN NULL; END';
             CREATE TABLE knocks (n int); CREATE TRIGGER counts AFTER INSERT ON knocks EXECUTE FUNCTION on_visit();
             CREATE VIEW people AS SELECT * FROM users",
        );
        Service::start(&db.url, sleepy())
    };
    on_both!(start, |db, service, conn| {
        for write in [
            "UPDATE users SET score = 1",
            "INSERT INTO knocks VALUES (1)",
            "UPDATE people SET score = 1",
            "SELECT bump()::text AS v FROM shops",
            "DO $$ BEGIN PERFORM bump(); END $$",
        ] {
            for is_warm in [false, true] {
                service.cache.clear().unwrap();
                assert!(!is_warm || score(&service.attached) == 0);
                conn.run("BEGIN");
                conn.ask(write);
                assert_eq!([score_on(conn), score(&service.attached), score_on(conn)], [1, 0, 1], "{write}");
                conn.run("ROLLBACK");
                assert_eq!(score_on(conn), 0, "{write}");
            }
        }
    });
}

#[test]
fn a_stricter_transaction_keeps_its_snapshot_and_stores_none_of_it() {
    on_both!(|db, service, conn| {
        let mut writer = service.plain();
        let beginnings: [&[&str]; 4] = [
            &["BEGIN ISOLATION LEVEL REPEATABLE READ"],
            &["BEGIN", "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"],
            &["BEGIN ISOLATION LEVEL REPEATABLE READ", "COMMIT AND CHAIN"],
            &["SET default_transaction_isolation = 'repeatable read'", "BEGIN"],
        ];
        for (before, beginning) in (0..).zip(beginnings) {
            assert_eq!(score_on(conn), before);
            beginning.iter().for_each(|sql| conn.run(sql));
            assert_eq!(score_on(conn), before);
            writer.run("UPDATE users SET score = score + 1");
            let seen = [score_on(conn), score(&service.attached), score_on(conn)];
            assert_eq!(seen, [before, before + 1, before], "{beginning:?}");
            conn.run("COMMIT");
        }
        conn.run("BEGIN ISOLATION LEVEL READ COMMITTED");
        assert_eq!(counting(&service.probe, || score_on(conn)), (4, 0));
    });
}

#[test]
fn a_transaction_sees_the_commits_of_its_process_and_the_rows_that_it_has_locked() {
    on_both!(|db, service, conn| {
        conn.run("BEGIN");
        assert_eq!(score_on(conn), 0);
        service.plain().run("UPDATE users SET score = 1");
        assert_eq!([score_on(conn), score_on(conn)], [1, 1]);

        // The relay sleeps, so only the database knows of this.
        db.run("UPDATE users SET score = 2");
        conn.ask("SELECT email AS v FROM users WHERE id = 1 FOR UPDATE");
        assert_eq!(score_on(conn), 2);
    });
}

#[test]
fn a_failed_transaction_gets_the_databases_error_and_no_hit() {
    on_both!(|db, service, conn| {
        conn.run("BEGIN");
        assert_eq!(score_on(conn), 0);
        assert!(conn.try_ask("SELECT (1 / (id - id))::text AS v FROM shops").is_err());
        assert!(User::fetch(&conn.cached(), 1).unwrap_err().to_string().contains("aborted"));
    });
}

#[test]
fn a_tenant_that_is_set_for_one_transaction_gets_its_own_rows() {
    let db = captured(Engine::Postgres);
    let (login, app) = (Role::with_all_tables(&db, "login"), Role::with_all_tables(&db, "app"));
    db.run(&format!(
        "GRANT {} TO {}; ALTER TABLE users ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON users USING (email = current_setting('app.email', true))",
        app.name, login.name
    ));
    let service = Service::start(&login.url, sleepy().row_security_by(["app.email"]));
    macro_rules! check {
        ($conn:expr) => {
            service.cache.clear().unwrap();
            let conn = &mut $conn;
            for (nth, role) in ["NONE", "NONE", &app.name, &app.name].into_iter().enumerate() {
                let mut finds = |sql: &str| {
                    conn.run(sql);
                    counting(&service.probe, || User::fetch_exists(&conn.cached(), 1).unwrap())
                };
                finds("BEGIN");
                finds(&format!("SET LOCAL ROLE {role}"));
                let queries = 1 - nth % 2;
                assert_eq!(finds("SET LOCAL app.email = 'a'"), (true, queries), "{nth}");
                assert_eq!(finds("SAVEPOINT inside"), (true, 0));
                assert_eq!(finds("SELECT set_config('app.email', 'c', true)"), (false, queries));
                assert_eq!(finds("ROLLBACK TO inside"), (true, 0));
                assert!(!finds("COMMIT").0);
            }
        };
    }
    check!(service.plain());
    check!(service.wrapped());
}

#[test]
fn what_was_stored_through_a_trigger_that_no_check_had_seen_is_dropped_by_the_next() {
    let db = captured(Engine::Postgres);
    let service = Service::start(&db.url, sleepy());
    db.run(
        "CREATE FUNCTION bump() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE users SET score = 1; RETURN NULL; END';
         CREATE TABLE knocks (n int); CREATE TRIGGER counts AFTER INSERT ON knocks EXECUTE FUNCTION bump()",
    );
    let mut conn = service.plain();
    conn.run("BEGIN");
    conn.run("INSERT INTO knocks VALUES (1)");
    assert_eq!(score_on(&mut conn), 1);
    conn.run("ROLLBACK");
    // A change of schema in this process brings the check forward.
    conn.run("CREATE TABLE unrelated ()");
    // The first of these fetches may read the database, while the check is under way. The later ones ask the store.
    for _ in 0..20 {
        assert_eq!(score(&service.attached), 0);
    }
}

#[test]
fn on_mysql_only_a_session_that_reads_committed_gets_hits() {
    let db = captured(Engine::Mysql);
    let cache = sleepy().reads_in_transactions(true).build().unwrap();
    let probe = Probe::default();
    let pool = own_pool::<MysqlConnection>(&db.url, &cache, &probe);
    let attached = cache.attach(pool.clone()).unwrap();
    assert_eq!(score(&attached), 0);
    let mut conn = pool.get().unwrap();
    let mut queries_after = |statements: &[&str]| {
        statements.iter().for_each(|sql| conn.run(sql));
        let (_, queries) = counting(&probe, || score_on(&mut conn));
        conn.run("COMMIT");
        queries
    };
    let read_committed = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED";
    assert_eq!(queries_after(&["BEGIN"]), 1);
    assert_eq!(queries_after(&["BEGIN", read_committed]), 1);
    assert_eq!(queries_after(&["BEGIN"]), 0);
    assert_eq!(queries_after(&["SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", "BEGIN"]), 1);
    assert_eq!(queries_after(&["BEGIN"]), 0);
}
