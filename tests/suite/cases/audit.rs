use std::time::Duration;

use identity_cache::Audit;

use super::world::*;

on_each_store! {
    fn an_audit_finds_and_repairs_stale_entries_of_every_kind(w) {
        let store = OwnStore::start(w.store);
        let conn = w.conn_on(&store.builder().build().unwrap());
        let read = || Ok((ids!(User::fetch_multi(&conn, [1, 2, 3]).go()?), User::fetch_id_by_email(&conn, "d").go()?, User::fetch_score_by_id(&conn, 3).go()?));
        w.warm(read);
        let audit = || Audit::<User>::new().settle(Duration::ZERO);
        let clean = audit().run(&conn).go().unwrap();
        assert_eq!((clean.checked, clean.stale.len()), (5, 0));
        assert_eq!(audit().sample(1).run(&conn).go().unwrap().checked, 3);

        w.db.run("DELETE FROM users WHERE id = 1; INSERT INTO users (id, email) VALUES (2, 'd')");
        let mut stale = audit().run(&conn).go().unwrap().stale;
        stale.sort();
        assert_eq!(stale, ["ic::users:i:email:d", "ic::users:r:id:1", "ic::users:r:id:2"]);
        assert_eq!(audit().repair(true).run(&conn).go().unwrap().stale.len(), 3);
        assert_eq!(w.warm(read), (vec![2, 3], Some(2), Some(0)));
        assert_eq!(audit().run(&conn).go().unwrap().stale.len(), 0);
    }

    fn an_audit_does_not_accuse_an_entry_whose_expiry_is_on_its_way(w) {
        let store = OwnStore::start(w.store);
        let cache = store.builder().build().unwrap();
        let (conn, writer) = (w.conn_on(&cache), w.unheard_on(&cache));
        trees(&conn);
        w.db.run("UPDATE shops SET name = 'Renamed' WHERE id = 1");
        w.probe.after("FROM shops", move || Shop::expire_by_id(&writer, 1).go().unwrap());
        let report = Audit::<Shop>::new().settle(Duration::ZERO).run(&conn).go().unwrap();
        assert_eq!((report.checked, report.stale.len()), (2, 0));
    }
}
