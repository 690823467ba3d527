//! A hit equals a miss for every kind of value, and each kind works as a key.

use std::io::Write;

use bigdecimal::BigDecimal;
use diesel::deserialize::{self, FromSql, FromSqlRow};
use diesel::expression::AsExpression;
use diesel::pg::{Pg, PgValue};
use diesel::serialize::{self, IsNull, Output, ToSql};

use identity_cache::AsyncCachedConnection;
use serde::{Deserialize, Serialize};
use serde_json::Value as Document;

use crate::support::*;

#[derive(diesel::sql_types::SqlType, diesel::query_builder::QueryId)]
#[diesel(postgres_type(name = "mood"))]
pub struct MoodType;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, AsExpression, FromSqlRow)]
#[diesel(sql_type = MoodType)]
pub enum Mood {
    Glad,
    Sad,
}

impl ToSql<MoodType, Pg> for Mood {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
        out.write_all(if *self == Self::Glad { b"up" } else { b"down" })?;
        Ok(IsNull::No)
    }
}

impl FromSql<MoodType, Pg> for Mood {
    fn from_sql(raw: PgValue<'_>) -> deserialize::Result<Self> {
        Ok(if raw.as_bytes() == b"up" { Self::Glad } else { Self::Sad })
    }
}

type Aliased = Option<Document>;

