//! Fifty models, each read by id and by an index. `scripts/bench` times its build with plain Diesel
//! and, under `--cfg derived`, with the cache.

use diesel::prelude::*;
#[cfg(derived)]
use identity_cache::prelude::*;
use identity_cache_bench::Result;

#[cfg(derived)]
type Conn = CachedConnection<PgConnection>;
#[cfg(not(derived))]
type Conn = PgConnection;

macro_rules! models {
    ($($name:ident)*) => {
        $(mod $name {
            use super::*;

            diesel::table! { $name { id -> Integer, handle -> Text, title -> Text, stock -> BigInt, note -> Nullable<Text> } }

            #[derive(Queryable, Selectable)]
            #[cfg_attr(derived, derive(IdentityCache), cache_index(handle, unique))]
            #[diesel(table_name = $name)]
            pub struct Row {
                pub id: i32,
                pub handle: String,
                pub title: String,
                pub stock: i64,
                pub note: Option<String>,
            }

            pub fn read(conn: &mut Conn) -> Result {
                #[cfg(derived)]
                let rows = (Row::fetch(conn, 1)?, Row::fetch_by_handle(conn, "a")?);
                #[cfg(not(derived))]
                let rows: (Row, Row) =
                    ($name::table.find(1).first(conn)?, $name::table.filter($name::handle.eq("a")).first(conn)?);
                let Row { id, handle, title, stock, note } = &std::hint::black_box(&rows).0 as &Row;
                println!("{id} {handle} {title} {stock} {note:?}");
                Ok(())
            }
        })*

        fn main() -> Result {
            let conn = PgConnection::establish(&std::env::args().nth(1).ok_or("usage: fifty POSTGRES_URL")?)?;
            #[cfg(derived)]
            let conn = CachedConnection::new(conn, Cache::in_memory())?;
            let conn = &mut { conn };
            $($name::read(conn)?;)*
            Ok(())
        }
    };
}

models! {
    a0 a1 a2 a3 a4 a5 a6 a7 a8 a9 b0 b1 b2 b3 b4 b5 b6 b7 b8 b9 c0 c1 c2 c3 c4 c5 c6 c7 c8 c9
    d0 d1 d2 d3 d4 d5 d6 d7 d8 d9 e0 e1 e2 e3 e4 e5 e6 e7 e8 e9
}
