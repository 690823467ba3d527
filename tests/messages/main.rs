//! The derive's error messages.

#[test]
fn each_mistake_gives_one_message() {
    trybuild::TestCases::new().compile_fail("ui/*.rs");
}

/// `CachedConnection::new` has unusual bounds, for the sake of its message. They must infer what `C: Driver` would.
#[test]
fn a_wrapped_connections_type_is_inferred_from_either_side() -> Result<(), Box<dyn std::error::Error>> {
    use diesel::{Connection, SqliteConnection};
    use identity_cache::bounds::Driver;
    use identity_cache::{Cache, CachedConnection};

    fn generic<C: Driver>(plain: C, cache: Cache) -> identity_cache::Result<CachedConnection<C>> {
        CachedConnection::new(plain, cache)
    }
    let as_value = CachedConnection::<SqliteConnection>::new;
    let wrapped: [CachedConnection<SqliteConnection>; 3] = [
        CachedConnection::new(Connection::establish(":memory:")?, Cache::in_memory())?,
        as_value(Connection::establish(":memory:")?, Cache::in_memory())?,
        generic(SqliteConnection::establish(":memory:")?, Cache::in_memory())?,
    ];
    for mut conn in wrapped {
        assert_eq!(conn.transaction(|_| diesel::QueryResult::Ok(1))?, 1);
    }
    Ok(())
}