/// A table and its model with an index on each `key` column, and a test of them on each store.
///
/// The row is written by another client, whose settings `$session` has changed. So its keys reach
/// the cache only as the triggers spell them.
macro_rules! kinds {
    (
        $table:ident, $engine:ident, $connection:ty, $first:literal, $session:literal,
        keys { $($key:ident $fetch:ident $batch:ident: $key_sql:ty, $key_type:ty, $key_ddl:literal = $key_value:literal;)* }
        others { $($other:ident: $other_sql:ty, $other_type:ty, $other_ddl:literal = $other_value:literal;)* }
    ) => {
        mod $table {
            use super::*;

            diesel::table! {
                use diesel::sql_types::*;
                use crate::values::*;
                $table { id -> Integer, $($key -> $key_sql,)* $($other -> $other_sql,)* }
            }

            #[derive(Debug, Clone, Queryable, Selectable, IdentityCache)]
            #[diesel(table_name = $table, check_for_backend(<$connection as Connection>::Backend))]
            $(#[cache_index($key)])*
            pub struct Row {
                pub id: i32,
                $(pub $key: $key_type,)*
                $(pub $other: $other_type,)*
            }

            pub fn database() -> Database {
                let db = Database::empty(Engine::$engine);
                db.run(concat!(
                    $first, "CREATE TABLE ", stringify!($table), " (id INTEGER PRIMARY KEY",
                    $(", ", stringify!($key), " ", $key_ddl,)* $(", ", stringify!($other), " ", $other_ddl,)* ")"
                ));
                db.install_capture();
                db
            }

            pub fn insert(db: &Database) {
                db.run(concat!(
                    $session, "INSERT INTO ", stringify!($table), " VALUES (1", $(", ", $key_value,)* $(", ", $other_value,)* ")"
                ));
            }

            #[test]
            fn a_hit_equals_the_database_and_every_key_is_expired() {
                for store in STORES {
                    let db = database();
                    let cache = builder_for(&db, store).capture(true).build().unwrap();
                    let mut conn = connect::<$connection>(&db, &cache);
                    let _relay = identity_cache::capture::Relay::start::<$connection>(&cache, &db.url).unwrap();
                    let relayed = || {
                        cache.on(&mut <$connection>::establish(&db.url).unwrap()).settle().unwrap();
                    };
                    insert(&db);
                    relayed();
                    let stored: Row = $table::table.select(Row::as_select()).first(&mut conn).unwrap();
                    for _ in 0..2 {
                        assert_eq!(format!("{:?}", Row::fetch(&conn, 1).unwrap()), format!("{stored:?}"));
                    }
                    assert_eq!((cache.stats().hits, cache.stats().corrupt_entries), (1, 0));

                    let expect = |ids: &[i32]| {$(
                        let both = [stored.$key.clone(), stored.$key.clone()];
                        assert_eq!(Row::$fetch(&conn, &stored.$key).unwrap(), ids, stringify!($key));
                        assert_eq!(Row::$batch(&conn, both).unwrap()[1].1, ids, stringify!($key));
                    )*};
                    expect(&[1]);
                    db.run(concat!("DELETE FROM ", stringify!($table)));
                    relayed();
                    expect(&[]);
                    insert(&db);
                    relayed();
                    expect(&[1]);

                    // And as a helper reads them back.
                    let plain = connect::<$connection>(&db, &builder_for(&db, store).build().unwrap());
                    db.run("DELETE FROM identity_cache_namespaces");
                    drop(_relay);
                    Row::delete_and_expire(&plain, 1).unwrap();
                    $(assert!(Row::$fetch(&plain, &stored.$key).unwrap().is_empty(), stringify!($key));)*
                    assert_eq!(plain.cache().stats().hits, 0);
                }
            }
        }
    };
}

kinds! {
    on_postgres, Postgres, PgConnection,
    "CREATE TYPE mood AS ENUM ('up', 'down'); CREATE DOMAIN positive AS BIGINT CHECK (VALUE > 0);",
    "SET TIME ZONE 'Asia/Tokyo'; SET DateStyle = German; SET extra_float_digits = -5; SET bytea_output = escape;",
    keys {
        small fetch_id_by_small fetch_multi_id_by_small: SmallInt, i16, "SMALLINT" = "-7";
        domained fetch_id_by_domained fetch_multi_id_by_domained: BigInt, i64, "positive" = "9007199254740993";
        token fetch_id_by_token fetch_multi_id_by_token: Uuid, uuid::Uuid, "UUID" = "'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'";
        price fetch_id_by_price fetch_multi_id_by_price: Numeric, BigDecimal, "NUMERIC(12, 4)" = "-10000.05";
        single fetch_id_by_single fetch_multi_id_by_single: Float, f32, "REAL" = "0.1234567";
        nan fetch_id_by_nan fetch_multi_id_by_nan: Double, f64, "FLOAT8" = "'NaN'";
        flag fetch_id_by_flag fetch_multi_id_by_flag: Bool, bool, "BOOLEAN" = "FALSE";
        padded fetch_id_by_padded fetch_multi_id_by_padded: Text, String, "VARCHAR(9)" = "'Émile '";
        raw fetch_id_by_raw fetch_multi_id_by_raw: Binary, Vec<u8>, "BYTEA" = "'\\x00ff0d0a'";
        day fetch_id_by_day fetch_multi_id_by_day: Date, time::Date, "DATE" = "'1999-12-31'";
        clock fetch_id_by_clock fetch_multi_id_by_clock: Time, chrono::NaiveTime, "TIME" = "'23:59:58.5'";
        naive fetch_id_by_naive fetch_multi_id_by_naive: Timestamp, chrono::NaiveDateTime, "TIMESTAMP" = "'2024-02-29 01:02:03.456789'";
        instant fetch_id_by_instant fetch_multi_id_by_instant: Timestamptz, time::OffsetDateTime, "TIMESTAMPTZ" = "'2024-02-29 01:02:03.5+05:30'";
        stamp fetch_id_by_stamp fetch_multi_id_by_stamp: Timestamptz, jiff::Timestamp, "TIMESTAMPTZ" = "'1969-07-20 20:17:40.000001Z'";
        feeling fetch_id_by_feeling fetch_multi_id_by_feeling: MoodType, Mood, "mood" = "'down'";
        document fetch_id_by_document fetch_multi_id_by_document: Jsonb, Document, "JSONB" = r#"'{"a": [1.5, null, {"b": 18446744073709551615}]}'"#;
    }
    others {
        zero: Numeric, BigDecimal, "NUMERIC(5, 2)" = "0";
        huge: Numeric, BigDecimal, "NUMERIC" = "1e40 + 0.10";
        tiny: Numeric, BigDecimal, "NUMERIC" = "0.00000000010";
        json_null: Nullable<Jsonb>, Option<Document>, "JSONB" = "'null'";
        sql_null: Nullable<Jsonb>, Aliased, "JSONB" = "NULL";
        nulls: Array<Nullable<Jsonb>>, Vec<Option<Document>>, "JSONB[]" = "ARRAY['null'::jsonb, NULL]";
        moods: Array<MoodType>, Vec<Mood>, "mood[]" = "'{up,down}'";
        negative_zero: Double, f64, "FLOAT8" = "'-0'";
        utc: Timestamptz, chrono::DateTime<chrono::Utc>, "TIMESTAMPTZ" = "'2024-01-01 00:00:00.000001Z'";
    }
}

kinds! {
    on_mysql, Mysql, MysqlConnection, "", "SET time_zone = '+09:00';",
    keys {
        small fetch_id_by_small fetch_multi_id_by_small: TinyInt, i8, "TINYINT" = "-7";
        filled fetch_id_by_filled fetch_multi_id_by_filled: Unsigned<Integer>, u32, "MEDIUMINT(6) ZEROFILL" = "42";
        large fetch_id_by_large fetch_multi_id_by_large: Unsigned<BigInt>, u64, "BIGINT UNSIGNED" = "18446744073709551615";
        price fetch_id_by_price fetch_multi_id_by_price: Numeric, BigDecimal, "DECIMAL(12, 4)" = "-10000.05";
        single fetch_id_by_single fetch_multi_id_by_single: Float, f32, "FLOAT" = "0.1234567";
        wide fetch_id_by_wide fetch_multi_id_by_wide: Double, f64, "DOUBLE" = "0.1e0 + 0.2e0";
        flag fetch_id_by_flag fetch_multi_id_by_flag: Bool, bool, "BOOLEAN" = "FALSE";
        latin fetch_id_by_latin fetch_multi_id_by_latin: Text, String, "CHAR(9) CHARACTER SET latin1" = "'Émile '";
        choice fetch_id_by_choice fetch_multi_id_by_choice: Text, String, "ENUM('up', 'down')" = "'down'";
        raw fetch_id_by_raw fetch_multi_id_by_raw: Binary, Vec<u8>, "BINARY(4)" = "X'00ff0d0a'";
        readable fetch_id_by_readable fetch_multi_id_by_readable: Binary, Vec<u8>, "VARBINARY(4)" = "'Ab'";
        day fetch_id_by_day fetch_multi_id_by_day: Date, time::Date, "DATE" = "'1999-12-31'";
        clock fetch_id_by_clock fetch_multi_id_by_clock: Time, chrono::NaiveTime, "TIME(1)" = "'23:59:58'";
        naive fetch_id_by_naive fetch_multi_id_by_naive: Datetime, chrono::NaiveDateTime, "DATETIME(6)" = "'2024-02-29 01:02:03.456789'";
        instant fetch_id_by_instant fetch_multi_id_by_instant: Timestamp, time::PrimitiveDateTime, "TIMESTAMP(3) NULL" = "'2024-02-29 01:02:03.5'";
    }
    others {
        zero: Numeric, BigDecimal, "DECIMAL(5, 2)" = "0";
        civil: Datetime, jiff::civil::DateTime, "DATETIME(6)" = "'1969-07-20 20:17:40.000001'";
        json_null: Nullable<Json>, Option<Document>, "JSON" = "'null'";
    }
}

kinds! {
    on_sqlite, Sqlite, SqliteConnection, "", "",
    keys {
        large fetch_id_by_large fetch_multi_id_by_large: BigInt, i64, "BIGINT" = "-9007199254740993";
        price fetch_id_by_price fetch_multi_id_by_price: Numeric, BigDecimal, "NUMERIC" = "2.00";
        wide fetch_id_by_wide fetch_multi_id_by_wide: Double, f64, "REAL" = "0.1 + 0.2";
        flag fetch_id_by_flag fetch_multi_id_by_flag: Bool, bool, "BOOLEAN" = "FALSE";
        numeral fetch_id_by_numeral fetch_multi_id_by_numeral: Text, String, "STRING" = "'007'";
        raw fetch_id_by_raw fetch_multi_id_by_raw: Binary, Vec<u8>, "BLOB" = "X'00ff0d0a'";
        day fetch_id_by_day fetch_multi_id_by_day: Date, time::Date, "DATE" = "'1999-12-31'";
        naive fetch_id_by_naive fetch_multi_id_by_naive: Timestamp, chrono::NaiveDateTime, "TIMESTAMP" = "'2024-02-29 01:02:03.456789'";
    }
    others {
        infinite: Double, f64, "REAL" = "9e999";
        civil: Timestamp, jiff::civil::DateTime, "TIMESTAMP" = "'1969-07-20 20:17:40.000001'";
        json_null: Nullable<Json>, Option<Document>, "TEXT" = "'null'";
    }
}

#[test]
fn a_null_that_an_alias_hides_is_cached_as_it_is() {
    let db = on_postgres::database();
    on_postgres::insert(&db);
    db.run("UPDATE on_postgres SET sql_null = 'null'");
    let conn = connect::<PgConnection>(&db, &Cache::in_memory());
    for _ in 0..2 {
        assert_eq!(on_postgres::Row::fetch(&conn, 1).unwrap().sql_null, Some(Document::Null));
    }
    assert_eq!(conn.cache().stats().hits, 1);
}

#[test]
fn custom_types_and_their_arrays_pass_through_the_async_connection() {
    use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl};
    use on_postgres::Row;
    use on_postgres::on_postgres::dsl::{feeling, moods, on_postgres as table};

    let db = on_postgres::database();
    on_postgres::insert(&db);
    block_on(async {
        let plain = AsyncPgConnection::establish(&db.url).await.unwrap();
        let mut conn =
            AsyncCachedConnection::new(plain, Cache::builder().capture(true).build().unwrap()).await.unwrap();
        let lists = async |conn: &AsyncCachedConnection<_>| {
            Row::fetch_multi_id_by_feeling(conn, [Mood::Glad, Mood::Sad]).await.unwrap()
        };
        assert_eq!(lists(&conn).await, [(Mood::Glad, vec![]), (Mood::Sad, vec![1])]);
        let update = diesel::update(table).set((moods.eq(vec![Mood::Sad; 3]), feeling.eq(Mood::Glad))).returning(moods);
        assert_eq!(RunQueryDsl::get_result::<Vec<Mood>>(update, &mut conn).await.unwrap(), [Mood::Sad; 3]);
        assert_eq!(lists(&conn).await, [(Mood::Glad, vec![1]), (Mood::Sad, vec![])]);
    });
}
