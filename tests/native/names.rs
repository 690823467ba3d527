//! The names of the functions that the derive adds.

use crate::support::*;

diesel::table! { remarks { id -> Integer, article_id -> Integer, name -> Text } }

#[derive(Debug, Queryable, Selectable, IdentityCache)]
#[cache_index(article_id, name = article)]
#[cache_index(name, functions = false)]
#[identity_cache(queries)]
struct Remark {
    id: i32,
    article_id: i32,
    name: String,
}

/// The application's own functions, under the names that the derive would have taken.
impl Remark {
    fn fetch_by_article_id(conn: &Sqlite, article: i32) -> usize {
        Self::fetch_by_article(conn, article).unwrap().len()
    }

    fn fetch_by_name(conn: &Sqlite) -> String {
        remarks::table.filter(remarks::name.eq("a")).explain_cached(conn).unwrap().to_string()
    }
}

#[test]
fn an_index_can_be_renamed_or_serve_queries_alone() {
    let db = Database::empty(Engine::Sqlite);
    db.run("CREATE TABLE remarks (id INTEGER PRIMARY KEY, article_id INTEGER, name TEXT); INSERT INTO remarks VALUES (1, 7, 'a')");
    let conn: Sqlite = connect(&db, &Cache::in_memory());
    assert_eq!(Remark::fetch_by_article_id(&conn, 7), 1);
    assert_eq!(Remark::fetch_id_by_article(&conn, 7).unwrap(), [1]);
    assert!(Remark::fetch_by_name(&conn).contains("where name = "));
}
