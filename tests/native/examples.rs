//! The examples, run as a user would run them.

use std::io::{Read, Write};
use std::process::Command;

use crate::processes::Process;
use crate::support::*;

/// `cargo test --workspace` builds the examples beside the tests.
fn example(name: &str) -> Command {
    let tests = std::env::current_exe().unwrap();
    let path = tests.ancestors().nth(2).unwrap().join("examples").join(name);
    assert!(path.exists(), "the example `{name}` is not built; run the tests with scripts/test");
    Command::new(path)
}

#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_quickstart_shows_a_miss_a_hit_and_the_fresh_tree() {
    let expected = "\
miss  Acme: Mug (mug-s 900, mug-l 1200), Cap (cap-m 1500)
hit   Acme: Mug (mug-s 900, mug-l 1200), Cap (cap-m 1500)
write mug-l now costs 999, with no call to expire
miss  Acme: Mug (mug-s 900, mug-l 999), Cap (cap-m 1500)
hit   Acme: Mug (mug-s 900, mug-l 999), Cap (cap-m 1500)
";
    assert_eq!(output(&mut example("quickstart")), expected);
}

#[test]
fn the_blog_keeps_its_queries_through_a_strangers_write_with_no_model() {
    let expected = "\
at first                     article: miss Hello, by one who writes   feed: miss Hello
again                        article: hit  Hello, by one who writes   feed: hit  Hello
a stranger changes their bio article: hit  Hello, by one who writes   feed: hit  Hello
the author changes theirs    article: miss Hello, by one who edits    feed: hit  Hello
the reader follows another   article: hit  Hello, by one who edits    feed: miss Elsewhere, Hello
";
    assert_eq!(output(&mut example("blog")), expected);
}

#[test]
fn the_chinook_tour_finds_no_mismatch() {
    let (db, store) = (Database::empty(Engine::Postgres), Server::memcached(&[]));
    db.run(identity_cache_test_servers::CHINOOK_SHAPE);
    let text = output(example("chinook").args([&db.url, &format!("memcache://{}", store.address())]));
    assert!(text.ends_with("\n0 mismatches in all\n"), "{text}");
}

struct Shop {
    address: String,
    _process: Process,
}

impl Shop {
    fn start(variables: &[(&str, &str)]) -> Self {
        Self::start_example("shop", variables)
    }

    fn start_example(name: &str, variables: &[(&str, &str)]) -> Self {
        let mut process = Process::start(example(name).env_clear().envs(variables.iter().copied()).env("PORT", "0"));
        Self { address: process.line().strip_prefix("listening on ").unwrap().into(), _process: process }
    }

    /// The status and the body.
    fn call(&self, request: &str, body: &str) -> (u16, String) {
        let (mut stream, mut reply) = (std::net::TcpStream::connect(&self.address).unwrap(), String::new());
        let headers = format!(
            "Host: shop\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: {}",
            body.len()
        );
        stream.write_all(format!("{request} HTTP/1.1\r\n{headers}\r\n\r\n{body}").as_bytes()).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.into())
    }
}

fn writes_show_at_once(writer: &Shop, reader: &Shop) {
    for cents in 1..=20 {
        assert_eq!(writer.call("PUT /variants/2", &format!(r#"{{"cents":{cents}}}"#)).0, 204);
        for _ in 0..2 {
            let (_, page) = reader.call("GET /products/mug", "");
            assert!(
                page.contains(&format!(r#""variants":[{{"id":2,"product_id":1,"sku":"mug-l","cents":{cents}}}"#)),
                "{page}"
            );
        }
    }
    let (pen, listed) =
        (r#"{"handle":"pen","title":"Pen"}"#, || reader.call("GET /shops/1/products", "").1.matches("handle").count());
    assert_eq!((reader.call("GET /products/pen", "").0, listed()), (404, 2));
    assert_eq!([(); 2].map(|()| writer.call("POST /shops/1/products", pen).0), [201, 409]);
    assert_eq!((reader.call("GET /products/pen", "").0, listed()), (200, 3));
    assert_eq!(writer.call("DELETE /products/mug", "").0, 204);
    assert_eq!((reader.call("GET /products/mug", "").0, listed()), (404, 2));

    let (_, metrics) = reader.call("GET /metrics", "");
    assert!(
        metrics.contains(r#"identity_cache_hits_total{model="Product"}"#) && metrics.contains("memo_hits_total"),
        "{metrics}"
    );
}

#[test]
fn the_shop_runs_by_itself() {
    let shop = Shop::start(&[]);
    writes_show_at_once(&shop, &shop);
}

#[test]
fn two_shops_on_one_database_and_store_see_each_others_writes() {
    for store in [StoreKind::Memcached, StoreKind::Redis] {
        let (db, url) = (Database::empty(Engine::Postgres), store.url());
        let [one, other] = [(); 2]
            .map(|()| Shop::start(&[("DATABASE_URL", &db.url), ("CACHE_URL", &url), ("CACHE_NAMESPACE", &db.name)]));
        writes_show_at_once(&one, &other);
    }
}

#[test]
fn the_twins_answer_alike_and_the_cached_one_spares_the_database() {
    for (name, is_cached) in [("twin_plain", false), ("twin_cached", true)] {
        let db = Database::empty(Engine::Postgres);
        let shop = Shop::start_example(name, &[("DATABASE_URL", &db.url)]);
        assert_eq!(shop.call("GET /products/pen", "").0, 404);
        for nth in 0..20 {
            assert_eq!(shop.call("PUT /products/mug", &format!(r#"{{"title":"Mug {nth}"}}"#)).0, 200);
            let expected = format!(r#"{{"id":1,"shop_id":1,"handle":"mug","title":"Mug {nth}"}}"#);
            assert_eq!([(); 3].map(|()| shop.call("GET /products/mug", "").1), [expected.as_str(); 3]);
        }
        // A read of the table now waits for this lock, and is cancelled. A hit needs no such read.
        db.run("BEGIN; LOCK products");
        let cancel =
            "SELECT count(pg_cancel_backend(pid)) FROM pg_locks WHERE relation = 'products'::regclass AND NOT granted";
        let status = std::thread::scope(|scope| {
            let request = scope.spawn(|| shop.call("GET /products/mug", "").0);
            eventually("it is answered", || db.numbers(cancel) == [0] && request.is_finished());
            request.join().unwrap()
        });
        db.run("ROLLBACK");
        assert_eq!(status, if is_cached { 200 } else { 500 });
    }
}

#[test]
fn the_guide_shows_that_the_twins_differ_in_ten_lines_of_set_up_and_a_word_for_each_read() {
    let plain = include_str!("../../examples/twin/plain.rs");
    let cached = include_str!("../../examples/twin/cached.rs");
    let only_in = |one: &str, other: &str, sign: char| -> Vec<String> {
        let own = one.lines().filter(|line| other.lines().all(|theirs| theirs != *line));
        own.map(|line| format!("{sign}{line}")).collect()
    };
    assert_eq!(only_in(plain, &cached.replace("load_cached", "load"), '-'), [""; 0]);
    let changes = [only_in(plain, cached, '-'), only_in(cached, plain, '+')].concat();
    assert!(changes.len() <= 10, "{changes:#?}");
    let guide = include_str!("../../docs/guide.md");
    assert_eq!(changes.iter().find(|change| guide.lines().all(|line| line != *change)), None);
}
