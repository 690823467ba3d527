//! Fetches that share their round trips.

use identity_cache::{batch, prefetch};

use super::world::*;

on_each_store! {
    fn unrelated_fetches_share_a_round_trip_and_each_model_a_query(w) {
        let conn = w.conn();
        let read = || {
            let requests = (User::request_by_id(1), Like::request_multi([2, 1]), User::request_multi([3, 1, 2]), User::request_score_by_id(3));
            let (user, likes, users, score) = batch(&conn, requests).go().unwrap();
            (user.unwrap().id, ids!(likes), ids!(users), score)
        };
        // Users, likes, and the attribute.
        assert_eq!(w.queries(3, read), (1, vec![2, 1], vec![3, 1], Some(0)));
        assert_eq!(w.hit(1, read), (1, vec![2, 1], vec![3, 1], Some(0)));
        assert_eq!(w.cache.stats().waits, 0);

        let by_email = || ["a", "c", "a"].map(User::request_by_email).into_iter().collect::<Vec<_>>();
        assert!(w.queries(1, || batch(&conn, by_email()).go().unwrap()).iter().all(Option::is_some));
    }

    fn a_prefetch_is_a_round_trip_for_each_depth(w) {
        let conn = w.conn();
        let products = Product::fetch_multi(&conn, [1, 2, 3]).go().unwrap();
        let read = || {
            let include = (Product::include_reviews().with(Review::include_author()), Product::include_notes());
            let found = prefetch(&conn, &products, include).go().unwrap();
            let authors = |reviews: &[(CachedReview, Option<CachedUser>)]| reviews.iter().map(|(review, author)| (review.id, author.as_ref().map(|user| user.id))).collect::<Vec<_>>();
            found.iter().map(|(reviews, notes)| (authors(reviews), ids!(notes))).collect::<Vec<_>>()
        };
        let expected = [(vec![(2, Some(3)), (1, Some(1))], vec![2]), (vec![(4, None)], vec![]), (vec![], vec![])];
        assert_eq!(w.queries(3, read), expected);
        assert_eq!(w.hit(2, read), expected);
    }

    fn a_prefetch_starts_from_diesels_rows_and_passes_through_embeds(w) {
        let mut conn = w.conn();
        let reviews: Vec<Review> = writing(&mut conn, |conn| reviews::table.order(reviews::id).select(Review::as_select()).load(conn).go().unwrap());
        let read = || {
            let include = Review::include_product().with((Product::include_variants(), Product::include_first_review()));
            let found = prefetch(&conn, &reviews, include).go().unwrap().into_iter().flatten();
            found.map(|(product, (variants, first))| (product.id, variants.len(), first.unwrap().id)).collect::<Vec<_>>()
        };
        assert_eq!(w.queries(PRODUCT_QUERIES + 1, read), [(1, 2, 1), (1, 2, 1), (1, 2, 1), (2, 1, 4)]);
        assert_eq!(w.hit(2, read).len(), 4);

        let plain = Product { id: 2, shop_id: None, handle: String::new(), title: String::new() };
        assert_eq!(ids!(w.hit(2, || plain.fetch_reviews(&conn).go().unwrap())), [4]);
    }

    fn owners_of_mixed_types_are_prefetched_together(w) {
        let conn = w.conn();
        let notes = Note::fetch_multi(&conn, [1, 2, 3]).go().unwrap();
        let read = || prefetch(&conn, &notes, Note::include_owner()).go().unwrap().iter().map(|owner| owner.as_ref().map(Owner::id)).collect::<Vec<_>>();
        read();
        assert_eq!(w.hit(1, read), [Some(OwnerId::Shop(1)), Some(OwnerId::Product(1)), None]);
    }
}
