use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::time::Duration;

use identity_cache::DeadPool;

use crate::cancellation::AsyncSqlite;
use crate::deployments::{cache_on, certificates, works_through_both_fronts};
use crate::support::*;

/// The commands of the test's own client, and of the check that runs in the background now and then.
const NOT_OF_A_FETCH: [&str; 6] = ["config", "client", "select", "info", "eval", "del"];

#[test]
fn a_warm_read_is_one_plain_command_and_a_restart_needs_no_script_cache() {
    let mut server = Server::redis("");
    let (_db, conn) = sqlite(&cache_on(&format!("redis://{}/3", server.address())));
    for _ in 0..2 {
        Like::fetch_multi(&conn, [1, 2]).unwrap();
        server.ask::<()>("CONFIG RESETSTAT");
        Like::fetch_multi(&conn, [1, 2]).unwrap();
        let commands = server.ask::<String>("INFO commandstats");
        let used: Vec<_> = commands
            .lines()
            .filter(|line| line.starts_with("cmdstat") && !NOT_OF_A_FETCH.iter().any(|name| line.contains(name)))
            .collect();
        assert!(matches!(used[..], [only] if only.starts_with("cmdstat_mget:calls=1,")), "{commands}");
        server.restart();
    }
    assert_eq!((conn.cache().stats().hits, conn.cache().stats().store_errors), (4, 0));
}

#[test]
fn a_full_server_still_serves_hits_and_takes_expiries() {
    let server = Server::redis("maxmemory-policy noeviction");
    let (_db, conn) = sqlite(&cache_on(&format!("redis://{}", server.address())));
    Like::fetch_multi(&conn, [1, 2]).unwrap();
    server.ask::<()>("CONFIG SET maxmemory 1");
    Like::update_and_expire(&conn, 1, likes::variant_id.eq(2)).unwrap();
    for _ in 0..2 {
        assert_eq!(Like::fetch_multi(&conn, [1, 2]).unwrap()[0].variant_id, 2);
    }
    let stats = conn.cache().stats();
    assert_eq!((stats.hits, stats.fills, stats.servers_down, stats.expiries_failed), (2, 2, 0, 0));
}

#[test]
fn another_type_under_our_key_is_replaced() {
    let server = Server::redis("");
    server.ask::<()>("LPUSH ic::likes:r:id:1 item");
    let (_db, conn) = sqlite(&cache_on(&format!("redis://{}", server.address())));
    assert_eq!(Like::fetch(&conn, 1).unwrap(), Like::fetch(&conn, 1).unwrap());
    assert_eq!(conn.cache().stats().hits, 1);
}

#[test]
fn passwords_and_tls_work_and_a_wrong_password_is_never_logged() {
    let folder = certificates();
    let at = folder.path().display();
    let server = Server::redis(&format!(
        "port 0\ntls-port $port\ntls-cert-file {at}/crt\ntls-key-file {at}/key\ntls-auth-clients no\nrequirepass s3cr@t"
    ));
    let address = server.address();
    works_through_both_fronts(&format!("rediss://:s3cr%40t@{address}?ca_file={at}/ca.crt"));

    for url in [format!("rediss://:hunter2@{address}?ca_file={at}/ca.crt"), format!("rediss://:s3cr%40t@{address}")] {
        let (_db, conn) = sqlite(&cache_on(&url));
        let lines = logs::during(|| _ = User::fetch(&conn, 1).unwrap()).concat();
        assert!(lines.contains("a store failed") && !lines.contains("hunter2") && !lines.contains("s3cr"), "{lines}");
    }
}

