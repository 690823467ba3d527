//! `in_process`, with no server and in front of each store.

use super::world::*;

fn in_process(w: &World, builder: CacheBuilder) -> Cache {
    w.capturing(builder.in_process(8 << 20))
}

fn read_all(conn: &Conn) -> identity_cache::Result<String> {
    let by_email = User::fetch_by_email(conn, "a").go()?.map(|user| user.score);
    let page = Like::fetch_page_by_variant_id(conn, 3, identity_cache::Page::offset(0, 5)).go()?;
    let found = (User::fetch_exists(conn, 4).go()?, by_email, User::fetch_score_by_id(conn, 1).go()?);
    Ok(format!("{found:?} {} {:?} {}", Tag::fetch_all(conn).go()?.len(), ids!(page.records), trees(conn)))
}

on_each_store! {
    fn every_kind_of_read_takes_no_io_and_sees_the_processs_own_writes(w) {
        let cache = in_process(w, w.builder().clock(&TestClock::new()));
        let mut conn = w.conn_on(&cache);
        let first = w.warm(|| read_all(&conn));
        let before = cache.stats();
        assert_eq!((read_all(&conn).unwrap(), cache.stats().since(&before).round_trips), (first.clone(), 0));

        let writes = "UPDATE users SET score = 1; INSERT INTO users (email) VALUES ('new'); DELETE FROM likes WHERE id = 3";
        conn.batch_execute(writes).go().unwrap();
        let now = read_all(&conn).unwrap();
        assert!(now != first && now == read_all(&w.conn_on(&w.builder().store("memory://").build().unwrap())).unwrap(), "{now}");
    }

    fn each_process_learns_of_another_clients_write(w) {
        w.db.install_capture();
        let store = OwnStore::start(w.store);
        let builder = || if w.store == StoreKind::Memory { w.builder() } else { store.builder() };
        let pools = [(); 3].map(|()| w.pool_on(&builder().capture(true).in_process(8 << 20).build().unwrap(), 1));
        let read = || pools.each_ref().map(|pool| tree(&Shop::fetch(pool, 1).go().unwrap()));
        assert_eq!(read(), ["1[1(2 1**) 2(3*)]"; 3]);
        w.db.run("DELETE FROM likes WHERE id = 3");
        eventually("all have it", || read() == ["1[1(2 1**) 2(3)]"; 3]);
    }
}
