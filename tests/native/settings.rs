use std::time::Duration;

use identity_cache::Local;

use crate::support::*;

#[test]
fn a_bad_store_url_says_what_is_wrong_and_hides_its_password() {
    let cases = [
        ("", "must start with memcache://"),
        ("127.0.0.1:11211", "must start with memcache://"),
        ("http://user:hunter2@host", "must start with memcache://"),
        ("memory://big", "nothing may follow"),
        ("memcache://", "a host is missing"),
        ("memcache://a:1,,b:2", "a host is missing"),
        ("memcache://::1", "IPv6 address goes in brackets"),
        ("memcache://host:99999", "a port is a number"),
        ("memcache://:hunter2@host", "memcached needs a user"),
        ("memcache://me:hunter2@host/path", "with no path"),
        ("memcaches:///socket", "has no TLS"),
        ("redis://:hunter2@a,b", "several hosts need"),
        ("redis://:hunter2@host/x", "database number is malformed"),
        ("redis+ring://host", "the scheme is"),
        ("redis+sentinel://host?sentinel_password=hunter2", "name the master"),
        ("redis://host?password=a@hunter2", "the options are"),
        ("rediss://:hunter2@host?ca_file=/nowhere", "`ca_file` cannot be read"),
    ];
    for (url, why) in cases {
        let error = Cache::connect(url).unwrap_err().to_string();
        assert!(error.contains(why) && !error.contains("hunter2"), "{url}: {error}");
    }
    for url in [" Memcached://localhost/ ", "memcache://[::1]:1, 127.0.0.1:2", "redis://me:p%40ss@localhost:1/2"] {
        assert!(!format!("{:?}", Cache::builder().store(url)).contains("p%40ss"));
        Cache::connect(url).unwrap();
    }
}

#[test]
fn an_unreachable_database_is_an_error_without_its_password() {
    for url in [
        "postgres://me:hunter2@127.0.0.1:1/db",
        "postgres://me:hunter2@[127.0.0.1:1/db",
        "postgres://me:hunter2%zz@127.0.0.1:1",
    ] {
        let error = Cache::in_memory().pool::<PgConnection>(url).unwrap_err();
        assert!(matches!(error, Error::Connection(_)) && !format!("{error:?}").contains("hunter2"), "{error:?}");
    }
}

#[test]
fn a_setting_out_of_range_is_refused_by_name() {
    let cases = [
        (Cache::builder().ttl(Duration::from_secs(31 * 86_400)), "`ttl`"),
        (Cache::builder().timeout(Duration::ZERO), "`timeout`"),
        (Cache::builder().memory_limit(1), "`memory_limit`"),
        (Cache::builder().item_limit(1000), "`item_limit`"),
        (Cache::builder().relay_interval(Duration::MAX), "`relay_interval`"),
        (Cache::builder().local::<User>(Local::new(0, Duration::MAX)), "local tier of `User`"),
        (Cache::builder().channel("memcache://127.0.0.1"), "bad channel URL"),
    ];
    for (builder, name) in cases {
        assert!(builder.build().unwrap_err().to_string().contains(name), "{name}");
    }
}

#[test]
fn entries_live_six_hours_or_as_their_model_says_less_a_jitter() {
    let map = Map::default();
    let (_db, conn) = sqlite(&Cache::builder().custom_store(map.clone()).build().unwrap());
    Like::fetch_multi(&conn, 0..100).and(Employee::fetch(&conn, 1)).unwrap();
    let ttls = map.ttls.lock().unwrap();
    let likes: std::collections::BTreeSet<_> =
        (0..100).map(|id| ttls[&format!("ic::likes:r:id:{id}")].as_secs()).collect();
    assert!(likes.len() > 50 && likes.iter().all(|ttl| (19_440..=21_600).contains(ttl)), "{likes:?}");
    assert!((540..=600).contains(&ttls["ic::employees:r:id:1"].as_secs()));
}