fn cluster() -> ([Server; 3], String) {
    let node = |()| Server::redis(&format!("cluster-enabled yes\ncluster-port {}", identity_cache_tests::free_port()));
    let nodes = [(); 3].map(node);
    for (nth, (node, range)) in nodes.iter().zip(["0 5000", "5001 10000", "10001 16383"]).enumerate() {
        node.ask::<()>(&format!("CLUSTER ADDSLOTSRANGE {range}"));
        node.ask::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {}", nth + 1));
    }
    let (_, bus): (String, u16) = nodes[0].ask("CONFIG GET cluster-port");
    nodes[1..].iter().for_each(|node| node.ask(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", nodes[0].port)));
    eventually("the cluster forms", || {
        nodes.iter().all(|node| node.ask::<String>("CLUSTER INFO").contains("cluster_state:ok"))
    });
    let url = format!("redis+cluster://{},{}", nodes[0].address(), nodes[1].address());
    (nodes, url)
}

#[test]
fn a_cluster_under_the_plain_scheme_is_named_as_the_cause_in_the_log_and_by_check() {
    let (nodes, _) = cluster();
    let cache = cache_on(&format!("redis://{}", nodes[0].address()));
    let lines = logs::warnings(|| assert_eq!(Like::fetch_multi(&sqlite(&cache).1, [1, 2]).unwrap().len(), 2));
    assert!(lines.iter().any(|line| line.contains("redis+cluster")), "{lines:?}");
    let report = identity_cache::capture::check(&cache, &mut SqliteConnection::establish(":memory:").unwrap()).unwrap();
    assert!(!report.is_ok() && report.to_string().contains("is in cluster mode"), "{report}");
}

#[test]
fn a_cluster_node_that_is_full_or_hangs_costs_only_what_it_must() {
    let (nodes, url) = cluster();
    let (db, conn) = sqlite(&cache_on(&url));
    Like::fetch_multi(&conn, [1, 2]).unwrap();
    nodes.iter().for_each(|node| node.ask("CONFIG SET maxmemory 1"));
    assert_eq!([(); 2].map(|()| Like::fetch_multi(&conn, 1..=3).unwrap().len()), [3, 3]);
    assert_eq!((conn.cache().stats().hits, conn.cache().stats().servers_down), (4, 0));

    // A timeout for each of that node's commands would take many minutes.
    let conn: Sqlite = connect(&db, &Cache::builder().store(&url).timeout(Duration::from_secs(1)).build().unwrap());
    Like::fetch_multi(&conn, 1..=2000).unwrap();
    nodes[2].set_paused(true);
    let fetch = std::thread::spawn(move || Like::fetch_multi(&conn, 1..=2000).unwrap().len());
    eventually("the fetch gives up on the node", || fetch.is_finished());
    assert_eq!(fetch.join().unwrap(), 3);
}

#[test]
fn a_cluster_stays_fresh_while_its_slots_move() {
    let (nodes, url) = cluster();
    works_through_both_fronts(&url);
    assert!(nodes.iter().all(|node| node.ask::<usize>("DBSIZE") > 0));

    let (db, writer) = sqlite(&cache_on(&url));
    let pool: DeadPool<AsyncSqlite> = block_on(cache_on(&url).deadpool_pool(&db.url)).unwrap();
    let reader: Sqlite = connect(&db, &cache_on(&url));
    writer.cache().clear().unwrap();
    User::fetch(&reader, 1).unwrap();
    let keys = |node: &Server| node.ask::<Vec<String>>("KEYS {*}ic::users:r:id:1");
    let home = nodes.iter().position(|node| !keys(node).is_empty()).unwrap();
    let slot: u16 = nodes[0].ask(&format!("CLUSTER KEYSLOT {}", keys(&nodes[home])[0]));
    let (rounds, done) = (AtomicI32::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            while !done.load(Ordering::SeqCst) {
                let score = User::update_and_expire(&writer, 1, users::score.eq(users::score + 1)).unwrap().score;
                for _ in 0..2 {
                    assert_eq!(User::fetch_multi(&reader, 1..9).unwrap()[0].score, score);
                    assert_eq!(block_on(User::fetch(&pool, 1)).unwrap().score, score);
                }
                rounds.fetch_add(1, Ordering::SeqCst);
            }
        });
        let under_load = || {
            let before = rounds.load(Ordering::SeqCst);
            eventually("the load goes on", || load.is_finished() || rounds.load(Ordering::SeqCst) > before + 3);
        };
        let (from, to) = (&nodes[home], &nodes[(home + 1) % 3]);
        let id = |node: &Server| node.ask::<String>("CLUSTER MYID");
        to.ask::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
        from.ask::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
        under_load();
        while let Some(key) = from.ask::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 1")).pop() {
            from.ask::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000 REPLACE", to.port));
        }
        under_load();
        [to, from].iter().for_each(|node| node.ask(&format!("CLUSTER SETSLOT {slot} NODE {}", id(to))));
        under_load();
        done.store(true, Ordering::SeqCst);
        load.join().unwrap();
        assert_eq!(keys(to).len(), 1);
    });
    assert_eq!([writer.cache(), reader.cache(), pool.cache()].map(|cache| cache.stats().store_errors), [0; 3]);
}

/// A master, its replica and their sentinel.
fn watched() -> ([Server; 3], String) {
    let master = Server::redis("repl-diskless-sync-delay 0");
    let replica = Server::redis(&format!("replicaof 127.0.0.1 {}", master.port));
    eventually("it replicates", || replica.ask::<String>("INFO replication").contains("master_link_status:up"));
    let watch =
        format!("sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000", master.port);
    let sentinel = Server::redis_as(&["--sentinel"], &watch);
    let url = format!("redis+sentinel://127.0.0.1:{},{}/main", identity_cache_tests::free_port(), sentinel.address());
    eventually("the sentinel knows the replica", || sentinel.ask::<String>("INFO sentinel").contains("slaves=1"));
    ([master, replica, sentinel], url)
}

