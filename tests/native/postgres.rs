use diesel::pg::PgRowByRowLoadingMode;
use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};
use identity_cache::capture::{self, Relay};

use crate::support::*;

type Conn = CachedConnection<PgConnection>;

fn capturing(db: &Database) -> Conn {
    db.install_capture();
    connect(db, &Cache::builder().capture(true).build().unwrap())
}

fn score(conn: &Conn) -> i32 {
    User::fetch(conn, 1).unwrap().score
}

#[test]
fn copy_batch_inserts_and_row_by_row_loads_work_and_expire() {
    let db = Database::seeded(Engine::Postgres);
    let mut conn = capturing(&db);
    let liked = |conn: &Conn| Like::fetch_id_by_variant_id(conn, 2).unwrap().len();
    assert_eq!(liked(&conn), 0);
    let rows = vec![(likes::variant_id.eq(2),); 2];
    assert_eq!(diesel::copy_from(likes::table).from_insertable(&rows).execute(&mut conn), Ok(2));
    assert_eq!(liked(&conn), 2);
    let inserted = diesel::insert_into(likes::table).values(&rows).returning(likes::id);
    assert_eq!(inserted.load_iter::<i32, PgRowByRowLoadingMode>(&mut conn).unwrap().next(), Some(Ok(6)));
    assert_eq!(liked(&conn), 4);
    assert_eq!(likes::table.load_iter::<Like, PgRowByRowLoadingMode>(&mut conn).unwrap().count(), 7);
    assert_eq!(conn.with_inner(|plain| diesel::copy_to(likes::table).load::<Like, _>(plain).unwrap().count()), 7);
}

#[test]
fn a_built_transaction_expires_after_its_commit() {
    let db = Database::seeded(Engine::Postgres);
    let mut conn = capturing(&db);
    let other = connect(&db, conn.cache());
    let write = |conn: &mut Conn| conn.batch_execute("UPDATE users SET score = 1").map(|()| score(&other));
    assert_eq!(conn.build_transaction().serializable().run(write), Ok(0));
    assert_eq!(score(&other), 1);
}

#[test]
fn migrations_run_through_it() {
    const MIGRATIONS: EmbeddedMigrations = embed_migrations!("../migrations/postgres");
    let db = Database::empty(Engine::Postgres);
    let mut conn: Conn = connect(&db, &Cache::in_memory());
    assert_eq!(conn.run_pending_migrations(MIGRATIONS).unwrap().len(), 1);
    assert_eq!(db.numbers("SELECT count(*) FROM variants"), [3]);
    conn.revert_last_migration(MIGRATIONS).unwrap();
}

#[test]
fn a_commit_whose_answer_is_lost_expires_and_announces_nothing() {
    let db = Database::seeded(Engine::Postgres);
    let cache = Cache::in_memory();
    let (mut conn, other): (Conn, Conn) = (connect(&db, &cache), connect(&db, &cache));
    let (sender, heard) = std::sync::mpsc::channel();
    score(&other);
    conn.batch_execute("BEGIN; UPDATE users SET score = 1").unwrap();
    User::expire_by_id(&conn, 1).unwrap();
    conn.after_commit(move || sender.send(()).unwrap());
    assert!(conn.batch_execute("COMMIT; SELECT pg_terminate_backend(pg_backend_pid())").is_err());
    assert_eq!((score(&other), heard.try_iter().count()), (1, 0));
}

#[test]
fn a_function_that_is_run_for_its_effects_is_expired_at_once() {
    let db = Database::seeded(Engine::Postgres);
    db.run("CREATE FUNCTION bump() RETURNS void LANGUAGE sql AS 'UPDATE users SET score = score + 1'");
    let mut conn = capturing(&db);
    score(&conn);
    diesel::sql_query("SELECT bump()").execute(&mut conn).unwrap();
    assert_eq!(score(&conn), 1);
}

