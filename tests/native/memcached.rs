use std::io::{BufRead, BufReader, Read, Write};
use std::sync::mpsc::channel;
use std::time::Duration;

use crate::support::*;

fn url(servers: &[Server]) -> String {
    format!("memcache://{}", servers.iter().map(Server::address).collect::<Vec<_>>().join(","))
}

fn holds(server: &Server, id: i32) -> bool {
    server.tell(format!("mg ic::likes:r:id:{id}\r\n").as_bytes()).starts_with("HD")
}

#[test]
fn a_server_that_hangs_costs_one_timeout_and_only_its_own_keys() {
    let mut servers = [(); 3].map(|()| Server::memcached(&[]));
    let (db, warm) = sqlite(&Cache::builder().store(url(&servers)).timeout(PATIENT).build().unwrap());
    Like::fetch_multi(&warm, 1..=300).unwrap();
    let shares = servers.each_ref().map(|server| (1..=300).filter(|id| holds(server, *id)).count() as u64);
    assert!(shares.iter().sum::<u64>() == 300 && shares.iter().all(|share| *share > 50), "{shares:?}");

    // The order in the URL does not matter.
    servers.swap(1, 2);
    let cache = Cache::builder().store(url(&servers)).timeout(Duration::from_secs(2)).build().unwrap();
    let conn: Sqlite = connect(&db, &cache);
    servers[0].set_paused(true);
    for _ in 0..2 {
        assert_eq!(Like::fetch_multi(&conn, 1..=300).unwrap().len(), 3);
    }
    let stats = cache.stats();
    assert_eq!(
        (stats.hits, stats.misses, stats.store_errors, stats.servers_down),
        (2 * (300 - shares[0]), 2 * shares[0], 1, 1)
    );
    assert_eq!(
        (1..=300).filter(|id| holds(&servers[1], *id) || holds(&servers[2], *id)).count() as u64,
        300 - shares[0]
    );

    db.run("DELETE FROM likes");
    Like::expire_all(&conn).unwrap();
    servers[0].set_paused(false);
    eventually("it is back in use", || cache.stats().servers_down == 0);
    assert!(Like::fetch_multi(&warm, 1..=300).unwrap().is_empty());
}

/// A restarted server hands out the old lease's CAS number again, to a lease taken after a write.
#[test]
fn a_fill_from_before_a_restart_is_never_read() {
    let mut server = Server::memcached(&[]);
    let cache = Cache::builder().store(format!("memcache://{}", server.address())).timeout(PATIENT).build().unwrap();
    let (db, reader) = sqlite(&cache);
    let cas = |server: &Server| server.tell(b"mg ic::likes:r:id:1 c\r\n");
    std::thread::scope(|scope| {
        let stalled = || {
            let (mut conn, probe): (Sqlite, _) = (connect(&db, &cache), Probe::default());
            let ((loaded, has_loaded), (go_on, released)) = (channel(), channel::<()>());
            probe.after("FROM likes", move || {
                _ = loaded.send(()).map(|()| released.recv_timeout(identity_cache_tests::PATIENCE))
            });
            conn.set_instrumentation(probe);
            // Two keys, so that both take the same steps however warm the model seems.
            let filler = scope.spawn(move || Like::fetch_multi(&conn, [1, 2]).unwrap());
            has_loaded.recv_timeout(identity_cache_tests::PATIENCE).unwrap();
            (go_on, filler)
        };
        let ((go_on, early), before) = (stalled(), cas(&server));
        server.restart();
        db.run("UPDATE likes SET variant_id = 2");
        let _late = stalled();
        assert_eq!(cas(&server), before);
        drop(go_on);
        early.join().unwrap();
        assert_eq!(cache.stats().fills, 2);
        assert_eq!(Like::fetch(&reader, 1).unwrap().variant_id, 2);
    });
}

#[test]
fn a_server_that_refuses_large_items_or_has_no_cas_gives_right_answers() {
    for options in [&["-I", "2k", "-o", "slab_chunk_max=1024"][..], &["-C"]] {
        let server = [Server::memcached(options)];
        let (_db, conn) = sqlite(&Cache::builder().store(url(&server)).timeout(PATIENT).build().unwrap());
        for length in [5000, 6000] {
            User::update_and_expire(&conn, 1, users::bio.eq("x".repeat(length))).unwrap();
            assert!((0..2).all(|_| User::fetch(&conn, 1).unwrap().bio.as_ref().unwrap().len() == length));
        }
        let stats = conn.cache().stats();
        assert!(stats.store_errors > 0 && (stats.hits, stats.waits) == (0, 0), "{stats:?}");
    }
}

