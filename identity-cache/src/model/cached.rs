//! What every cached record can do. These are a trait's methods, so that an application's own methods of the
//! same names go on working.

use std::marker::PhantomData;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::record::{Deeper, Derived, Record, Surface};

/// A record from a fetch, such as a `CachedProduct`. Only the derive implements it.
///
/// ```
/// # use identity_cache_doc_models::*;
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

/// A record whose model, and all that it embeds, are `Serialize`. `Depth` bounds the compiler's search, which
/// a cycle of embeds would otherwise overflow before the derive could report it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be serialized with its embeds",
    note = "derive `Serialize` for its model, and for each model that it embeds"
)]
#[doc(hidden)]
pub trait SerializeEmbeds<Depth>: CachedRecord<Model: Serialize> {
    fn serialize_embeds<M: SerializeMap>(&self, to: &mut M) -> Result<(), M::Error>;
}

/// A list of embedded records, or an `Option` of one.
#[doc(hidden)]
pub enum Embedded<'a, R, Depth> {
    One(Option<&'a R>, PhantomData<Depth>),
    Many(&'a [R]),
}

/// Four levels of embedding below `D`.
type FourDeeper<D> = Deeper<Deeper<Deeper<Deeper<D>>>>;
/// The most levels of embedding that are serialized.
type DeepestTree = FourDeeper<FourDeeper<FourDeeper<FourDeeper<Surface>>>>;

/// A row with its embedded associations, as serde is to see them.
#[derive(Serialize)]
#[serde(bound = "R: SerializeEmbeds<Depth>")]
struct Tree<'a, R: Record, Depth> {
    #[serde(flatten)]
    row: &'a R::Model,
    #[serde(flatten, serialize_with = "serialize_embeds")]
    record: (&'a R, PhantomData<Depth>),
}

fn tree<R: Record, Depth>(record: &R) -> Tree<'_, R, Depth> {
    Tree { row: record.parts().0, record: (record, PhantomData) }
}

fn serialize_embeds<R: SerializeEmbeds<Depth>, Depth, S: Serializer>(
    (record, _): &(&R, PhantomData<Depth>),
    to: S,
) -> Result<S::Ok, S::Error> {
    let mut map = to.serialize_map(None)?;
    record.serialize_embeds(&mut map)?;
    map.end()
}

impl<R: SerializeEmbeds<DeepestTree>> Serialize for WithEmbeds<R> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        tree::<R, DeepestTree>(&self.0).serialize(to)
    }
}

impl<R: SerializeEmbeds<Depth>, Depth> Serialize for Embedded<'_, R, Depth> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::One(record, _) => record.map(tree::<R, Depth>).serialize(to),
            Self::Many(records) => to.collect_seq(records.iter().map(tree::<R, Depth>)),
        }
    }
}