#[test]
fn a_client_with_no_rights_on_the_outbox_is_captured_and_so_is_a_partition() {
    let db = Database::empty(Engine::Postgres);
    let name = &db.name;
    db.run(&format!(
        "CREATE TABLE likes (id INTEGER, variant_id INTEGER) PARTITION BY RANGE (id);
         CREATE TABLE early PARTITION OF likes FOR VALUES FROM (0) TO (100);
         CREATE ROLE {name}; GRANT USAGE ON SCHEMA {name} TO {name}; GRANT INSERT ON early TO {name}"
    ));
    let conn = capturing(&db);
    let _relay = Relay::start::<PgConnection>(conn.cache(), &db.url).unwrap();
    assert!(!Like::fetch_exists(&conn, 1).unwrap());
    db.run(&format!(
        "SET ROLE {name}; SET search_path = ''; INSERT INTO {name}.early VALUES (1, 1); RESET ROLE; RESET search_path"
    ));
    db.run(&format!("DROP OWNED BY {name}; DROP ROLE {name}"));
    eventually("it is relayed", || Like::fetch_exists(&conn, 1).unwrap());
}

#[test]
fn a_disabled_trigger_or_a_changed_column_fails_the_start_until_it_is_installed_again() {
    let db = Database::seeded(Engine::Postgres);
    let cache = capturing(&db).cache().clone();
    let start = || Conn::new(PgConnection::establish(&db.url).unwrap(), cache.clone());
    for change in ["DISABLE TRIGGER USER", "ALTER COLUMN variant_id TYPE NUMERIC"] {
        db.run(&format!("ALTER TABLE likes DROP CONSTRAINT IF EXISTS likes_variant_id_fkey, {change}"));
        assert!(start().unwrap_err().to_string().contains("triggers on `likes` are incomplete"));
        db.install_capture();
        start().unwrap();
    }
}

#[test]
fn installing_waits_for_a_busy_table_without_holding_up_its_writers() {
    let db = Database::seeded(Engine::Postgres);
    let (mut holder, mut installer, probe) =
        (PgConnection::establish(&db.url).unwrap(), PgConnection::establish(&db.url).unwrap(), Probe::default());
    holder.batch_execute("BEGIN; UPDATE users SET score = 1 WHERE id = 1").unwrap();
    // It gives way once, and only then does the holder commit.
    probe.after("ROLLBACK", move || holder.batch_execute("UPDATE users SET score = 1 WHERE id = 3; COMMIT").unwrap());
    installer.set_instrumentation(probe.clone());
    capture::install(&mut installer).unwrap();
    assert!(!probe.has_staged_steps());
    connect::<PgConnection>(&db, &Cache::builder().capture(true).build().unwrap());
}

mod in_a_named_schema {
    use super::*;

    diesel::table! { ic_common.members (name) { name -> Citext, team -> Uuid } }
    diesel::table! { ic_common.teams { id -> Uuid, parent -> Nullable<Citext> } }

    #[derive(Queryable, Selectable, IdentityCache)]
    #[diesel(primary_key(name))]
    #[cache_has_many(teams: Team, embed, foreign_key = parent)]
    struct Member {
        name: String,
        team: uuid::Uuid,
    }

    #[derive(Queryable, Selectable, IdentityCache)]
    struct Team {
        id: uuid::Uuid,
        parent: Option<String>,
    }

