//! Starting while the database is down.

use super::support::*;

#[test]
fn a_process_that_starts_without_its_database_serves_hits_and_verifies_the_triggers_later() {
    for keeps_triggers in [true, false] {
        let db = captured(Engine::Postgres);
        let new_cache = || builder_for(&db, StoreKind::Memcached).capture(true).build().unwrap();
        let probe = Probe::default();
        let earlier = new_cache();
        assert_eq!(score(&earlier.attach(own_pool::<PgConnection>(&db.url, &earlier, &probe)).unwrap()), 0);

        let server = db.url.split(['@', '/']).nth(3).unwrap();
        let proxy = Proxy::to(server);
        proxy.set_cut(true);
        let cache = new_cache();
        let attached = cache.attach(own_pool::<PgConnection>(&db.url.replace(server, &proxy.address), &cache, &probe));
        let attached = attached.unwrap();
        assert_eq!(counting(&probe, || score(&attached)), (0, 0));

        if !keeps_triggers {
            capture::uninstall(&mut plain::<PgConnection>(&db)).unwrap();
        }
        db.run("UPDATE users SET score = 1");
        proxy.set_cut(false);
        eventually("the write shows", || score(&attached) == 1);
        if keeps_triggers {
            eventually("no expiry is still to come", || attached.settle().is_ok());
        }
        score(&attached);
        assert_eq!(counting(&probe, || score(&attached)), (1, usize::from(!keeps_triggers)));
    }
}

#[test]
fn attaching_to_a_database_without_triggers_fails_and_says_what_to_run() {
    let db = Database::seeded(Engine::Postgres);
    let cache = capturing().build().unwrap();
    let warnings = logs::warnings(|| {
        let error = cache.attach(own_pool::<PgConnection>(&db.url, &cache, &Probe::default())).unwrap_err();
        assert!(matches!(error, Error::Capture(_)) && error.to_string().contains("capture::install"), "{error}");
    });
    assert!(warnings.is_empty(), "{warnings:?}");
}
