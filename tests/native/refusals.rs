//! Servers that answer, but will not run some of our commands.

use identity_cache::DeadPool;

use crate::cancellation::AsyncSqlite;
use crate::deployments::{cache_on, works_through_both_fronts};
use crate::support::*;

#[test]
fn a_reader_that_has_seen_a_refused_write_serves_no_old_entry() {
    let nowhere = format!("REPLICAOF 127.0.0.1 {}", identity_cache_tests::free_port());
    let cases = [
        (&*nowhere, "REPLICAOF NO ONE", "READONLY"),
        ("ACL SETUSER default -@write", "ACL SETUSER default +@all", "NOPERM"),
        ("CONFIG SET min-replicas-to-write 1", "CONFIG SET min-replicas-to-write 0", "NOREPLICAS"),
    ];
    for (refuse, allow, code) in cases {
        let server = Server::redis("");
        let url = format!("redis://{}", server.address());
        let (db, writer) = sqlite(&cache_on(&url));
        let reader: Sqlite = connect(&db, &cache_on(&url));
        Like::fetch(&reader, 1).unwrap();
        server.ask::<()>(refuse);
        let said = logs::warnings(|| _ = Like::update_and_expire(&writer, 1, likes::variant_id.eq(2)).unwrap());
        assert!(said.concat().contains(&format!("command: \"DEL\", reason: \"{code}\"")), "{said:?}");
        Like::fetch(&reader, 2).unwrap();
        assert_eq!(Like::fetch(&reader, 1).unwrap().variant_id, 2);

        server.ask::<()>(allow);
        eventually("both use it again", || [&writer, &reader].iter().all(|one| one.cache().stats().servers_down == 0));
        assert_eq!(Like::fetch(&reader, 1).unwrap().variant_id, 2);
    }
}

#[test]
fn a_reader_that_only_gets_hits_learns_that_the_disk_is_failing() {
    let server = Server::redis("save 3600 1");
    let url = format!("redis://{}", server.address());
    let (db, writer) = sqlite(&cache_on(&url));
    let reader: Sqlite = connect(&db, &cache_on(&url));
    Like::fetch(&reader, 1).unwrap();
    std::fs::create_dir(server.folder.path().join("dump.rdb")).unwrap();
    server.ask::<()>("BGSAVE");
    eventually("the save fails", || server.ask::<String>("INFO persistence").contains("rdb_last_bgsave_status:err"));
    Like::update_and_expire(&writer, 1, likes::variant_id.eq(2)).unwrap();
    assert!(server.ask::<bool>("EXISTS ic::likes:r:id:1"));
    eventually("the reader sees the write", || Like::fetch(&reader, 1).unwrap().variant_id == 2);
}

#[test]
fn the_acl_in_the_manual_is_enough() {
    let manual = include_str!("../../docs/stores.md");
    let rules = manual.lines().find_map(|line| line.strip_prefix("ACL SETUSER ")).unwrap();
    let server = Server::redis(&format!("user {rules} ~ic-contract:*"));
    let url = format!("redis://app:password@{}/1", server.address());
    let said = logs::warnings(|| works_through_both_fronts(&url));
    assert_eq!(said, [""; 0]);
    let cache = Cache::builder().channel(&url).build().unwrap();
    let (_db, conn) = sqlite(&cache);
    Like::delete_and_expire(&conn, 1).unwrap();
    eventually("it subscribes", || cache.stats().channel_connected == 1);
    assert_eq!(server.ask::<Vec<redis::Value>>("ACL LOG"), []);
}

#[test]
fn with_scripts_denied_no_lease_is_taken_and_the_warning_names_the_command() {
    let server = Server::redis("user default on nopass ~* &* +@all -eval");
    let url = format!("redis://{}", server.address());
    let db = Database::seeded(Engine::Sqlite);
    for _ in 0..2 {
        let conn: Sqlite = connect(&db, &cache_on(&url));
        let said = logs::warnings(|| _ = Like::fetch(&conn, 1).unwrap());
        assert!(said.concat().contains("command: \"EVAL\""), "{said:?}");
        assert_eq!(conn.cache().stats().waits, 0);
    }
    assert!(!server.ask::<bool>("EXISTS ic::likes:r:id:1"));
}

#[test]
fn a_server_that_was_busy_when_first_dialed_is_not_taken_for_one_without_info() {
    let server = Server::redis("lua-time-limit 1");
    let url = format!("redis://{}", server.address());
    let (db, warm) = sqlite(&cache_on(&url));
    Like::fetch(&warm, 1).unwrap();
    let late: Sqlite = connect(&db, &cache_on(&url));
    let (mut looping, mut asking) = (server.connect(), server.connect());
    let script = std::thread::spawn(move || redis::cmd("EVAL").arg("while true do end").arg(0).exec(&mut looping));
    eventually("it is busy", || redis::cmd("GET").arg("any").exec(&mut asking).is_err());
    Like::fetch(&late, 1).unwrap();
    redis::cmd("SCRIPT").arg("KILL").exec(&mut asking).unwrap();
    script.join().unwrap().unwrap_err();

    // A process that reads generations without the server's run would share no entry with the first.
    eventually("it is back in use", || late.cache().stats().servers_down == 0);
    Like::fetch_multi(&warm, [1, 2]).unwrap();
    Like::fetch_multi(&late, [1, 2]).unwrap();
    assert_eq!(late.cache().stats().hits, 2);
}

#[test]
fn a_memcached_that_may_not_evict_still_serves_hits_when_it_is_full() {
    let server = Server::memcached(&["-M", "-m", "2", "-I", "512k"]);
    let db = Database::seeded(Engine::Sqlite);
    let cache = cache_on(&format!("memcache://{}", server.address()));
    let pool: DeadPool<AsyncSqlite> = block_on(cache.deadpool_pool(&db.url)).unwrap();
    block_on(Like::fetch(&pool, 1)).unwrap();
    assert_eq!(block_on(Like::fetch_multi(&pool, 2..40_000)).unwrap().len(), 2);
    let full = cache.stats();
    assert!(full.store_errors > 0 && full.servers_down == 0, "{full:?}");
    block_on(Like::fetch(&pool, 1)).unwrap();
    assert_eq!(cache.stats().since(&full).hits, 1);
    block_on(Like::update_and_expire(&pool, 1, likes::variant_id.eq(2))).unwrap();
    assert_eq!(block_on(Like::fetch(&pool, 1)).unwrap().variant_id, 2);
}
