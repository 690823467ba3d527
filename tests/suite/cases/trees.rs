//! Embedded associations, and the expiry of their ancestors.

use super::world::*;

on_each_store! {
    fn a_tree_is_a_query_for_each_association_and_then_one_round_trip(w) {
        let conn = w.conn();
        // The shops, their notes, and their products with all that those hold.
        assert_eq!(w.queries(2 + PRODUCT_QUERIES, || trees(&conn)), FIRST_TREES);
        assert_eq!(w.hit(1, || trees(&conn)), FIRST_TREES);
        let shop = w.hit(1, || Shop::fetch(&conn, 1).go().unwrap());
        let seos: Vec<_> = shop.products().iter().map(|product| product.seo().map(|seo| seo.words.as_str())).collect();
        assert_eq!(seos, [Some("a mug"), None]);
        assert_eq!(w.queries(PRODUCT_QUERIES, || Product::fetch_by_handle(&conn, "mug").go().unwrap()).as_ref(), shop.products().first());
    }

    fn a_moved_child_leaves_one_list_and_joins_another(w) {
        let conn = w.conn();
        let variants = || Product::fetch_multi(&conn, [1, 3]).go().unwrap().iter().map(|product| ids!(product.variants())).collect::<Vec<_>>();
        assert_eq!((trees(&conn), variants()), (FIRST_TREES.into(), vec![vec![2, 1], vec![]]));
        let moves = [
            (Some(3), "1[1(2) 2(3*)] 2[3(1**)]", [vec![2], vec![1]]),
            (None, "1[1(2) 2(3*)] 2[3()]", [vec![2], vec![]]),
            (Some(1), FIRST_TREES, [vec![2, 1], vec![]]),
        ];
        for (product, shops, lists) in moves {
            Variant::update_and_expire(&conn, 1, variants::product_id.eq(product)).go().unwrap();
            assert_eq!((trees(&conn), variants()), (shops.into(), lists.into()));
        }
    }

    fn a_writer_that_has_read_nothing_expires_every_ancestor_and_no_other(w) {
        let store = OwnStore::start(w.store);
        let (reader, writer) = (w.conn_on(&store.builder().build().unwrap()), w.conn_on(&store.builder().build().unwrap()));
        assert_eq!(trees(&reader), FIRST_TREES);
        Like::insert_and_expire(&writer, likes::variant_id.eq(2)).go().unwrap();
        assert_eq!(writer.cache().stats().round_trips, 1);
        w.queries(0, || Shop::fetch(&reader, 2).go().unwrap());
        assert_eq!(trees(&reader), "1[1(2* 1**) 2(3*)] 2[3()]");
    }

    fn a_child_that_stops_matching_a_filter_leaves_the_list(w) {
        let conn = w.conn();
        let lists = || Shop::fetch(&conn, 1).go().map(|shop| (ids!(shop.products()[0].variants()), shop.products()[0].reviews_ids().to_vec()));
        assert_eq!(w.warm(lists), (vec![2, 1], vec![2, 1]));
        Variant::update_and_expire(&conn, 2, variants::active.eq(false)).go().unwrap();
        assert_eq!(w.warm(lists), (vec![1], vec![2, 1]));
        Review::update_and_expire(&conn, 2, reviews::approved.eq(false)).go().unwrap();
        assert_eq!(w.warm(lists), (vec![1], vec![1]));
        Review::update_and_expire(&conn, 3, reviews::approved.eq(true)).go().unwrap();
        assert_eq!(w.warm(lists), (vec![1], vec![3, 1]));
    }

    fn a_model_with_no_entry_expires_only_its_ancestors(w) {
        let conn = w.conn();
        w.warm(|| Product::fetch(&conn, 1).go());
        let seo = Seo::update_and_expire(&conn, 1, seos::words.eq("new words")).go().unwrap();
        // The product, the shop, and the marks of the shop and of all shops.
        assert_eq!(w.cache.stats().expiries_sent, 4);
        let product = w.warm(|| seo.fetch_product(&conn).go()).unwrap();
        assert_eq!(**product.seo().unwrap(), seo);
    }

    @wrapped fn a_record_expires_itself_as_it_was_and_as_it_is(w) {
        let mut conn = w.conn();
        let old = Variant::fetch(&conn, 3).go().unwrap();
        assert_eq!((trees(&conn).as_str(), Variant::fetch_id_by_sku(&conn, "cap-m").go().unwrap()), (FIRST_TREES, vec![3]));
        let new = Variant { product_id: Some(3), sku: "pen-m".into(), ..(*old).clone() };
        transaction(&mut conn, |conn| {
            diesel::update(variants::table.find(3)).set((variants::product_id.eq(3), variants::sku.eq("pen-m"))).execute(conn).go()?;
            old.expire(conn).go()?;
            new.expire(conn).go()
        })
        .unwrap();
        assert_eq!((trees(&conn).as_str(), Variant::fetch_id_by_sku(&conn, "cap-m").go().unwrap()), ("1[1(2 1**) 2()] 2[3(3*)]", vec![]));
    }

    @wrapped fn expiry_by_id_finds_the_ancestors_even_of_a_deleted_row(w) {
        let mut conn = w.conn();
        trees(&conn);
        transaction(&mut conn, |conn| {
            Like::expire_by_id(conn, 3).go()?;
            diesel::delete(likes::table.find(3)).execute(conn).go()?;
            Like::expire_by_id(conn, 3).go()
        })
        .unwrap();
        w.hit(1, || Shop::fetch(&conn, 2).go().unwrap());
        assert_eq!(trees(&conn), "1[1(2 1**) 2(3)] 2[3()]");

        w.db.run("DELETE FROM likes WHERE id = 1");
        assert_eq!(logs::warnings(|| Like::expire_by_id(&conn, 1).go().unwrap()), [""; 0]);
        assert_eq!(trees(&conn), "1[1(2 1*) 2(3)] 2[3()]");
    }

    /// `ProductTitle` does not hold the shop, which its table's other struct is embedded in.
    fn a_narrow_struct_expires_what_its_table_needs(w) {
        let conn = w.conn();
        let title = || Shop::fetch(&conn, 2).go().map(|shop| shop.products()[0].title.clone());
        w.warm(title);
        w.db.run("UPDATE products SET title = 'Quill' WHERE id = 3");
        ProductTitle { id: 3, title: "Quill".into() }.expire(&conn).go().unwrap();
        assert_eq!(title().unwrap(), "Quill");
    }
}
