//! The traits that the derive implements.

use std::marker::PhantomData;
use std::ops::Deref;

use diesel::deserialize::FromSqlRow;
use diesel::dsl::SqlTypeOf;
use diesel::query_builder::QueryFragment;
use diesel::{QueryResult, Selectable};

use super::cached::CachedRecord;
use super::column::{Columns, Read, Write};
use super::description::{Description, Field};
use super::extras::Extras;
use super::key::KeyCodec;
use super::pack::{Decoder, Encoder, Unfit};
use crate::database::{AnyRow, Backend, Fragment, SqlExecutor};
use crate::io_mode::BoxFuture;
use crate::key::Values;

/// The type of a model's primary key: that of its field, or a tuple for a composite key.
pub type Id<M> = <<M as Model>::Key as Columns>::Value;

/// What a fetch of `M` returns: `CachedProduct` for `Product`.
pub type Cached<M> = <M as Model>::Cached;

/// A struct that derives `IdentityCache`. Only the derive implements it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a cached model",
    note = "add `#[derive(IdentityCache)]` to `{Self}`"
)]
pub trait Model: Sized + Send + Sync + 'static {
    #[doc(hidden)]
    type Cached: CachedRecord<Model = Self> + Deref<Target = Self> + Clone + Send + Sync + 'static;
    #[doc(hidden)]
    type Key: Columns<Value: Clone>;
    #[doc(hidden)]
    type DieselTable: diesel::Table + Default + 'static;
    #[doc(hidden)]
    const FIELDS: &'static [Field];
    #[doc(hidden)]
    const KEY_CODEC: KeyCodec<Id<Self>>;

    #[doc(hidden)]
    fn description() -> &'static Description;
    #[doc(hidden)]
    fn primary_key_value(&self) -> Id<Self>;
    #[doc(hidden)]
    fn extras(record: &Self::Cached) -> &Extras;
    #[doc(hidden)]
    fn encode_fields(&self, out: &mut Encoder<'_>) -> Result<(), Unfit>;
    #[doc(hidden)]
    fn decode_fields(from: &mut Decoder<'_>) -> Result<Self, Unfit>;
}

/// A row of a model, cached or as Diesel loaded it. The derive implements it.
pub trait Record {
    /// The model.
    type Model: Model;

    #[doc(hidden)]
    fn parts(&self) -> (&Self::Model, Option<&<Self::Model as Model>::Cached>);
}

impl<R: Record> Record for &R {
    type Model = R::Model;

    fn parts(&self) -> (&Self::Model, Option<&<Self::Model as Model>::Cached>) {
        (**self).parts()
    }
}

/// Only the derive names this, so only it implements the traits that ask for one.
#[doc(hidden)]
pub struct Derived;

/// A model that can be fetched by primary key: any but one with `#[identity_cache(entry = false)]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no cache entry of its own",
    note = "remove `#[identity_cache(entry = false)]` from `{Self}`, or embed it"
)]
pub trait HasEntry {
    #[doc(hidden)]
    const DERIVED: Derived;
}

/// A model with `#[cache_all]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not cached as a whole table",
    note = "add `#[cache_all]` to `{Self}`"
)]
pub trait HasAll {
    #[doc(hidden)]
    const DERIVED: Derived;
}

/// A model with `#[identity_cache(dependents)]`.
#[diagnostic::on_unimplemented(
    message = "writes to `{Self}` do not expire computed values",
    note = "add `#[identity_cache(dependents)]` to `{Self}`"
)]
pub trait HasDependents {
    #[doc(hidden)]
    const DERIVED: Derived;
}

/// A row as the model's own `Selectable` and `Queryable` read it, so that a fetch equals a query.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be loaded from `{DB}`",
    note = "derive Diesel's `Queryable` and `Selectable` for it",
    note = "`#[diesel(check_for_backend({DB}))]` shows which field does not fit its column"
)]
#[doc(hidden)]
pub trait Selected<DB: Backend>: Sized {
    fn selection() -> Box<Fragment<'static, DB>>;
    fn from_row(row: &AnyRow<'_, DB>) -> QueryResult<Self>;
}

#[diagnostic::do_not_recommend]
impl<DB, M> Selected<DB> for M
where
    DB: Backend,
    M: Selectable<DB, SelectExpression: QueryFragment<DB> + Send + Sync + 'static>,
    M: FromSqlRow<SqlTypeOf<M::SelectExpression>, DB>,
{
    fn selection() -> Box<Fragment<'static, DB>> {
        Box::new(M::construct_selection())
    }

    fn from_row(row: &AnyRow<'_, DB>) -> QueryResult<Self> {
        row.build(0)
    }
}

/// A model that can be fetched from the database `DB`. The derive implements it. Name it to write
/// code that is generic over the database.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be loaded from `{DB}`",
    note = "derive Diesel's `Queryable` and `Selectable` for it and for the models that it embeds",
    note = "`#[diesel(check_for_backend({DB}))]` shows which field does not fit its column"
)]
pub trait Load<DB: Backend>: Model<Key: Read<DB> + Write<DB>> + Selected<DB> {
    /// Loads the associations of `rows`, with one query for each. `extras` has one for each row, or is empty.
    #[doc(hidden)]
    fn assemble(
        rows: Vec<Self>,
        extras: Vec<Extras>,
        executor: &mut dyn SqlExecutor<DB>,
    ) -> BoxFuture<'_, QueryResult<Vec<Self::Cached>>>;
    #[doc(hidden)]
    fn encode_record(record: &Self::Cached, out: &mut Encoder<'_>) -> Result<(), Unfit>;
    #[doc(hidden)]
    fn decode_record(from: &mut Decoder<'_>) -> Result<Self::Cached, Unfit>;
    /// Writes the head of each list of ids, and returns whether any list is longer than its head.
    #[doc(hidden)]
    fn encode_heads(record: &Self::Cached, out: &mut Encoder<'_>) -> Result<bool, Unfit>;
}

/// A model on which `expire` can be called. This is separate from [`Load`], since it needs every field to be `ToSql`.
pub trait Fields<DB: Backend>: Load<DB> {
    /// Appends the value of the `nth` field, unless it has no form in SQL.
    #[doc(hidden)]
    fn write_field(&self, nth: usize, out: &mut Values) -> QueryResult<()>;
}

/// Finds an embedding cycle at compile time by following embeds to a fixed depth, since a constant
/// that followed them all the way would itself be a cycle.
#[doc(hidden)]
pub trait Cyclic<Depth> {
    /// The lowest hash of a model's name on any chain of embeds that is `Depth` levels long, which indicates a cycle.
    /// `u64::MAX` if there is no such chain.
    const LOWEST: u64;
}

/// The depth of a record that is embedded in nothing.
#[doc(hidden)]
pub struct Surface;
/// The depth one level of embedding below `D`.
#[doc(hidden)]
pub struct Deeper<D>(PhantomData<D>);

impl<M> Cyclic<Surface> for M {
    const LOWEST: u64 = u64::MAX - 1;
}

#[must_use]
#[doc(hidden)]
pub const fn lowest_on_cycle(own: u64, embedded: &[u64]) -> u64 {
    let mut lowest = u64::MAX;
    let mut rest = embedded;
    while let [first, others @ ..] = rest {
        lowest = if *first < lowest { *first } else { lowest };
        rest = others;
    }
    if lowest != u64::MAX && own < lowest { own } else { lowest }
}
