//! Associations by reference.

use identity_cache::Page;

use super::world::*;

on_each_store! {
    fn a_list_of_ids_expires_its_parent_only_when_members_or_order_change(w) {
        let conn = w.conn();
        let product = w.warm(|| Product::fetch(&conn, 1).go());
        assert_eq!((product.reviews_ids(), product.first_review_id()), (&[2, 1][..], Some(&1)));
        assert_eq!(ids!(w.queries(1, || product.fetch_reviews(&conn).go().unwrap())), [2, 1]);
        assert_eq!(w.hit(1, || product.fetch_first_review(&conn).go().unwrap()).unwrap().id, 1);

        Review::update_and_expire(&conn, 2, reviews::body.eq("edited")).go().unwrap();
        w.hit(1, || Product::fetch(&conn, 1).go().unwrap());
        assert_eq!(w.queries(1, || product.fetch_reviews(&conn).go().unwrap())[0].body, "edited");

        Review::update_and_expire(&conn, 2, reviews::stars.eq(1)).go().unwrap();
        assert_eq!(w.queries(PRODUCT_QUERIES, || Product::fetch(&conn, 1).go().unwrap()).reviews_ids(), [1, 2]);
    }

    fn following_a_record_that_was_fetched_before_a_write_is_still_fresh(w) {
        let conn = w.conn();
        let product = Product::fetch(&conn, 1).go().unwrap();
        let review = Review::insert_and_expire(&conn, (reviews::product_id.eq(1), reviews::stars.eq(4))).go().unwrap();
        assert_eq!(ids!(product.fetch_reviews(&conn).go().unwrap()), [2, review.id, 1]);
        let page = product.fetch_reviews_page(&conn, Page::after(2, 1)).go().unwrap();
        assert_eq!((ids!(page.records), page.total), (vec![review.id], 3));
    }

    fn a_page_of_an_association_fetches_only_its_own_rows(w) {
        let conn = w.conn();
        let product = Product::fetch(&conn, 1).go().unwrap();
        let page = || product.fetch_reviews_page(&conn, Page::offset(1, 5)).go().map(|page| (ids!(page.records), page.total));
        assert_eq!(w.queries(1, page).unwrap(), (vec![1], 2));
        assert_eq!(w.hit(1, page).unwrap(), (vec![1], 2));
        assert_eq!(w.cache.stats().fills, 2);
    }

    fn a_null_or_dangling_reference_is_none(w) {
        let conn = w.conn();
        let reviews = Review::fetch_multi(&conn, [2, 4]).go().unwrap();
        assert_eq!(w.warm(|| reviews[0].fetch_author(&conn).go()).unwrap().email, "c");
        assert_eq!(w.warm(|| reviews[1].fetch_author(&conn).go()), None);
        let boss = Employee::fetch(&conn, 1).go().unwrap();
        assert_eq!(w.hit(0, || boss.fetch_manager(&conn).go().unwrap()), None);
    }

    fn a_model_can_refer_to_itself(w) {
        let conn = w.conn();
        let reports = |id| Employee::fetch(&conn, id).go().unwrap().fetch_reports(&conn).go().map(|reports| ids!(reports));
        assert_eq!((w.warm(|| reports(1)), w.warm(|| reports(2))), (vec![2, 3], vec![4]));
        let moved = Employee::update_and_expire(&conn, 3, employees::manager_id.eq(2)).go().unwrap();
        assert_eq!((w.warm(|| reports(1)), w.warm(|| reports(2))), (vec![2], vec![3, 4]));
        assert_eq!(moved.fetch_manager(&conn).go().unwrap().unwrap().name, "Bo");
    }

    fn many_to_many_follows_the_join_table_and_the_far_side(w) {
        let conn = w.conn();
        let codes = || Product::fetch(&conn, 1).go().map(|product| product.tags_ids().to_vec());
        let titles = || Tag::fetch(&conn, "red").go().map(|tag| tag.titles().iter().map(|one| one.title.clone()).collect::<Vec<_>>());
        assert_eq!((w.warm(codes), w.warm(titles)), (vec!["red".into(), "blue".into()], vec!["Cap".into(), "Mug".into()]));

        Tag::update_and_expire(&conn, "red", tags::label.eq("Crimson")).go().unwrap();
        w.hit(1, codes).unwrap();
        assert_eq!(Product::fetch(&conn, 1).go().unwrap().fetch_tags(&conn).go().unwrap()[0].label, "Crimson");

        Product::update_and_expire(&conn, 2, products::title.eq("Top hat")).go().unwrap();
        assert_eq!(w.warm(titles), ["Mug", "Top hat"]);
        ProductTag::update_and_expire(&conn, (1, "red"), product_tags::position.eq(3)).go().unwrap();
        assert_eq!(w.warm(codes), ["blue", "red"]);
        Tag::delete_and_expire(&conn, "blue").go().unwrap();
        assert_eq!(w.warm(codes), ["red"]);
    }

    fn owners_of_two_types_with_one_id_each_have_their_own(w) {
        let conn = w.conn();
        let of_shop = || Shop::fetch(&conn, 1).go().map(|shop| ids!(shop.notes()));
        let of_product = || Product::fetch(&conn, 1).go().map(|product| product.notes_ids().to_vec());
        assert_eq!((w.warm(of_shop), w.warm(of_product)), (vec![1], vec![2]));

        let row = (notes::owner_type.eq("Shop"), notes::owner_id.eq(1), notes::body.eq("more"));
        Note::insert_and_expire(&conn, row).go().unwrap();
        assert_eq!((w.warm(of_shop), w.hit(1, of_product).unwrap()), (vec![1, 4], vec![2]));
        Note::update_and_expire(&conn, 4, notes::owner_type.eq("product")).go().unwrap();
        assert_eq!((w.warm(of_shop), w.warm(of_product)), (vec![1], vec![2, 4]));

        let owner = |id| Note::fetch(&conn, id).go().unwrap().fetch_owner(&conn).go().unwrap();
        assert!(matches!(owner(1), Some(Owner::Shop(shop)) if shop.name == "Acme"));
        assert_eq!(owner(2).map(|owner| owner.id()), Some(OwnerId::Product(1)));
        assert!(owner(3).is_none());
    }

    fn the_items_of_mixed_owners_are_one_query(w) {
        let conn = w.conn();
        let owners = || [OwnerId::Product(1), OwnerId::Shop(2), OwnerId::Shop(1)];
        let grouped = w.queries(1, || Note::fetch_grouped_by_owner(&conn, owners()).go().unwrap());
        let grouped: Vec<_> = grouped.into_iter().map(|(owner, notes)| (owner, ids!(notes))).collect();
        assert_eq!(grouped, owners().into_iter().zip([vec![2], vec![], vec![1]]).collect::<Vec<_>>());
        w.queries(1, || Note::fetch_multi_by_owner(&conn, owners()).go().unwrap());
        assert_eq!(ids!(w.hit(2, || Note::fetch_multi_by_owner(&conn, owners()).go().unwrap())), [2, 1]);
    }
}
