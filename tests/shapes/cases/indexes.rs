//! Indexes on columns that are not loaded, with a filter, in lower case and with a limit.

use super::world::*;

fn id(record: Option<CachedResource>) -> Option<i32> {
    record.map(|record| record.identity.id)
}

#[test]
fn an_index_may_be_on_a_column_that_is_not_loaded() {
    let (w, conn) = World::new();
    let hash: &[u8] = b"\x00\xff";
    assert_eq!(id(w.reads(&[1, 0], || Resource::fetch_by_token_hash(&conn, hash).go())), None);
    Resource::update_and_expire(&conn, 2, accounts::token_hash.eq(hash)).go().unwrap();
    assert_eq!(id(w.reads(&[1, 1, 0], || Resource::fetch_by_token_hash(&conn, hash).go())), Some(2));
    Resource::update_and_expire(&conn, 2, accounts::token_hash.eq(b"other".to_vec())).go().unwrap();
    assert_eq!(id(w.reads(&[1, 0], || Resource::fetch_by_token_hash(&conn, hash).go())), None);
}

/// The list is read before a write and the row after it, as when the write falls between the two.
#[test]
fn a_row_that_has_left_a_list_is_not_returned_for_it() {
    let (w, conn) = World::new();
    let hash: &[u8] = b"old";
    Resource::update_and_expire(&conn, 1, accounts::token_hash.eq(hash)).go().unwrap();
    assert_eq!(Resource::fetch_id_by_token_hash(&conn, hash).go().unwrap(), Some(1));
    assert_eq!(Resource::fetch_id_by_name(&conn, "Ada").go().unwrap(), Some(1));
    w.db.run("UPDATE accounts SET token_hash = NULL, deleted_at = 1 WHERE id = 1");
    assert_eq!(id(Resource::fetch_by_token_hash(&conn, hash).go().unwrap()), None);
    assert_eq!(id(Resource::fetch_by_name(&conn, "Ada").go().unwrap()), None);
}

#[test]
fn a_filtered_index_follows_a_soft_delete() {
    let (w, mut conn) = World::new();
    assert_eq!(id(w.reads(&[1, 1, 0], || Resource::fetch_by_name(&conn, "Ada").go())), Some(1));
    run(&mut conn, "UPDATE accounts SET deleted_at = 9 WHERE id = 1");
    assert_eq!(id(w.reads(&[1, 0], || Resource::fetch_by_name(&conn, "Ada").go())), None);
    run(&mut conn, "UPDATE accounts SET deleted_at = NULL WHERE id = 3");
    assert_eq!(id(w.reads(&[1, 1, 0], || Resource::fetch_by_name(&conn, "Ada").go())), Some(3));
}

#[test]
fn a_lowered_index_finds_and_expires_every_spelling() {
    let (w, mut conn) = World::new();
    let found = |conn: &Conn, name| w.reads(&[1, 0], || Resource::fetch_id_by_lower_name(conn, name).go());
    assert_eq!([found(&conn, "ada"), found(&conn, "ADA"), found(&conn, "eve")], [vec![1, 3], vec![1, 3], vec![]]);
    run(&mut conn, "UPDATE accounts SET name = 'EVE' WHERE id = 3");
    assert_eq!([found(&conn, "ada"), found(&conn, "ADA")], [[1], [1]]);
    let batch = w.reads(&[1, 0], || Resource::fetch_multi_id_by_lower_name(&conn, ["Eve", "bOB"]).go());
    assert_eq!(batch, [("Eve".into(), vec![3]), ("bOB".into(), vec![2])]);
}

#[test]
fn a_limit_is_applied_by_the_database_to_each_lookup() {
    let (w, mut conn) = World::new();
    run(&mut conn, "INSERT INTO posts (id, team_id) VALUES (1, 1), (2, 2), (3, 1), (4, 1), (5, 1)");
    run(&mut conn, "INSERT INTO pins VALUES (1, 1, 2), (2, 1, 2), (3, 1, 3), (4, 1, 3), (5, 1, 4), (6, 2, 2)");
    w.heard();
    let lists = TitledPost::fetch_multi_id_by_team_id(&conn, [1, 2, 3]).go().unwrap();
    assert_eq!(lists, [(1, vec![5, 4]), (2, vec![2]), (3, vec![])]);
    assert!(matches!(&w.heard()[..], [one] if one.matches("LIMIT 2").count() == 3));
    let blogs = w.reads(&[5, 0], || Blog::fetch_multi(&conn, [1, 2]).go());
    assert_eq!([ids!(blogs[0].latest()), ids!(blogs[1].latest())], [vec![5, 4], vec![2]]);
    assert_eq!([blogs[0].pinned_ids(), blogs[1].pinned_ids()], [&[2, 2, 3][..], &[2]]);

    run(&mut conn, "DELETE FROM posts WHERE id = 5");
    assert_eq!(ids!(w.reads(&[1, 1, 0], || TitledPost::fetch_by_team_id(&conn, 1).go())), [4, 3]);
    assert_eq!(ids!(w.reads(&[5, 0], || Blog::fetch(&conn, 1).go()).latest()), [4, 3]);
    assert_eq!(w.queries(3, || TitledPost::fetch_multi_id_by_team_id(&conn, 10..610).go()).len(), 600);
}
