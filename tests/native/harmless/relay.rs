//! A relay in trouble.

use std::time::Duration;

use diesel_async::AsyncPgConnection;
use identity_cache::AsyncConnectionManager;

use super::support::*;

#[test]
fn a_relay_leaves_a_silent_connection_and_its_lag_grows_until_a_pass_succeeds() {
    for asynchronous in [false, true] {
        let db = captured(Engine::Postgres);
        let server = db.url.split(['@', '/']).nth(3).unwrap();
        let proxy = Proxy::to(server);
        let url = db.url.replace(server, &proxy.address);
        let cache = capturing().relay_timeout(Duration::from_secs(2)).build().unwrap();
        let _relay = match asynchronous {
            true => block_on(Relay::spawn(AsyncConnectionManager::<AsyncPgConnection>::new(&cache, &url))),
            false => Relay::start::<PgConnection>(&cache, &url),
        }
        .unwrap();
        // A healthy relay of another tenant must not hide this one's lag.
        let other = captured(Engine::Sqlite);
        let _healthy = Relay::start::<SqliteConnection>(&cache.namespace("other"), &other.url).unwrap();
        let conn: Pg = connect(&db, &cache);
        assert_eq!(score(&conn), 0);

        proxy.set_silent(true);
        db.run("UPDATE users SET score = 1");
        eventually("it reports", || cache.stats().relay_errors > 0 && cache.stats().relay_lag_milliseconds > 2000);
        assert_eq!(score(&conn), 0);
        proxy.set_silent(false);
        eventually("it recovers", || score(&conn) == 1 && cache.stats().relay_lag_milliseconds == 0);
    }
}

#[test]
fn what_a_writer_has_expired_its_own_relay_deletes_and_does_not_expire_again() {
    for_each_engine!(|engine, C| {
        let db = with_outbox(engine);
        let cache = capturing().build().unwrap();
        let (mut conn, probe) = probed::<C>(&db.url, &cache, "SELECT 1");
        conn.run("UPDATE users SET score = 1");
        assert_eq!((score(&conn), db.outbox_rows()), (1, 2));
        let _relay = Relay::start::<C>(&cache, &db.url).unwrap();
        eventually("the rows are deleted", || db.outbox_rows() == 0);
        assert_eq!(counting(&probe, || score(&conn)), (1, 0));
    });
}

#[test]
fn a_connection_that_outlives_its_outbox_expires_the_rows_of_the_next_one() {
    for_each_engine!(|engine, C| {
        let db = captured(engine);
        let mut conn = connect::<C>(&db, &capturing().build().unwrap());
        conn.run("UPDATE employees SET name = 'x'");
        capture::uninstall(&mut plain::<C>(&db)).unwrap();
        db.install_capture();
        assert_eq!(score(&conn), 0);
        conn.run("UPDATE users SET score = 1");
        assert_eq!(score(&conn), 1);
    });
}

#[test]
fn a_relay_rests_between_passes_over_rows_that_it_cannot_send() {
    let db = with_outbox(Engine::Sqlite);
    db.run("INSERT INTO identity_cache_outbox (writer, plan) VALUES (0, 'a later release')");
    let cache = capturing().relay_interval(Duration::from_millis(1)).build().unwrap();
    let (sender, reads) = std::sync::mpsc::channel();
    let url = db.url.clone();
    let connect = move || {
        let (mut plain, sender) = (SqliteConnection::establish(&url)?, sender.clone());
        plain.set_instrumentation(move |event: diesel::connection::InstrumentationEvent<'_>| {
            if matches!(event, diesel::connection::InstrumentationEvent::StartQuery { query, .. } if query.to_string().contains("old_keys")) {
                let _ = sender.send(std::time::Instant::now());
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        Ok(plain)
    };
    let _relay = Relay::start_with(&cache, connect).unwrap();
    // A busy machine can only make the gap longer.
    let [first, second] = [(); 2].map(|()| reads.recv_timeout(identity_cache_tests::PATIENCE).unwrap());
    assert!(second - first >= Duration::from_millis(250), "{:?}", second - first);
}

#[test]
fn ids_that_start_again_are_not_taken_for_rows_that_were_expired() {
    let db = captured(Engine::Mysql);
    let mut conn: Mysql = connect(&db, &capturing().build().unwrap());
    for new in 1..3 {
        conn.run("TRUNCATE identity_cache_outbox");
        assert_eq!(score(&conn), new - 1);
        conn.run(&format!("UPDATE users SET score = {new} WHERE id = 1"));
        assert_eq!(score(&conn), new);
    }
}
