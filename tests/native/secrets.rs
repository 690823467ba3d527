//! Columns that are secret, or are named as if they were.

use identity_cache::capture::{self, Table, Topic};

use crate::support::*;

diesel::table! { logins { id -> Integer, email -> Text, password_hash -> Text, api_token -> Text, token_colour -> Text } }

#[derive(Debug, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = logins)]
struct CarelessLogin {
    id: i32,
    password_hash: String,
}

#[derive(Debug, Queryable, Selectable, IdentityCache)]
#[cache_index(email, unique)]
#[cache_attribute(token_colour, by(email), unique)]
struct Login {
    id: i32,
    email: String,
    #[identity_cache(secret)]
    api_token: String,
    #[identity_cache(secret = false)]
    token_colour: String,
}

fn with_logins() -> (Database, SqliteConnection) {
    let db = Database::empty(Engine::Sqlite);
    db.run(
        "CREATE TABLE logins (id INTEGER PRIMARY KEY, email TEXT, password_hash TEXT, api_token TEXT, token_colour TEXT, salt TEXT);
         INSERT INTO logins VALUES (1, 'a', 'hash', 'token', 'red', 'sea')",
    );
    let mut owner = SqliteConnection::establish(&db.url).unwrap();
    capture::install_tables(&mut owner, ["logins"]).unwrap();
    (db, owner)
}

#[test]
fn an_undeclared_secret_is_named_by_the_check_and_once_by_the_first_fill() {
    let (db, mut owner) = with_logins();
    let cache = builder_for(&db, StoreKind::Memcached).capture(true).build().unwrap();
    let suspects = |owner: &mut SqliteConnection| {
        let report = capture::check(&cache, owner).unwrap();
        let found =
            report.findings().iter().filter(|one| one.topic == Topic::Tables && one.message.contains("named like"));
        Vec::from_iter(found.map(|one| one.message.split('`').nth(1).unwrap().to_owned()))
    };
    assert_eq!(suspects(&mut owner), ["CarelessLogin::password_hash", "logins.salt"]);

    let conn: Sqlite = connect(&db, &cache);
    let select = |column: &str| logins::table.select(diesel::dsl::sql::<diesel::sql_types::Text>(column));
    let warnings = logs::warnings(|| {
        for id in 1..3 {
            Login::fetch_by_id(&conn, id).unwrap();
            CarelessLogin::fetch_by_id(&conn, id).unwrap();
            for column in ["email", "token_colour", "password_hash", "salt"] {
                select(column).fetch_cached::<String>(&conn).unwrap();
            }
        }
    });
    let is_of = |warning: &String, name| warning.contains(name) && warning.contains("secret");
    assert!(
        matches!(&warnings[..], [one, two] if is_of(one, "CarelessLogin::password_hash") && is_of(two, "logins.salt")),
        "{warnings:?}"
    );

    capture::install_tables(&mut owner, [Table::new("logins").not_secret(["salt"])]).unwrap();
    assert_eq!(suspects(&mut owner), ["CarelessLogin::password_hash"]);
}

#[test]
fn a_secret_costs_only_the_reads_that_hold_it_and_none_inside_the_process() {
    for (keeps_in_process, login_queries) in [(false, 1), (true, 0)] {
        let (db, _) = with_logins();
        let builder = builder_for(&db, StoreKind::Memcached).capture(true);
        let builder = if keeps_in_process { builder.in_process(1 << 20) } else { builder };
        let mut conn: Sqlite = connect(&db, &builder.build().unwrap());
        let probe = Probe::default();
        conn.set_instrumentation(probe.clone());
        let queries_once_warm = |read: &dyn Fn() -> String| {
            assert_eq!(read(), read());
            probe.take();
            (read(), probe.take().iter().filter(|sql| sql.contains("FROM logins")).count())
        };
        let login = || Login::fetch_by_email(&conn, "a").unwrap().unwrap().api_token.clone();
        let colour = || Login::fetch_token_colour_by_email(&conn, "a").unwrap().unwrap();
        let email = || logins::table.find(1).select(logins::email).fetch_cached_first(&conn).unwrap();
        assert_eq!(queries_once_warm(&login), ("token".into(), login_queries));
        assert_eq!(queries_once_warm(&colour), ("red".into(), 0));
        assert_eq!(queries_once_warm(&email), ("a".into(), 0));
    }
}
