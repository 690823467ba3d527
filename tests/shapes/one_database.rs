//! Shapes that only one database has, and those that one is enough for.

use std::sync::atomic::Ordering;
use std::time::Duration;

use diesel::connection::SimpleConnection;
use diesel::data_types::PgInterval;
use diesel::deserialize::{self, FromSql, FromSqlRow};
use diesel::expression::AsExpression;
use diesel::pg::{Pg, PgValue};
use diesel::prelude::*;
use diesel::serialize::{self, Output, ToSql};
use identity_cache::prelude::*;
use identity_cache::{AsyncCachedConnection, Audit, Page, capture};
use identity_cache_tests::database::{Database, Engine};
use identity_cache_tests::{block_on, logs};

use crate::models::*;

fn connect<C: identity_cache::bounds::Driver>(db: &Database, cache: &Cache) -> CachedConnection<C> {
    CachedConnection::new(C::establish(&db.url).unwrap(), cache.clone()).unwrap()
}

fn with_tables(engine: Engine) -> Database {
    let db = Database::empty(engine);
    db.run(&script(engine));
    db
}

#[derive(diesel::sql_types::SqlType, diesel::query_builder::QueryId)]
#[diesel(postgres_type(name = "stage"))]
pub struct StageType;

#[derive(Debug, Clone, PartialEq, AsExpression, FromSqlRow)]
#[diesel(sql_type = StageType)]
pub struct Stage(String);

impl ToSql<StageType, Pg> for Stage {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
        ToSql::<diesel::sql_types::Text, Pg>::to_sql(&self.0, out)
    }
}

impl FromSql<StageType, Pg> for Stage {
    fn from_sql(raw: PgValue<'_>) -> deserialize::Result<Self> {
        FromSql::<diesel::sql_types::Text, Pg>::from_sql(raw).map(Self)
    }
}

diesel::table! {
    use diesel::sql_types::*;
    use super::StageType;
    jobs { id -> Uuid, stage -> StageType, past -> Array<StageType>, every -> Interval }
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable)]
#[diesel(table_name = jobs)]
struct JobIdentity {
    id: uuid::Uuid,
    stage: Stage,
}

#[derive(Debug, Clone, PartialEq, HasQuery, IdentityCache)]
#[diesel(check_for_backend(Pg))]
#[diesel(base_query = jobs::table.filter(jobs::stage.eq_any(vec![Stage("new".into()), Stage("due".into())])))]
#[diesel(base_query_type = diesel::dsl::Filter<jobs::table, diesel::dsl::EqAny<jobs::stage, Vec<Stage>>>)]
#[identity_cache(columns(identity.stage: Stage))]
#[cache_index(stage)]
struct Job {
    #[diesel(embed)]
    identity: JobIdentity,
    past: Vec<Stage>,
    every: PgInterval,
}

#[test]
fn postgres_types_without_serde_are_fields_keys_and_values_of_a_base_query() {
    let db = Database::empty(Engine::Postgres);
    db.run(
        "CREATE TYPE stage AS ENUM ('new', 'due', 'done');
         CREATE TABLE jobs (id UUID PRIMARY KEY DEFAULT gen_random_uuid(), stage stage, past stage[], every INTERVAL);
         INSERT INTO jobs (stage, past, every) VALUES ('due', '{new}', '1 mon 2 days 3 s'), ('done', '{}', '0')",
    );
    let mut conn = connect::<PgConnection>(&db, &Cache::in_memory());
    let job: Job = Job::query().first(&mut conn).unwrap();
    for _ in 0..3 {
        assert_eq!(*Job::fetch_by_stage(&conn, &job.identity.stage).unwrap()[0], job);
        assert!(Job::fetch_by_stage(&conn, Stage("done".into())).unwrap().is_empty());
    }
    assert_eq!(*Job::fetch(&conn, job.identity.id).unwrap(), job);
    assert_eq!(conn.cache().stats().misses, 3);

    let row = (jobs::id.eq(job.identity.id), jobs::past.eq(vec![Stage("due".into())]));
    let changed = Job::upsert_and_expire(&conn, row, jobs::id, jobs::past.eq(diesel::upsert::excluded(jobs::past)));
    assert_eq!(changed.unwrap().past, [Stage("due".into())]);
    let new =
        |stage: &str| (jobs::stage.eq(Stage(stage.into())), jobs::past.eq(job.past.clone()), jobs::every.eq(job.every));
    assert_eq!(Job::insert_multi_and_expire(&conn, [new("new"), new("done")]).unwrap()[1].past, job.past);
}

#[test]
fn a_base_query_whose_values_change_stops_being_cached() {
    let db = with_tables(Engine::Sqlite);
    let conn = connect::<SqliteConnection>(&db, &Cache::in_memory());
    let warnings = logs::warnings(|| {
        for (horizon, exists) in [(0, true), (0, true), (2, false), (0, true)] {
            HORIZON.store(horizon, Ordering::SeqCst);
            assert_eq!(Recent::fetch_exists(&conn, 1).unwrap(), exists);
        }
    });
    assert!(matches!(&warnings[..], [one] if one.contains("has values that change")), "{warnings:?}");
    assert_eq!((conn.cache().stats().hits, conn.cache().stats().bypasses), (1, 2));
}

