//! What every cached record can do. These are a trait's methods, so that an application's own methods of the
//! same names go on working.

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::record::{Derived, Record};

/// A record from a fetch, such as a `CachedProduct`. Only the derive implements it.
///
/// ```
/// # include!("../doctest_setup.rs");
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// let mug = Product::fetch(&mut conn, 1)?;
/// let json = serde_json::to_value(mug.with_embeds()).unwrap();
/// assert_eq!((&json["title"], &json["variants"][0]["sku"]), (&"Mug".into(), &"mug-s".into()));
///
/// let mut owned: Product = mug.into_owned();
/// owned.title.push('s');
/// # Ok(()) }
/// ```
pub trait CachedRecord: Record + Sized {
    #[doc(hidden)]
    const DERIVED: Derived;

    /// The row, if no other record shares it.
    #[doc(hidden)]
    fn try_into_row(self) -> Result<Self::Model, Self>;

    /// The model itself, to change or to pass to Diesel. It is cloned only if another record shares it.
    fn into_owned(self) -> Self::Model
    where
        Self::Model: Clone,
    {
        self.try_into_row().unwrap_or_else(|shared| shared.parts().0.clone())
    }

    /// A view that serializes as the model's own fields, followed by each embedded association under its name,
    /// at any depth. The record by itself serializes as the model alone.
    fn with_embeds(&self) -> WithEmbeds<Self>
    where
        Self: Clone,
    {
        WithEmbeds(self.clone())
    }
}

/// A record that serializes with what it embeds, from [`CachedRecord::with_embeds`].
#[derive(Debug, Clone)]
pub struct WithEmbeds<R>(R);

/// A record whose model, and all that it embeds, are `Serialize`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be serialized with its embeds",
    note = "derive `Serialize` for its model, and for each model that it embeds"
)]
#[doc(hidden)]
pub trait SerializeEmbeds: CachedRecord<Model: Serialize> {
    fn serialize_embeds<M: SerializeMap>(&self, to: &mut M) -> Result<(), M::Error>;
}

/// A list of embedded records, or an `Option` of one.
#[doc(hidden)]
pub enum Embedded<'a, R> {
    One(Option<&'a R>),
    Many(&'a [R]),
}

#[derive(Serialize)]
#[serde(bound = "R: SerializeEmbeds")]
struct Tree<'a, R: Record> {
    #[serde(flatten)]
    row: &'a R::Model,
    #[serde(flatten, serialize_with = "serialize_embeds")]
    record: &'a R,
}

fn tree<R: Record>(record: &R) -> Tree<'_, R> {
    Tree { row: record.parts().0, record }
}

fn serialize_embeds<R: SerializeEmbeds, S: Serializer>(record: &&R, to: S) -> Result<S::Ok, S::Error> {
    let mut map = to.serialize_map(None)?;
    record.serialize_embeds(&mut map)?;
    map.end()
}

impl<R: SerializeEmbeds> Serialize for WithEmbeds<R> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        tree(&self.0).serialize(to)
    }
}

impl<R: SerializeEmbeds> Serialize for Embedded<'_, R> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::One(record) => record.map(tree).serialize(to),
            Self::Many(records) => to.collect_seq(records.iter().map(tree)),
        }
    }
}
