//! Asking, for each backend in this build, which of Diesel's traits a model has and what they say.
//!
//! Generic code cannot test whether a type implements a trait. For a concrete type, `Ask::<M, DB>::SELECTION` resolves
//! to the inherent constant if that impl's bounds hold, and otherwise to the constant of [`Unanswered`]. So these
//! constants are named in the code that the derive generates, where the model's type is concrete.

use std::marker::PhantomData;

use diesel::dsl::{AsSelect, Select};
use diesel::query_builder::{QueryFragment, QueryId};
use diesel::{HasQuery, QueryResult, Selectable, Table};

use super::{Backend, QueryText};

/// Builds a query anew, and writes it out.
pub(crate) type Render = fn() -> QueryResult<QueryText>;

/// What Diesel's traits say about a model on one backend.
#[derive(Debug)]
#[doc(hidden)]
pub struct Answers {
    pub selection: Option<Render>,
    /// `HasQuery`'s whole query.
    pub base_query: Option<Render>,
    /// The primary key in the model's `table!`.
    pub table_key: Option<Render>,
    /// All the columns in the model's `table!`.
    pub table_columns: Option<Render>,
}

/// A model's answers for each backend, indexed by [`Backend::PLACE`].
pub(crate) type AllAnswers = [Answers; 4];

/// The backends in the order of [`Backend::PLACE`]. One that this build lacks is a type that has no traits.
#[doc(hidden)]
pub mod backends {
    #[cfg(feature = "mariadb")]
    pub use diesel::mariadb::Mariadb;
    #[cfg(feature = "mysql")]
    pub use diesel::mysql::Mysql;
    #[cfg(feature = "postgres")]
    pub use diesel::pg::Pg;
    #[cfg(feature = "sqlite")]
    pub use diesel::sqlite::Sqlite;

    #[cfg(not(feature = "postgres"))]
    pub type Pg = ();
    #[cfg(not(feature = "mysql"))]
    pub type Mysql = ();
    #[cfg(not(feature = "mariadb"))]
    pub type Mariadb = ();
    #[cfg(not(feature = "sqlite"))]
    pub type Sqlite = ();
}

/// A type whose methods resolve differently, according to the Diesel traits that `M` implements.
#[doc(hidden)]
pub struct Ask<M, DB>(PhantomData<(M, DB)>);

impl<DB: Backend, M: Selectable<DB, SelectExpression: QueryFragment<DB>>> Ask<M, DB> {
    pub const SELECTION: Option<Render> = Some(|| QueryText::of(&M::construct_selection()));
}

impl<DB: Backend, M: HasQuery<DB>> Ask<M, DB>
where
    Select<M::BaseQuery, AsSelect<M, DB>>: QueryFragment<DB> + QueryId,
{
    pub const BASE_QUERY: Option<Render> = Some(|| {
        let mut text = QueryText::of(&M::query())?;
        // A boxed query may have other clauses each time.
        text.is_constant &= <Select<M::BaseQuery, AsSelect<M, DB>>>::HAS_STATIC_QUERY_ID;
        Ok(text)
    });
}

impl<DB: Backend, T: Table<PrimaryKey: QueryFragment<DB>> + Default> Ask<T, DB> {
    pub const TABLE_KEY: Option<Render> = Some(|| QueryText::of(&T::default().primary_key()));
}

impl<DB: Backend, T: Table<AllColumns: QueryFragment<DB>>> Ask<T, DB> {
    pub const TABLE_COLUMNS: Option<Render> = Some(|| QueryText::of(&T::all_columns()));
}

/// What [`Ask`] gives for a trait that the model lacks.
#[doc(hidden)]
pub trait Unanswered {
    const SELECTION: Option<Render> = None;
    const BASE_QUERY: Option<Render> = None;
    const TABLE_KEY: Option<Render> = None;
    const TABLE_COLUMNS: Option<Render> = None;
}

impl<M, DB> Unanswered for Ask<M, DB> {}
