//! Stores behind proxies, moving names, Unix sockets, TLS and passwords.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use identity_cache::store::contract;
use identity_cache::{Audit, DeadPool};

use crate::cancellation::AsyncSqlite;
use crate::support::*;

pub fn cache_on(url: &str) -> Cache {
    Cache::builder().store(url).timeout(PATIENT).build().unwrap()
}

/// Writes through each front and reads through the other, with hits in between.
fn reads_and_writes(url: &str) -> (Database, Sqlite) {
    contract::check_url(url).unwrap();
    let (db, conn) = sqlite(&cache_on(url));
    let pool: DeadPool<AsyncSqlite> = block_on(cache_on(url).deadpool_pool(&db.url)).unwrap();
    conn.cache().clear().unwrap();
    let scores = || (User::fetch(&conn, 1).unwrap().score, block_on(User::fetch(&pool, 1)).unwrap().score);
    assert_eq!(scores(), (0, 0));
    block_on(User::update_and_expire(&pool, 1, users::score.eq(1))).unwrap();
    assert_eq!(scores(), (1, 1));
    User::update_and_expire(&conn, 1, users::score.eq(2)).unwrap();
    assert_eq!((block_on(User::fetch_multi(&pool, 1..50)).unwrap()[0].score, scores()), (2, (2, 2)));
    let stats = (conn.cache().stats(), pool.cache().stats());
    assert_eq!((stats.0.hits, stats.1.hits, stats.0.store_errors + stats.1.store_errors), (1, 3, 0));
    (db, conn)
}

/// As [`reads_and_writes`], for a server that can also list its keys.
pub fn works_through_both_fronts(url: &str) {
    let (_db, conn) = reads_and_writes(url);
    assert_eq!(Audit::<User>::new().run(&conn).unwrap().checked, 49);
}

/// A folder with an authority's `ca.crt`, and the `crt` and `key` that it gave 127.0.0.1.
pub fn certificates() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let openssl = |arguments: &str| {
        let common = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        let made = Command::new("openssl")
            .args(common.split(' ').chain(arguments.split(' ')))
            .current_dir(&folder)
            .output()
            .unwrap();
        assert!(made.status.success(), "{made:?}");
    };
    openssl("-keyout ca.key -out ca.crt -subj /CN=authority");
    openssl(
        "-keyout key -out crt -subj /CN=server -CA ca.crt -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    );
    // memcached reads them after it has given up being root.
    for name in ["", "key"] {
        std::fs::set_permissions(folder.path().join(name), std::fs::Permissions::from_mode(0o755)).unwrap();
    }
    folder
}

/// Two live servers of each kind, with their URLs' scheme.
fn pairs() -> [([Server; 2], &'static str); 2] {
    [([(); 2].map(|()| Server::memcached(&[])), "memcache"), ([(); 2].map(|()| Server::redis("")), "redis")]
}

#[test]
fn an_expiry_that_went_to_a_name_s_old_server_is_made_up_for() {
    for ([blue, green], scheme) in pairs() {
        let name = Proxy::to(&blue.address());
        let url = format!("{scheme}://{}", name.address);
        let (db, writer) = sqlite(&cache_on(&url));
        Like::fetch(&writer, 2).unwrap();

        name.lead_to(&green.address());
        let reader: Sqlite = connect(&db, &cache_on(&url));
        Like::fetch(&reader, 1).unwrap();
        Like::update_and_expire(&writer, 1, likes::variant_id.eq(2)).unwrap();
        // The writer makes no further call, and the old server stays up.
        eventually("the reader sees the write", || Like::fetch(&reader, 1).unwrap().variant_id == 2);

        Like::update_and_expire(&writer, 1, likes::variant_id.eq(3)).unwrap();
        assert_eq!(Like::fetch(&reader, 1).unwrap().variant_id, 3);
        assert_eq!(writer.cache().stats().store_errors, 0);
    }
}

#[test]
fn both_stores_work_behind_twemproxy_and_a_large_row_stays_data() {
    for (servers, scheme) in pairs() {
        let proxy = Server::twemproxy(&servers, scheme == "redis");
        let url = format!("{scheme}://{}", proxy.address());
        let (db, conn) = reads_and_writes(&url);
        let cache = Cache::builder().store(&url).timeout(PATIENT).compress_above(usize::MAX).build().unwrap();
        let large: Sqlite = connect(&db, &cache);
        let bio = "\r\nflush_all\r\nFLUSHALL\r\n".repeat(100_000);
        User::update_and_expire(&large, 1, users::bio.eq(&bio)).unwrap();
        assert!((0..2).all(|_| User::fetch(&large, 1).unwrap().bio.as_ref() == Some(&bio)));
        assert_eq!((cache.stats().hits, cache.stats().store_errors), (1, 0));
        let before = conn.cache().stats();
        User::fetch_by_id(&conn, 2).unwrap();
        assert_eq!(conn.cache().stats().since(&before).hits, 1);
    }
}

#[test]
fn valkey_works() {
    let server = Server::valkey("");
    works_through_both_fronts(&format!("valkey://{}", server.address()));
}

#[test]
fn both_stores_work_on_unix_sockets() {
    let memcached = Server::memcached_on_socket();
    works_through_both_fronts(&format!("memcache+unix://{}/socket", memcached.folder.path().display()));
    let redis = Server::redis("unixsocket socket\nrequirepass secret");
    works_through_both_fronts(&format!("redis+unix://:secret@{}/socket?db=2", redis.folder.path().display()));
}

#[test]
fn memcached_takes_tls_and_a_password_and_a_wrong_one_is_never_logged() {
    let folder = certificates();
    let at = folder.path().display();
    std::fs::write(folder.path().join("users"), "app:s3cr@t\n").unwrap();
    let tls = format!("ssl_chain_cert={at}/crt,ssl_key={at}/key");
    let server = Server::memcached(&["-Z", "-o", &tls, "-Y", &format!("{at}/users")]);
    let address = server.address();
    reads_and_writes(&format!("memcaches://app:s3cr%40t@{address}?ca_file={at}/ca.crt"));

    let wrong_password = format!("memcaches://app:hunter2@{address}?ca_file={at}/ca.crt");
    let no_password = format!("memcaches://{address}?ca_file={at}/ca.crt");
    for url in [wrong_password, no_password, format!("memcaches://app:s3cr%40t@{address}")] {
        let (_db, conn) = sqlite(&cache_on(&url));
        let lines = logs::during(|| _ = User::fetch(&conn, 1).unwrap()).concat();
        assert!(lines.contains("Unauthorized") && !lines.contains("hunter2") && !lines.contains("s3cr"), "{lines}");
    }
}
