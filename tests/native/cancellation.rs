//! What only the async front has: futures that are dropped, spawned, or built for one database.

use std::pin::pin;
use std::task::Poll;

use diesel::{ExpressionMethods, QueryDsl};
use diesel_async::sync_connection_wrapper::SyncConnectionWrapper;
use diesel_async::{AsyncConnection, AsyncMariadbConnection, AsyncPgConnection, RunQueryDsl};
use futures_lite::future::poll_fn;
use identity_cache::{AsyncCachedConnection, Cache, Error, IdentityCache, Lease};

use crate::support::{Database, Engine, StoreKind, TestClock, User, block_on, builder_for, eventually, users};

pub type AsyncSqlite = SyncConnectionWrapper<diesel::SqliteConnection>;

/// Drops `work` when it comes to wait for the `nth` time. True if it finished first.
///
/// The caller's runtime has one thread, so no I/O moves while the future is being polled, and each
/// exchange with a server is a wait.
async fn cut_short(nth: usize, work: impl Future) -> bool {
    let (mut work, mut waits) = (pin!(work), 0);
    poll_fn(|context| match work.as_mut().poll(context) {
        Poll::Ready(_) => Poll::Ready(true),
        Poll::Pending if waits == nth => Poll::Ready(false),
        Poll::Pending => {
            waits += 1;
            Poll::Pending
        }
    })
    .await
}