#[test]
fn a_large_batch_hits_through_a_service_that_hangs_up_on_long_lines() {
    let server = Server::memcached(&[]);
    let (listener, address) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), server.address());
    let url = format!("memcache://{}", listener.local_addr().unwrap());
    let serve = move |client: std::net::TcpStream| {
        let mut upstream = std::net::TcpStream::connect(&address).unwrap();
        let (mut replies, mut back) = (upstream.try_clone().unwrap(), client.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut replies, &mut back));
        std::thread::spawn(move || {
            for line in
                BufReader::new(&client).split(b'\n').map_while(Result::ok).take_while(|line| line.len() < 16_000)
            {
                upstream.write_all(&[&line[..], b"\n"].concat()).unwrap();
            }
            let _ = client.shutdown(std::net::Shutdown::Both);
        });
    };
    std::thread::spawn(move || listener.incoming().flatten().for_each(serve));

    let (_db, conn) = sqlite(&Cache::builder().store(url).timeout(PATIENT).build().unwrap());
    assert_eq!([(); 2].map(|()| Like::fetch_multi(&conn, 1..=2000).unwrap().len()), [3, 3]);
    assert_eq!((conn.cache().stats().hits, conn.cache().stats().store_errors), (2000, 0));
}

#[test]
fn malformed_and_partial_replies_are_failures_and_not_answers() {
    let replies: [&[u8]; 6] = [
        b"VALUE ic::! 0 4000000000 1\r\nshort",
        b"VALUE unasked 0 1 1\r\nx\r\nEND\r\n",
        b"VALUE ic::! 0 1 1\r\nxyzEND\r\n",
        b"SERVER_ERROR out of memory\r\n",
        b"VALUE \xff\r\n",
        &[b'x'; 5000],
    ];
    for reply in replies {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("memcache://{}", listener.local_addr().unwrap());
        let server = std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            // The first request asks for its statistics.
            for reply in [b"END\r\n", reply] {
                assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
                stream.write_all(reply).unwrap();
            }
        });
        let (_db, conn) = sqlite(&Cache::connect(&url).unwrap());
        assert_eq!(Like::fetch_multi(&conn, [1, 2]).unwrap().len(), 2);
        assert_eq!((conn.cache().stats().store_errors, conn.cache().stats().hits), (1, 0));
        server.join().unwrap();
    }
}

#[test]
fn a_dead_server_holds_up_neither_the_relay_nor_later_writes() {
    let mut servers = [(); 2].map(|()| Server::memcached(&[]));
    let db = Database::seeded(Engine::Sqlite);
    db.install_capture();
    let open = || Cache::builder().store(url(&servers)).timeout(PATIENT).capture(true).build().unwrap();
    let (cache, relaying) = (open(), open());
    let mut conn: Sqlite = connect(&db, &cache);
    Like::fetch_multi(&conn, 10_000..10_050).unwrap();
    let alive = (10_000..10_050).find(|id| holds(&servers[1], *id)).unwrap();
    servers[0].kill();

    const BACKLOG: usize = 500;
    // Rows that cannot be confirmed, and then the one that matters.
    db.run(&format!(
        "INSERT INTO likes SELECT n + 100, 1 FROM {}; INSERT INTO likes VALUES ({alive}, 1)",
        db.series(BACKLOG)
    ));
    let relay = identity_cache::capture::Relay::start::<SqliteConnection>(&relaying, &db.url).unwrap();
    eventually("the live server's entry expires", || !holds(&servers[1], alive));
    drop(relay);

    let mut expired_by_a_write = || {
        let before = cache.stats();
        conn.batch_execute("UPDATE users SET score = score + 1 WHERE id = 1").unwrap();
        let change = cache.stats().since(&before);
        change.expiries_sent + change.expiries_failed
    };
    assert!(expired_by_a_write() > BACKLOG as u64);
    assert!(expired_by_a_write() < 20);
    assert!(db.recorded_changes() > BACKLOG as i64);
}
