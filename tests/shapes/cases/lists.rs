//! Pages of long lists.

use std::time::Duration;

use identity_cache::{Audit, Local, Page, Paged};

use super::world::*;

const LENGTH: usize = 5000;

/// Team 1 gets that many posts, whose scores repeat and are sometimes NULL.
fn with_long_list(settings: impl FnOnce(CacheBuilder) -> CacheBuilder) -> (World, Conn) {
    let (w, mut conn) = World::with(settings);
    let rows = format!("SELECT n, 1, NULLIF(n % 4, 0) FROM {}", w.db.series(LENGTH));
    run(&mut conn, &format!("INSERT INTO posts (id, team_id, score) {rows}"));
    (w, conn)
}

fn summary(page: Paged<CachedPost>) -> (Vec<i32>, usize) {
    (ids!(page.records), page.total)
}

#[test]
fn the_first_pages_are_hits_and_a_later_one_is_one_query() {
    let (w, mut conn) = with_long_list(|builder| builder);
    let page = |conn: &Conn, page: &Page<i32>| Post::fetch_page_by_team_id(conn, 1, page.clone()).go().map(summary);
    // The first ids, their count, and the page's rows.
    assert_eq!(w.reads(&[3, 0], || page(&conn, &Page::offset(0, 2))), (vec![1, 2], LENGTH));
    assert_eq!(w.reads(&[1, 0], || page(&conn, &Page::after(254, 2))), (vec![255, 256], LENGTH));
    assert_eq!(w.reads(&[1, 1], || page(&conn, &Page::offset(255, 2))), (vec![256, 257], LENGTH));
    assert_eq!(w.reads(&[1, 1], || page(&conn, &Page::after(4998, usize::MAX))), (vec![4999, 5000], LENGTH));
    assert_eq!(w.reads(&[0], || page(&conn, &Page::offset(LENGTH, 9))), (vec![], LENGTH));

    let audit = |conn: &Conn| Audit::<Post>::new().settle(Duration::ZERO).run(conn).go().unwrap().stale.len();
    assert_eq!(audit(&conn), 0);
    w.db.run("DELETE FROM posts WHERE id = 4000");
    assert_eq!(audit(&conn), 1);
    run(&mut conn, "DELETE FROM posts WHERE id = 1");
    assert_eq!(w.reads(&[3, 0], || page(&conn, &Page::offset(0, 2))), (vec![2, 3], LENGTH - 2));
}

#[test]
fn a_whole_list_and_its_pages_share_one_entry() {
    for tier in [None, Some(Local::new(100, Duration::from_secs(60)))] {
        let (w, conn) = with_long_list(|builder| tier.into_iter().fold(builder, CacheBuilder::local::<Post>));
        let page = || Post::fetch_page_by_team_id(&conn, 1, Page::offset(0, 2)).go().map(summary);
        w.reads(&[3, 0], page);
        assert_eq!(w.reads(&[1, 0], || Post::fetch_id_by_team_id(&conn, 1).go()).len(), LENGTH);
        let before = w.cache.stats();
        assert_eq!(w.queries(0, page), (vec![1, 2], LENGTH));
        // The head with the rows that this page last had, and not the chunk that holds the rest.
        assert_eq!(w.cache.stats().since(&before).round_trips, u64::from(tier.is_none()));
        assert_eq!((before.corrupt_entries, before.schema_mismatches), (0, 0));
    }
}

#[test]
fn pages_after_an_id_follow_an_order_with_ties_and_nulls() {
    let (w, conn) = with_long_list(|builder| builder);
    let in_order = |order| w.db.numbers(&format!("SELECT id FROM posts ORDER BY {order}, id"));
    let after = |last| TitledPost::fetch_page_by_title(&conn, "untitled", Page::after(last, 3)).go();
    let blog = Blog::fetch(&conn, 1).go().unwrap();
    let (descending, ascending) = (in_order("score DESC"), in_order("score"));
    for at in [0, 254, 1248, 1249, 1250, 2499, 3748, 3749, 4997, 4999] {
        let next = |list: &[i64]| list.iter().skip(at + 1).take(3).map(|id| *id as i32).collect::<Vec<_>>();
        assert_eq!(ids!(after(descending[at] as i32).unwrap().records), next(&descending), "{at}");
        let page = blog.fetch_posts_page(&conn, Page::after(ascending[at] as i32, 3)).go().unwrap();
        assert_eq!(summary(page), (next(&ascending), LENGTH), "{at}");
    }
    // Where that row stands, and the page.
    w.queries(2, || after(descending[3000] as i32));
    assert!(matches!(after(-1), Err(Error::PageStartGone)));
}

#[test]
fn a_page_of_an_association_reads_only_the_head_of_its_owner() {
    let (w, mut conn) = with_long_list(|builder| builder);
    let blog = w.reads(&[5, 0], || Blog::fetch(&conn, 1).go());
    let page = |conn: &Conn, offset| blog.fetch_posts_page(conn, Page::offset(offset, 2)).go().map(summary);
    assert_eq!(w.reads(&[1, 0], || page(&conn, 0)), (blog.posts_ids()[..2].into(), LENGTH));
    let before = w.cache.stats();
    w.queries(0, || page(&conn, 0));
    assert_eq!(w.cache.stats().since(&before).round_trips, 1);
    assert_eq!(w.reads(&[1, 1], || page(&conn, 3000)), (blog.posts_ids()[3000..3002].into(), LENGTH));
    run(&mut conn, &format!("DELETE FROM posts WHERE id = {}", blog.posts_ids()[0]));
    assert_eq!(page(&conn, 0).unwrap(), (blog.posts_ids()[1..3].into(), LENGTH - 1));
}

#[test]
fn a_page_after_an_id_is_one_query_where_the_order_has_no_nulls() {
    let (w, mut conn) = with_long_list(|builder| builder);
    run(&mut conn, "UPDATE posts SET team_id = 2 WHERE id < 1000");
    let after = |last| TitledPost::fetch_page_by_lower_title(&conn, "UNTITLED", Page::after(last, 3)).go();
    assert_eq!(ids!(after(999).unwrap().records), [998, 997, 996]);
    // MySQL must first see whether a column is an ENUM.
    assert_eq!(ids!(w.queries(if ENGINE == Engine::Mysql { 2 } else { 1 }, || after(2)).records), [1, 5000, 4999]);
    assert!(after(1000).unwrap().records.is_empty());
    assert!(matches!(after(-1), Err(Error::PageStartGone)));
}