#[test]
fn the_two_mysql_drivers_read_and_audit_each_others_rows() {
    let (db, cache) = (with_tables(Engine::Mysql), Cache::in_memory());
    db.run("INSERT INTO samples SELECT seq, 'admin', 's', -1, -2, 0.5, TRUE, 'b', 1, '2020-01-02', '03:04:05', NOW(6) FROM seq_1_to_2");
    let blocking = connect::<MysqlConnection>(&db, &cache);
    block_on(async {
        let plain = <diesel_async::AsyncMysqlConnection as diesel_async::AsyncConnection>::establish(&db.url);
        let other = AsyncCachedConnection::new(plain.await.unwrap(), cache.clone()).await.unwrap();
        let misses = [Sample::fetch(&blocking, 1).unwrap(), Sample::fetch(&other, 2).await.unwrap()];
        assert_eq!([Sample::fetch(&other, 1).await.unwrap(), Sample::fetch(&blocking, 2).unwrap()], misses);
    });
    assert_eq!(cache.stats().hits, 2);
    let report = Audit::<Sample>::new().settle(Duration::ZERO).run(&blocking).unwrap();
    assert_eq!((report.checked, report.stale.len()), (2, 0));
}

diesel::table! { tickets { id -> Integer, queue -> Integer, urgency -> Text } }

#[derive(Debug, Queryable, Selectable, IdentityCache)]
#[cache_index(queue, order(urgency))]
struct Ticket {
    id: i32,
}

#[test]
fn a_deep_page_follows_the_order_of_a_mysql_enum() {
    let db = Database::empty(Engine::Mysql);
    db.run(
        "CREATE TABLE tickets (id INTEGER PRIMARY KEY, queue INTEGER, urgency ENUM('low', 'high'));
         INSERT INTO tickets SELECT seq, 1, IF(seq > 300, 'low', 'high') FROM seq_1_to_600",
    );
    let conn = connect::<MysqlConnection>(&db, &Cache::in_memory());
    let page = Ticket::fetch_page_by_queue(&conn, 1, Page::after(599, 2)).unwrap();
    assert_eq!(page.records.iter().map(|ticket| ticket.id).collect::<Vec<_>>(), [600, 1]);
}

#[test]
fn sqlite_text_that_is_not_utf8_is_read_from_the_database() {
    let db = with_tables(Engine::Sqlite);
    db.run("UPDATE accounts SET email = CAST(x'61ff' AS TEXT) WHERE id = 1");
    let mut conn = connect::<SqliteConnection>(&db, &Cache::in_memory());
    let loaded = accounts::table.find(1).select(Account::as_select()).first(&mut conn).ok();
    for _ in 0..2 {
        assert_eq!(Account::fetch(&conn, 1).ok().map(|record| record.into_owned()), loaded);
    }
    assert_eq!(conn.cache().stats().hits, 0);
}

#[test]
fn a_table_with_a_collation_of_the_applications_is_never_pinned_on_sqlite() {
    use identity_cache::FetchQuery;

    let mut plain = SqliteConnection::establish(":memory:").unwrap();
    plain.register_collation("by_length", |one, other| one.len().cmp(&other.len())).unwrap();
    let script = crate::parcels::parcel_script(Engine::Sqlite).replace("NOCASE", "by_length");
    diesel::connection::SimpleConnection::batch_execute(&mut plain, &script).unwrap();
    let conn = CachedConnection::new(plain, Cache::in_memory()).unwrap();
    let explanation = diesel::sql_query("SELECT id FROM parcels WHERE code = 'a'").explain_cached(&conn).unwrap();
    assert_eq!(explanation.to_string(), "cached until a write to `parcels`");
}

#[test]
fn on_sqlite_a_blob_in_a_lowered_column_expires_the_lookups_of_its_text() {
    let db = with_tables(Engine::Sqlite);
    db.run("CREATE TABLE labels (id INTEGER PRIMARY KEY, name TEXT UNIQUE)");
    capture::install_tables(&mut SqliteConnection::establish(&db.url).unwrap(), ["labels"]).unwrap();
    db.install_capture();
    let mut conn = connect::<SqliteConnection>(&db, &Cache::builder().capture(true).build().unwrap());
    diesel::table! { labels { id -> Integer, name -> Text } }
    diesel::define_sql_function!(fn lower(text: diesel::sql_types::Text) -> diesel::sql_types::Text);
    let query = labels::table.filter(lower(labels::name).eq("eve")).select(labels::id);
    assert_eq!(query.explain_cached(&conn).unwrap().dependencies()[0].columns, ["name"]);
    let found = |conn: &CachedConnection<SqliteConnection>| {
        [Resource::fetch_id_by_lower_name(conn, "eve").unwrap(), query.fetch_cached::<i32>(conn).unwrap()]
    };

    assert_eq!(found(&conn), [[0; 0]; 2]);
    let blob = "CAST('EVE' AS BLOB)";
    let writes = format!("UPDATE accounts SET name = {blob} WHERE id = 3; INSERT INTO labels VALUES (3, {blob})");
    conn.batch_execute(&writes).unwrap();
    assert_eq!(found(&conn), [[3], [3]]);
    conn.batch_execute("DELETE FROM accounts WHERE id = 3; DELETE FROM labels").unwrap();
    assert_eq!(found(&conn), [[0; 0]; 2]);
}
