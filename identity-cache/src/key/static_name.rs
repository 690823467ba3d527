//! Reading a table's name from the type that Diesel's `table!` has made.

use diesel::internal::table_macro::{Identifier, InfixNode, StaticQueryFragment};

use super::TableName;

impl TableName {
    #[must_use]
    pub fn of<T: StaticQueryFragment<Component: StaticName>>() -> Self {
        T::STATIC_COMPONENT.table_name()
    }
}

/// The two forms in which `table!` holds a name: without its schema, and with it.
pub trait StaticName {
    fn table_name(&self) -> TableName;
}

impl StaticName for Identifier<'static> {
    fn table_name(&self) -> TableName {
        TableName { schema: None, name: self.0.into() }
    }
}

/// Diesel 2.3 exposes the schema and the name only as SQL, each in quotes, so they are parsed back from that. The
/// schema is a Rust identifier, and so holds no quote.
impl StaticName for InfixNode<Identifier<'static>, Identifier<'static>, &'static str> {
    fn table_name(&self) -> TableName {
        let sql: String = cfg_select! {
            feature = "postgres" => sql_of::<diesel::pg::Pg>(self),
            feature = "mysql" => sql_of::<diesel::mysql::Mysql>(self),
            feature = "mariadb" => sql_of::<diesel::mariadb::Mariadb>(self),
            feature = "sqlite" => sql_of::<diesel::sqlite::Sqlite>(self),
            _ => String::new(),
        };
        let quote = sql.get(..1).unwrap_or_default();
        let inside = sql.strip_prefix(quote).and_then(|rest| rest.strip_suffix(quote)).unwrap_or_default();
        let (schema, name) = inside.split_once(&format!("{quote}.{quote}")).unwrap_or_default();
        TableName { schema: Some(schema.into()), name: name.replace(&quote.repeat(2), quote) }
    }
}

fn sql_of<DB>(name: &dyn diesel::query_builder::QueryFragment<DB>) -> String
where
    DB: diesel::backend::Backend<QueryBuilder: Default> + Default,
{
    let mut sql = DB::QueryBuilder::default();
    // Writing out two identifiers cannot fail.
    let _ = name.to_sql(&mut sql, &DB::default());
    diesel::query_builder::QueryBuilder::finish(sql)
}

#[cfg(test)]
mod tests {
    use super::*;

    diesel::table! { #[sql_name = "a\".\"b`.`c"] shop.odd { id -> Integer } }
    diesel::table! { #[sql_name = "a.b"] bare { id -> Integer } }

    #[test]
    fn a_name_comes_back_as_it_was_written() {
        assert_eq!(
            TableName::of::<odd::table>(),
            TableName { schema: Some("shop".into()), name: "a\".\"b`.`c".into() }
        );
        assert_eq!(TableName::of::<bare::table>(), TableName { schema: None, name: "a.b".into() });
    }
}