#[test]
fn an_expiry_that_only_the_old_master_took_is_made_up_for() {
    let ([master, replica, sentinel], url) = watched();
    let (db, writer) = sqlite(&cache_on(&url));
    Like::fetch(&writer, 2).unwrap();
    // What a failover does first, with the sentinel pointed at the outcome.
    replica.ask::<()>("REPLICAOF NO ONE");
    sentinel.ask::<()>("SENTINEL REMOVE main");
    sentinel.ask::<()>(&format!("SENTINEL MONITOR main 127.0.0.1 {} 1", replica.port));
    let reader: Sqlite = connect(&db, &cache_on(&url));
    Like::fetch(&reader, 1).unwrap();
    Like::update_and_expire(&writer, 1, likes::variant_id.eq(2)).unwrap();
    assert!(replica.ask::<bool>("EXISTS ic::likes:r:id:1"));

    master.ask::<()>("CLIENT KILL TYPE normal");
    assert_eq!([&writer, &reader].map(|conn| Like::fetch(conn, 1).unwrap().variant_id), [2, 2]);
}

#[test]
fn a_server_that_forbids_info_is_usable_with_one_warning() {
    let server = Server::redis("user default on nopass ~* &* +@all -info");
    let url = format!("redis://{}", server.address());
    works_through_both_fronts(&url);
    let warnings = logs::warnings(|| {
        let (_db, conn) = sqlite(&cache_on(&url));
        (1..4).for_each(|id| _ = Like::fetch(&conn, id).unwrap());
    });
    assert!(matches!(&warnings[..], [only] if only.contains("`INFO` is forbidden")), "{warnings:?}");
}

#[test]
fn what_a_cluster_node_brings_back_from_a_snapshot_is_void() {
    let (mut nodes, url) = cluster();
    let (_db, conn) = sqlite(&cache_on(&url));
    Like::fetch(&conn, 1).unwrap();
    let holds = |node: &Server| !node.ask::<Vec<String>>("KEYS {*}ic::likes:r:id:1").is_empty();
    let home = nodes.iter_mut().find(|node| holds(node)).unwrap();
    home.ask::<()>("SAVE");
    Like::delete_and_expire(&conn, 1).unwrap();
    home.restart();
    eventually("it serves again", || home.ask::<String>("CLUSTER INFO").contains("cluster_state:ok"));
    assert!(holds(home));
    eventually("the absence is a hit", || {
        assert_eq!(Like::fetch_by_id(&conn, 1).unwrap(), None);
        conn.cache().stats().hits > 0
    });
}

#[test]
fn sentinel_finds_the_new_master_and_what_a_lagging_replica_brings_back_is_void() {
    let ([mut master, replica, _sentinel], url) = watched();
    works_through_both_fronts(&url);

    let cache = Cache::builder().store(&url).timeout(Duration::from_secs(2)).build().unwrap();
    let (_db, conn) = sqlite(&cache);
    Like::fetch(&conn, 1).unwrap();
    eventually("the entry is replicated", || {
        replica.ask::<Vec<u8>>("GET ic::likes:r:id:1") == master.ask::<Vec<u8>>("GET ic::likes:r:id:1")
    });
    replica.ask::<()>("CONFIG SET masterauth wrong");
    master.ask::<()>("CLIENT KILL TYPE replica");
    Like::update_and_expire(&conn, 1, likes::variant_id.eq(2)).unwrap();
    master.kill();

    eventually("the replica takes over", || {
        assert_eq!(Like::fetch(&conn, 1).unwrap().variant_id, 2);
        cache.stats().hits > 0
    });
}

#[test]
fn what_a_snapshot_brings_back_is_void() {
    let mut server = Server::redis("");
    let url = format!("redis://{}", server.address());
    let (db, conn) = sqlite(&cache_on(&url));
    let pool: DeadPool<AsyncSqlite> = block_on(cache_on(&url).deadpool_pool(&db.url)).unwrap();
    Like::fetch_multi(&conn, [1, 2]).unwrap();
    block_on(Like::fetch(&pool, 2)).unwrap();
    assert_eq!(pool.cache().stats().hits, 1);
    server.ask::<()>("SAVE");
    Like::delete_where_and_expire(&conn, likes::id.le(2)).unwrap();
    server.restart();
    eventually("it has loaded", || server.ask::<String>("INFO persistence").contains("\nloading:0"));
    assert!(server.ask::<bool>("EXISTS ic::likes:r:id:1"));
    assert_eq!((Like::fetch_by_id(&conn, 1).unwrap(), block_on(Like::fetch_by_id(&pool, 2)).unwrap()), (None, None));
    assert_eq!(conn.cache().stats().store_errors + pool.cache().stats().store_errors, 0);
}
