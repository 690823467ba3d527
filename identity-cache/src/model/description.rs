//! A model's attributes as data. Columns are named by their fields here.

use std::sync::OnceLock;

use super::Schema;
use super::reads::Reads;
use crate::database::AllAnswers;
use crate::key::TableName;

/// Another model's description. It is a function because two models may refer to each other.
type Model = fn() -> &'static Description;

/// All that the derive says about a model, as static data.
#[doc(hidden)]
pub struct Description {
    pub name: &'static str,
    pub table: fn() -> TableName,
    pub fields: &'static [Field],
    pub primary_key: &'static [&'static str],
    /// Whether serde is known to bring back its primary keys as they were.
    pub key_is_faithful: fn() -> bool,
    pub indexes: &'static [Index],
    pub associations: &'static [Association],
    pub ttl_seconds: Option<u64>,
    pub version: u64,
    pub has_entry: bool,
    pub cache_absence: bool,
    pub has_dependents: bool,
    pub has_queries: bool,
    pub all_limit: Option<usize>,
    pub answers: AllAnswers,
    pub reads: OnceLock<Reads>,
    pub schema: OnceLock<Schema>,
}

/// Where a field's value comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[doc(hidden)]
pub enum FieldKind {
    Column,
    /// A field with a `select_expression`.
    Expression,
    /// A struct with `#[diesel(embed)]`.
    Embedded,
    /// A field of an embedded struct.
    InEmbedded,
    /// Only a column: the struct does not load it, or does not say where it keeps it.
    Unplaced,
}

/// One field of a model.
#[doc(hidden)]
pub struct Field {
    pub name: &'static str,
    pub kind: FieldKind,
    /// Its column's name in `table!`.
    pub alias: &'static str,
    /// Its column's name in SQL. Empty for a field that is no one column.
    pub column: &'static str,
    /// Its type as written, for the schema hash.
    pub ty: &'static str,
    /// Whether serde is known to bring back its values as they were.
    pub is_faithful: fn() -> bool,
    /// Whether `table!` lets its column hold NULL.
    pub is_nullable: bool,
    /// The field's value must not leave the process.
    pub is_secret: bool,
    /// The model says whether it is secret, one way or the other.
    pub has_declared_secrecy: bool,
}

/// One field of a list's order, with its direction.
#[doc(hidden)]
pub struct Order {
    pub field: &'static str,
    pub descending: bool,
}

/// A `cache_index` or, with `attribute`, a `cache_attribute`.
#[doc(hidden)]
pub struct Index {
    pub by: &'static [&'static str],
    /// The fields of `by` that are compared in lower case.
    pub lowered: &'static [&'static str],
    /// Whether serde is known to tell all values of `by` apart.
    pub key_is_faithful: fn() -> bool,
    pub attribute: Option<&'static str>,
    pub filter: &'static [Term],
    pub order: &'static [Order],
    pub limit: Option<usize>,
}

/// A piece of an index's filter: a field of the model, or SQL around it.
#[doc(hidden)]
pub enum Term {
    Field(&'static str),
    Sql(&'static str),
}

/// The join model of a many-to-many association, and its key to the target.
#[doc(hidden)]
pub struct Through {
    pub model: Model,
    pub target_key: &'static [&'static str],
}

/// A `cache_has_many` or a `cache_has_one`.
#[doc(hidden)]
pub struct Association {
    pub target: Model,
    pub through: Option<Through>,
    pub foreign_key: &'static [&'static str],
    /// The field that names the owner's type, and this owner's name in it.
    pub owner_type: Option<(&'static str, &'static str)>,
    pub filter: &'static [Term],
    pub order: &'static [Order],
    pub limit: Option<usize>,
    pub embed: bool,
    pub one: bool,
}

/// A description, as it is gathered at link time.
#[doc(hidden)]
pub struct Registered(pub &'static Description);

inventory::collect!(Registered);

/// Every model that is linked into the program.
pub(crate) fn registered() -> impl Iterator<Item = &'static Description> {
    inventory::iter::<Registered>.into_iter().map(|registered| registered.0)
}

impl Description {
    /// The fields of the struct itself, without the other columns that it names.
    pub(crate) fn own_fields(&self) -> impl Iterator<Item = &'static Field> {
        self.fields.iter().filter(|field| !matches!(field.kind, FieldKind::InEmbedded | FieldKind::Unplaced))
    }
}

impl Field {
    pub(super) const fn is(&self, name: &str) -> bool {
        !self.column.is_empty() && (same(self.name, name) || same(self.alias, name))
    }
}

/// Lets one model's derive check, at compile time, a field that it names on another.
#[must_use]
#[doc(hidden)]
pub const fn has_field(fields: &[Field], name: &str) -> bool {
    let mut rest = fields;
    while let [field, others @ ..] = rest {
        if field.is(name) {
            return true;
        }
        rest = others;
    }
    false
}

const fn same(one: &str, other: &str) -> bool {
    let mut one = one.as_bytes();
    let mut other = other.as_bytes();
    while let ([a, one_rest @ ..], [b, other_rest @ ..]) = (one, other) {
        if *a != *b {
            return false;
        }
        (one, other) = (one_rest, other_rest);
    }
    one.is_empty() && other.is_empty()
}
