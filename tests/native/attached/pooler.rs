//! PgBouncer in transaction mode, where one client's statements run on different connections to the server.

use diesel::connection::CacheSize;

use super::support::*;

fn through(pooler: &Server) -> identity_cache::Result<PgConnection> {
    let mut conn = PgConnection::establish(&format!("postgres://postgres@{}/postgres", pooler.address()))?;
    conn.set_prepared_statement_cache_size(CacheSize::Disabled);
    Ok(conn)
}

/// Has the pooler open all of its connections to the server.
fn busy_pooler(server: &PostgresServer) -> Server {
    let pooler = Server::pgbouncer(server);
    let mut clients = [(); 4].map(|()| through(&pooler).unwrap());
    clients.iter_mut().for_each(|client| client.run("BEGIN"));
    clients.iter_mut().for_each(|client| client.run("COMMIT"));
    let backends = [(); 2].map(|()| clients[0].ask("SELECT pg_backend_pid()::text AS v"));
    assert_ne!(backends[0], backends[1]);
    pooler
}

/// Writes the scores from 1 to 100, alone and in transactions, and has `read` read each back twice.
fn read_back(writer: &mut impl SimpleConnection, mut read: impl FnMut() -> i32) {
    for next in 1..=100 {
        let update = format!("UPDATE users SET score = {next} WHERE id = 1");
        let statements = if next % 2 == 0 { vec![update.as_str()] } else { vec!["BEGIN", &update, "COMMIT"] };
        statements.into_iter().for_each(|sql| writer.batch_execute(sql).unwrap());
        assert_eq!([read(), read()], [next; 2]);
    }
}

#[test]
fn every_write_through_pgbouncer_is_read_back() {
    let server = own_server();
    let pooler = std::sync::Arc::new(busy_pooler(&server));

    let cache = capturing().build().unwrap();
    let report = capture::check(&cache, &mut through(&pooler).unwrap()).unwrap();
    assert!(report.is_ok() && report.to_string().contains("a pooler in transaction mode"), "{report}");
    let [mut writer, reader] = [(); 2].map(|()| Pg::new(through(&pooler).unwrap(), cache.clone()).unwrap());
    read_back(&mut writer, || score(&reader));
    assert!(cache.stats().hits >= 100, "{:?}", cache.stats());

    let cache = sleepy().build().unwrap();
    let instrumenting = cache.clone();
    let pool = pools::r2d2::new(3, move || {
        let mut conn = through(&pooler)?;
        conn.set_instrumentation(instrumenting.instrumentation());
        Ok(conn)
    });
    let attached = cache.attach(pool.clone()).unwrap();
    read_back(&mut *pool.get().unwrap(), || score(&attached));
    assert!(cache.stats().hits >= 50, "{:?}", cache.stats());
}