async fn until(what: &str, mut happened: impl AsyncFnMut() -> bool) {
    for _ in 0..30_000 {
        if happened().await {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
    }
    panic!("this never happened: {what}");
}

macro_rules! dropped_at_each_wait {
    ($module:ident, $engine:ident, $plain:ty) => {
        mod $module {
            use super::*;

            async fn open(db: &Database, cache: &Cache) -> AsyncCachedConnection<$plain> {
                let mut plain = <$plain>::establish(&db.url.replacen("mysql:", "mariadb:", 1)).await.unwrap();
                diesel_async::SimpleAsyncConnection::batch_execute(&mut plain, db.engine.setup()).await.unwrap();
                AsyncCachedConnection::new(plain, cache.clone()).await.unwrap()
            }

            async fn writes(
                capture: bool,
                write: impl AsyncFn(&mut AsyncCachedConnection<$plain>) -> Result<usize, Error>,
            ) {
                for store in [StoreKind::Memcached, StoreKind::Redis] {
                    let db = Database::seeded(Engine::$engine);
                    if capture {
                        db.install_capture();
                    }
                    let cache = builder_for(&db, store).capture(capture).build().unwrap();
                    let reader = open(&db, &cache).await;
                    let (mut landed_though_dropped, mut nth) = (0, 0);
                    // SQLite's thread may answer before it is waited for, and then the sweep begins again.
                    for _ in 0..5000 {
                        let before = User::fetch(&reader, 1).await.unwrap().score;
                        let mut conn = open(&db, &cache).await;
                        let (alive, gone) = std::sync::mpsc::channel::<()>();
                        conn.set_instrumentation(move |_: diesel::connection::InstrumentationEvent<'_>| _ = &alive);
                        let finished = cut_short(nth, write(&mut conn)).await;
                        drop(conn);
                        until("its task lets go of the connection", async || {
                            gone.try_recv() != Err(std::sync::mpsc::TryRecvError::Empty)
                        })
                        .await;
                        let stored = db.numbers("SELECT score FROM users WHERE id = 1")[0];
                        assert_eq!(
                            i64::from(User::fetch(&reader, 1).await.unwrap().score),
                            stored,
                            "dropped at wait {nth}"
                        );
                        if finished && landed_though_dropped > 0 {
                            break;
                        }
                        landed_though_dropped += usize::from(!finished && stored != i64::from(before));
                        nth = if finished { 0 } else { nth + 1 };
                    }
                    assert!(landed_though_dropped > 0);
                }
            }

            #[tokio::test]
            async fn a_helper() {
                writes(false, async |conn| {
                    User::update_where_and_expire(conn, users::id.eq(1), users::score.eq(users::score + 1)).await
                })
                .await;
            }

            #[tokio::test]
            async fn a_transaction_with_a_hook() {
                let bump = async |conn: &mut AsyncCachedConnection<$plain>| {
                    let rows = diesel::update(users::table.find(1))
                        .set(users::score.eq(users::score + 1))
                        .execute(conn)
                        .await?;
                    User::expire_by_id(conn, 1).await.map(|()| rows)
                };
                writes(false, async |conn| conn.transaction(bump).await).await;
            }

            #[tokio::test]
            async fn a_captured_write_with_no_relay() {
                writes(true, async |conn| {
                    Ok(diesel::update(users::table).set(users::score.eq(users::score + 1)).execute(conn).await?)
                })
                .await;
            }

            /// The same connections and sockets serve every later call, so a half-read reply would show.
            #[tokio::test]
            async fn a_fetch_frees_its_lease_and_leaves_its_connection_usable() {
                for store in [StoreKind::Memcached, StoreKind::Redis] {
                    let db = Database::seeded(Engine::$engine);
                    let cache = builder_for(&db, store).clock(&TestClock::new()).build().unwrap();
                    let conn = open(&db, &cache).await;
                    let impatient = Lease::new().tries(0).fail_on_timeout(true);
                    for nth in 0.. {
                        conn.cache().clear_async().await.unwrap();
                        let finished = cut_short(nth, User::fetch_multi(&conn, [1, 3])).await;
                        until("its leases are free", async || {
                            let before = cache.stats().bypasses;
                            let found = User::request_multi([3, 1]).fetch_with_lease(&conn, impatient).await;
                            found.is_ok_and(|users| (users[0].email.as_str(), users[1].email.as_str()) == ("c", "a"))
                                && cache.stats().bypasses == before
                        })
                        .await;
                        if finished {
                            assert!(nth > 2);
                            break;
                        }
                    }
                    assert_eq!(cache.stats().store_errors, 0);
                }
            }
        }
    };
}

dropped_at_each_wait!(on_postgres, Postgres, AsyncPgConnection);
dropped_at_each_wait!(on_mariadb, Mysql, AsyncMariadbConnection);
dropped_at_each_wait!(on_sqlite, Sqlite, AsyncSqlite);

#[test]
fn every_kind_of_call_can_be_spawned() {
    let db = Database::seeded(Engine::Postgres);
    let pool = block_on(Cache::in_memory().deadpool_pool::<AsyncPgConnection>(&db.url)).unwrap();
    let task = identity_cache_tests::RUNTIME.spawn(async move {
        let email = String::from("b");
        let mut conn = pool.get().await?;
        let rename =
            async |conn: &mut AsyncCachedConnection<_>| User::update_and_expire(conn, 1, users::email.eq(&email)).await;
        conn.build_transaction().serializable().run(rename).await?;
        conn.defer_expiry(async |conn| {
            User::update_where_and_expire(conn, users::email.eq(&email), users::score.eq(1)).await
        })
        .await?;
        let scores = conn.memoized(async |conn| User::fetch_multi_by_email(conn, [email.as_str(), "c"]).await).await?;
        let refused =
            conn.build_transaction().read_only().run(async |conn| User::delete_and_expire(conn, 1).await).await;
        Ok::<_, Error>((scores.iter().map(|user| user.score).collect::<Vec<_>>(), refused.is_err()))
    });
    assert_eq!(block_on(task).unwrap().unwrap(), (vec![1, 0], true));
}

#[test]
fn a_dropped_deferral_still_sends_its_expiries() {
    let db = Database::seeded(Engine::Sqlite);
    let pool = block_on(Cache::in_memory().bb8_pool::<AsyncSqlite>(&db.url)).unwrap();
    let score = || block_on(User::fetch(&pool, 1)).unwrap().score;
    score();
    let (source, (written, has_written)) = (pool.clone(), std::sync::mpsc::channel());
    let task = identity_cache_tests::RUNTIME.spawn(async move {
        let work = async move |conn: &mut AsyncCachedConnection<AsyncSqlite>| {
            conn.immediate_transaction(async |conn| User::update_and_expire(conn, 1, users::score.eq(1)).await)
                .await
                .unwrap();
            written.send(()).unwrap();
            std::future::pending::<()>().await;
        };
        source.get().await.unwrap().defer_expiry(work).await;
    });
    has_written.recv_timeout(identity_cache_tests::PATIENCE).unwrap();
    assert_eq!(score(), 0);
    task.abort();
    eventually("they are sent", || score() == 1);
}
