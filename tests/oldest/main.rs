//! Each kind of read on each database, through what differs between the versions of Diesel and diesel-async.

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool};
use identity_cache::prelude::*;
use identity_cache::{AsyncCachedConnection, capture};

diesel::table! { items { id -> Integer, name -> Text, weight -> Double, code -> Nullable<Binary> } }

#[derive(Debug, PartialEq, Queryable, Selectable, IdentityCache)]
#[cache_index(name, unique)]
#[identity_cache(queries)]
struct Item {
    id: i32,
    name: String,
    weight: f64,
    code: Option<Vec<u8>>,
}

const NAME: &str = "a \"b\"\n é";

/// A read may overlap a pass of the relay or a periodic check, and so not be kept in the process at the first try.
const REPEATS: usize = 5;

fn table(binary: &str) -> String {
    format!("CREATE TABLE items (id INTEGER PRIMARY KEY, name VARCHAR(40) NOT NULL, weight DOUBLE PRECISION NOT NULL, code {binary})")
}

fn cache() -> Cache {
    Cache::builder().capture(true).in_process(1 << 20).max_lag(std::time::Duration::from_secs(60)).build().unwrap()
}

macro_rules! seed {
    ($connection:ty, $url:expr, $binary:literal) => {{
        let mut owner = <$connection>::establish($url).unwrap();
        owner.batch_execute(&table($binary)).unwrap();
        let row = (items::id.eq(1), items::name.eq(NAME), items::weight.eq(0.1), items::code.eq(vec![0u8, 255]));
        diesel::insert_into(items::table).values(row).execute(&mut owner).unwrap();
        capture::install(&mut owner).unwrap();
    }};
}

/// The weight of the one item, by a query that binds a value of each type.
macro_rules! weight {
    () => {
        (items::table.filter(items::name.eq(NAME).and(items::id.eq(1))))
            .filter(items::weight.gt(0.05).and(items::code.eq(vec![0u8, 255])))
            .select(items::weight)
    };
}

macro_rules! check_blocking {
    ($connection:ty, $url:expr) => {{
        let cache = cache();
        let pool = Pool::builder().max_size(2).build(ConnectionManager::<$connection>::new($url)).unwrap();
        let attached = cache.attach(pool.clone()).unwrap();
        let mut conn = pool.get().unwrap();
        conn.set_instrumentation(cache.instrumentation());
        let mut wrapped = CachedConnection::new(<$connection>::establish($url).unwrap(), cache.clone()).unwrap();
        for weight in [1.5, 2.5] {
            diesel::update(items::table).set(items::weight.eq(weight)).execute(&mut conn).unwrap();
            assert_eq!(Item::fetch(&attached, 1).unwrap().weight, weight);
            assert_eq!(weight!().load_cached::<f64>(&mut conn), Ok(vec![weight]));
            assert_eq!(Item::fetch_by_name(&mut wrapped, NAME).unwrap().unwrap().weight, weight);

            assert_eq!(weight!().first_cached::<f64>(&mut conn), Ok(weight));
            assert_eq!(weight!().filter(items::id.eq(2)).load_cached::<f64>(&mut conn), Ok(vec![]));
            let before = cache.stats();
            for _ in 0..REPEATS {
                assert_eq!(weight!().fetch_cached::<f64>(&attached).unwrap(), [weight]);
            }
            assert!(cache.stats().since(&before).local_hits > 0);
        }
    }};
}

macro_rules! check_async {
    ($connection:ty, $url:expr) => {{
        use diesel_async::{AsyncConnection, AsyncConnectionCore};

        let cache = cache();
        let mut conn = <$connection>::establish($url).await.unwrap();
        conn.set_instrumentation(cache.instrumentation());
        let mut wrapped = AsyncCachedConnection::new(<$connection>::establish($url).await.unwrap(), cache.clone()).await.unwrap();
        for weight in [3.5, 4.5] {
            let update = diesel::update(items::table).set(items::weight.eq(weight));
            wrapped.execute_returning_count(update).await.unwrap();
            assert_eq!(weight!().load_cached::<f64>(&mut conn).await, Ok(vec![weight]));
            let before = cache.stats();
            for _ in 0..REPEATS {
                assert_eq!(weight!().fetch_cached::<f64>(&wrapped).await.unwrap(), [weight]);
            }
            assert!(cache.stats().since(&before).local_hits > 0);
        }
    }};
}

/// The URL of a new database on the server that `variable` names.
fn new_database<C: Connection>(variable: &str) -> String {
    let server = std::env::var(variable).expect("run this with scripts/test-oldest");
    let name = format!("oldest_{}", std::process::id());
    C::establish(&server).unwrap().batch_execute(&format!("CREATE DATABASE {name}")).unwrap();
    format!("{}/{name}", server.rsplit_once('/').unwrap().0)
}

#[tokio::test(flavor = "multi_thread")]
async fn postgres() {
    let url = &new_database::<PgConnection>("IDENTITY_CACHE_POSTGRES");
    seed!(PgConnection, url, "BYTEA");
    check_blocking!(PgConnection, url);
    check_async!(diesel_async::AsyncPgConnection, url);
}

#[tokio::test(flavor = "multi_thread")]
async fn mysql() {
    let url = &new_database::<MysqlConnection>("IDENTITY_CACHE_MYSQL");
    seed!(MysqlConnection, url, "BLOB");
    check_blocking!(MysqlConnection, url);
    check_async!(diesel_async::AsyncMysqlConnection, url);
}

#[tokio::test(flavor = "multi_thread")]
async fn sqlite() {
    let folder = tempfile::tempdir().unwrap();
    let url = &folder.path().join("oldest.db").display().to_string();
    seed!(SqliteConnection, url, "BLOB");
    check_blocking!(SqliteConnection, url);
    check_async!(diesel_async::sync_connection_wrapper::SyncConnectionWrapper<SqliteConnection>, url);
}
