//! Checking that a PostgreSQL type can serve as a key.

use super::SessionConnection;
use crate::database::{Backend, Sql, query_values};
use crate::error::{Error, Result};
use crate::key::{PgType, TableName};

impl<DB: Backend> SessionConnection<'_, DB> {
    /// PostgreSQL hands a domain's values back as its base type's, which would get other keys.
    pub(crate) async fn check_key_type(&mut self, ty: &PgType) -> Result<()> {
        let PgType::Named { schema, name } = ty else { return Ok(()) };
        if self.session.key_types.contains(ty) {
            return Ok(());
        }
        if let Some(sql) = DB::DIALECT.alias_type_query(&TableName { schema: schema.clone(), name: name.clone() })
            && !query_values(self, Sql::read(&sql).one_off()).await?.is_empty()
        {
            return Err(Error::Invalid(format!("`{name}` is a domain; in `table!`, give key columns its base type")));
        }
        self.session.key_types.insert(ty.clone());
        Ok(())
    }
}
