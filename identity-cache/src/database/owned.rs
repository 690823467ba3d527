//! A copy of one of Diesel's queries that can outlive it, or be sent with another text.

use std::marker::PhantomData;

use diesel::QueryResult;
use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::sql_types::Untyped;

use super::{Backend, Fragment, render};

/// A query that borrows nothing, whose rows have the SQL type `ST`.
pub struct Owned<DB, ST = Untyped> {
    sql: String,
    cacheable: bool,
    binds: Box<Fragment<'static, DB>>,
    rows: PhantomData<fn() -> ST>,
}

impl<DB: Backend, ST> Owned<DB, ST> {
    pub(crate) fn of(query: &dyn QueryFragment<DB>) -> QueryResult<Self> {
        let cacheable = query.is_safe_to_cache_prepared(&DB::default())?;
        Ok(Self { sql: render(query)?, cacheable, binds: DB::detach(query)?, rows: PhantomData })
    }

    #[cfg(feature = "async")]
    pub(crate) fn as_question(&self) -> crate::dialect::Question {
        crate::dialect::Question::new(&self.sql)
    }

    /// The same values, bound in another text.
    pub(crate) fn with_sql(self, sql: String) -> Self {
        Self { sql, cacheable: false, ..self }
    }
}

impl<DB: Backend, ST> QueryFragment<DB> for Owned<DB, ST> {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if !self.cacheable {
            pass.unsafe_to_cache_prepared();
        }
        pass.push_sql(&self.sql);
        self.binds.walk_ast(pass)
    }
}

impl<DB, ST> QueryId for Owned<DB, ST> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<DB, ST> Query for Owned<DB, ST> {
    type SqlType = ST;
}