    /// In a database of its own, since every install would find this schema.
    #[test]
    fn tenants_that_share_a_table_each_get_its_changes() {
        let server = Database::empty(Engine::Postgres);
        server.run(&format!("CREATE DATABASE {}", server.name));
        let url =
            |tenant: &str| format!("{}&dbname={}&options=-csearch_path%3D{tenant},public", server.url, server.name);
        let plain = |tenant: &str| PgConnection::establish(&url(tenant)).unwrap();
        plain("one")
            .batch_execute(
                "CREATE SCHEMA one; CREATE SCHEMA two; CREATE SCHEMA ic_common; CREATE EXTENSION citext SCHEMA public;
                 CREATE TABLE ic_common.members (name CITEXT PRIMARY KEY, team UUID NOT NULL DEFAULT gen_random_uuid());
                 CREATE TABLE ic_common.teams (id UUID PRIMARY KEY DEFAULT gen_random_uuid(), parent CITEXT);
                 INSERT INTO ic_common.members (name) VALUES ('Ada')",
            )
            .unwrap();
        let cache = Cache::builder().capture(true).build().unwrap();
        let [one, two] = ["one", "two"].map(|tenant| {
            capture::install(&mut plain(tenant)).unwrap();
            cache.namespace(tenant).pool::<PgConnection>(url(tenant)).unwrap()
        });
        let teams = |pool: &identity_cache::Pool<PgConnection>| {
            Member::fetch_multi(pool, ["ADA", "ada"]).unwrap().iter().map(|member| member.teams().len()).sum::<usize>()
        };
        assert_eq!((teams(&one), teams(&two)), (0, 0));
        one.get().unwrap().batch_execute("INSERT INTO ic_common.teams (parent) VALUES ('aDa')").unwrap();
        assert_eq!(teams(&one), 2);
        eventually("the other tenant's relay sees it", || teams(&two) == 2);
        let team = Member::fetch(&two, "ada").unwrap().teams()[0].id;
        assert_eq!(Team::fetch_multi(&two, [uuid::Uuid::nil(), team]).unwrap().len(), 1);
        drop((one, two));
        server.run(&format!("DROP DATABASE {} WITH (FORCE)", server.name));
    }
}

#[test]
fn a_statement_that_the_driver_refuses_does_not_abort_the_transaction() {
    let db = Database::seeded(Engine::Postgres);
    let mut conn: Conn = connect(&db, &Cache::in_memory());
    score(&conn);
    let (announce, announced) = std::sync::mpsc::channel();
    conn.transaction(|conn| {
        User::update_and_expire(conn, 1, users::score.eq(77))?;
        conn.after_commit(move || announce.send(()).unwrap());
        let too_many = vec![likes::variant_id.eq(1); 70_000];
        assert!(diesel::insert_into(likes::table).values(too_many).execute(conn).is_err());
        Ok::<_, Error>(())
    })
    .unwrap();
    assert_eq!((score(&conn), announced.try_recv()), (77, Ok(())));
}

#[test]
fn a_table_with_heirs_is_refused() {
    let db = Database::seeded(Engine::Postgres);
    db.run("CREATE TABLE old_likes () INHERITS (likes)");
    let error = capture::install(&mut PgConnection::establish(&db.url).unwrap()).unwrap_err().to_string();
    assert!(error.contains("`likes`") && error.contains("inherit"), "{error}");
}

mod domain {
    use diesel::pg::{Pg, PgValue};
    use diesel::serialize::{Output, ToSql};
    use diesel::sql_types::Integer;

    use crate::support::*;

    #[derive(diesel::sql_types::SqlType, diesel::query_builder::QueryId)]
    #[diesel(postgres_type(name = "serial_number"))]
    pub struct SerialNumber;

    #[derive(
        Debug,
        Clone,
        serde::Serialize,
        serde::Deserialize,
        diesel::expression::AsExpression,
        diesel::deserialize::FromSqlRow,
    )]
    #[diesel(sql_type = SerialNumber)]
    struct Number(i32);

    impl ToSql<SerialNumber, Pg> for Number {
        fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> diesel::serialize::Result {
            ToSql::<Integer, Pg>::to_sql(&self.0, out)
        }
    }

    impl diesel::deserialize::FromSql<SerialNumber, Pg> for Number {
        fn from_sql(raw: PgValue<'_>) -> diesel::deserialize::Result<Self> {
            <i32 as diesel::deserialize::FromSql<Integer, Pg>>::from_sql(raw).map(Self)
        }
    }

    diesel::table! { devices { id -> crate::postgres::domain::SerialNumber } }

    #[derive(Debug, Queryable, Selectable, IdentityCache)]
    struct Device {
        id: Number,
    }

    #[test]
    fn a_domain_that_is_declared_as_a_type_of_its_own_is_refused_as_a_key() {
        let db = Database::empty(Engine::Postgres);
        db.run("CREATE DOMAIN serial_number AS INTEGER; CREATE TABLE devices (id serial_number PRIMARY KEY)");
        let error = Device::fetch(&connect::<PgConnection>(&db, &Cache::in_memory()), Number(5)).unwrap_err();
        assert!(error.to_string().contains("`serial_number` is a domain"), "{error}");
    }
}
