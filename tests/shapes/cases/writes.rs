//! Inserting many rows, and upserts that use the row that they were given.

use identity_cache::excluded;

use super::world::*;

fn inserts(w: &World) -> usize {
    w.heard().iter().filter(|sql| sql.starts_with("INSERT INTO posts")).count()
}

#[test]
fn many_rows_take_one_insert_for_each_chunk() {
    let (w, mut conn) = World::new();
    if ENGINE == Engine::Mysql {
        run(&mut conn, "SET auto_increment_increment = 3");
    }
    assert!(Post::fetch_by_team_id(&conn, 1).go().unwrap().is_empty());
    w.heard();
    let rows = (0..2500).map(|score| (posts::team_id.eq(score % 2), posts::score.eq(score)));
    let written = Post::insert_multi_and_expire(&conn, rows).go().unwrap();
    assert_eq!(inserts(&w), 3);
    assert_eq!(written, posts::table.order(posts::score).select(Post::as_select()).load(&mut w.plain()).go().unwrap());
    assert_eq!(Post::fetch_id_by_team_id(&conn, 1).go().unwrap().len(), 1250);
}

#[test]
fn rows_come_back_in_the_order_given_whatever_they_leave_out() {
    let (w, conn) = World::new();
    let rows = [(Some(90), "a"), (Some(50), "b"), (None, "c"), (None, "d"), (Some(70), "e")];
    let rows = rows.map(|(id, title)| (id.map(|id| posts::id.eq(id)), posts::team_id.eq(1), posts::title.eq(title)));
    let written = TitledPost::insert_multi_and_expire(&conn, rows).go().unwrap();
    assert_eq!(written.iter().map(|post| post.title.as_str()).collect::<String>(), "abcde");
    for post in written {
        assert_eq!(*TitledPost::fetch(&conn, post.id).go().unwrap(), post);
    }
    let codes = ["z", "x", "y"].map(|code| (codes::code.eq(code), codes::team_id.eq(2)));
    let written = Code::insert_multi_and_expire(&conn, codes).go().unwrap();
    assert_eq!(written.into_iter().map(|row| row.code.0).collect::<String>(), "zxy");

    let clash = ["new", "a"].map(|code| (codes::code.eq(code), codes::team_id.eq(2)));
    assert!(Code::insert_multi_and_expire(&conn, clash).go().is_err());
    assert_eq!(w.db.numbers("SELECT count(*) FROM codes"), [5]);
}

#[test]
fn an_upsert_takes_excluded_for_values_and_for_defaults() {
    let (w, _) = World::new();
    let conn = w.conn_on(&Cache::in_memory());
    assert_eq!(Account::fetch_id_by_role(&conn, Role::Admin).go().unwrap(), [1]);
    let upsert = |id, email| {
        let row = (accounts::id.eq(id), accounts::name.eq("it's new"), accounts::email.eq(email));
        let changes = (accounts::revoked.eq(true), accounts::name.eq(excluded(accounts::name)), accounts::role.eq(excluded(accounts::role)));
        let account = Account::upsert_and_expire(&conn, row, accounts::email, changes).go().unwrap();
        (account.id, account.standing.name, account.standing.revoked, account.role)
    };
    assert_eq!(upsert(8, "ada@x"), (1, "it's new".into(), true, Role::Guest));
    assert_eq!(upsert(9, "new@x"), (9, "it's new".into(), false, Role::Guest));
    assert_eq!(Account::fetch_id_by_role(&conn, Role::Admin).go().unwrap(), [0; 0]);
}
