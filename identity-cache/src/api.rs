//! What every model can do.

use crate::database::Backend;
use crate::error::{Error, Result};
use crate::front::Replies;
use crate::key::Values;
use crate::loader::{Reply, Request, Source, Via};
use crate::model::{Cached, FieldKind, Fields, HasAll, HasEntry, Id, IntoId, Load, Model, Write};
use crate::write::{Changeset, ConflictTarget, Filter, Known, NewRow, Rows, Seal};
use crate::{loader, write};

fn ids<M: Model>(ids: impl IntoIterator<Item = impl IntoId<M>>) -> Vec<Id<M>> {
    ids.into_iter().map(IntoId::into_id).collect()
}

fn by_id<'a, DB: Backend, M: Load<DB>>(id: &Id<M>) -> Result<Rows<'a, DB>> {
    Ok(Rows::Matching(&M::description().schema().primary_key, M::Key::values(id)?))
}

/// The calls that every struct with `#[derive(IdentityCache)]` has. The derive adds those that its
/// attributes ask for.
///
/// All but the `request_*` functions take a [`Source`] first. With an async one, they return futures.
///
/// ```
/// # use identity_cache_doc_models::*;
/// # fn main() -> identity_cache::Result<()> {
/// # let mut conn = connect(&Cache::in_memory())?;
/// let mug = Product::fetch(&mut conn, 1)?;
/// assert_eq!((mug.title.as_str(), mug.variants().len()), ("Mug", 2));
/// assert!(Product::fetch_by_id(&mut conn, 404)?.is_none());
///
/// let ids: Vec<_> = Product::fetch_multi(&mut conn, [2, 404, 1, 2])?.iter().map(|p| p.id).collect();
/// assert_eq!(ids, [2, 1, 2]);
///
/// Variant::delete_where_and_expire(&mut conn, variants::sku.eq("mug-s"))?;
/// assert_eq!(Product::fetch(&mut conn, 1)?.variants().len(), 1);
/// # Ok(()) }
/// ```
pub trait IdentityCache: Model {
    /// The record with this primary key, or [`Error::NotFound`].
    #[inline]
    fn fetch<'a, S: Source>(source: Via<'a, S>, id: impl IntoId<Self>) -> Reply<'a, S, Cached<Self>>
    where
        Self: Load<S::Backend> + HasEntry,
    {
        loader::fetch_one::<S, Self, _>(source, id.into_id(), |record| record.ok_or(Error::NotFound))
    }

    /// The record with this primary key, if there is one.
    #[inline]
    fn fetch_by_id<'a, S: Source>(source: Via<'a, S>, id: impl IntoId<Self>) -> Reply<'a, S, Option<Cached<Self>>>
    where
        Self: Load<S::Backend> + HasEntry,
    {
        loader::fetch_one::<S, Self, _>(source, id.into_id(), Ok)
    }

    /// Whether there is a record with this primary key. It shares the record's entry.
    fn fetch_exists<'a, S: Source>(source: Via<'a, S>, id: impl IntoId<Self>) -> Reply<'a, S, bool>
    where
        Self: Load<S::Backend> + HasEntry,
    {
        loader::fetch_one::<S, Self, _>(source, id.into_id(), |record| Ok(record.is_some()))
    }

    /// The records with these primary keys, in the order given. Repeats are kept, and absent
    /// records left out.
    fn fetch_multi<'a, S: Source>(
        source: Via<'a, S>,
        keys: impl IntoIterator<Item = impl IntoId<Self>>,
    ) -> Reply<'a, S, Vec<Cached<Self>>>
    where
        Self: Load<S::Backend> + HasEntry,
    {
        loader::fetch_multi::<S, Self>(source, ids::<Self>(keys))
    }

    /// Every record of a model with `#[cache_all]`, in the order of its primary key, or
    /// [`Error::TooManyRows`].
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = connect(&Cache::in_memory())?;
    /// assert_eq!(Shop::fetch_all(&mut conn)?[0].name, "Acme");
    /// # Ok(()) }
    /// ```
    fn fetch_all<'a, S: Source>(source: Via<'a, S>) -> Reply<'a, S, Vec<Cached<Self>>>
    where
        Self: Load<S::Backend> + HasAll,
    {
        Self::request_all().fetch::<S>(source)
    }

    /// [`fetch_by_id`](Self::fetch_by_id) as a [`Request`].
    fn request_by_id<DB: Backend>(id: impl IntoId<Self>) -> Request<DB, Option<Cached<Self>>>
    where
        Self: Load<DB> + HasEntry,
    {
        loader::rows::<DB, Self>(vec![id.into_id()]).map(|mut found| found.pop().flatten())
    }

    /// [`fetch_multi`](Self::fetch_multi) as a [`Request`].
    fn request_multi<DB: Backend>(keys: impl IntoIterator<Item = impl IntoId<Self>>) -> Request<DB, Vec<Cached<Self>>>
    where
        Self: Load<DB> + HasEntry,
    {
        loader::rows::<DB, Self>(ids::<Self>(keys)).map(|found| found.into_iter().flatten().collect())
    }

    /// [`fetch_all`](Self::fetch_all) as a [`Request`].
    fn request_all<DB: Backend>() -> Request<DB, Vec<Cached<Self>>>
    where
        Self: Load<DB> + HasAll,
    {
        loader::all::<DB, Self>()
    }

    /// Expires every entry that holds a row with these values: its own, its indexes and its
    /// ancestors. In a transaction that happens after the commit.
    ///
    /// For an update, call it on the row as it was and on the row as it is. An index on a column
    /// that is no field loses all its entries; the write helpers and capture do better.
    fn expire<'a, S: Source>(&self, source: Via<'a, S>) -> Reply<'a, S, ()>
    where
        Self: Fields<S::Backend>,
    {
        let source = source.as_dyn();
        let schema = Self::description().schema();
        let known = || -> Result<Known> {
            let mut known = Known::new();
            let keys = source.cache().registry().plan_of(&schema.table).map_or(&[][..], |plan| plan.keys());
            for (nth, field) in Self::FIELDS.iter().enumerate() {
                let mut value = Values::new();
                if keys.iter().chain(&schema.primary_key).any(|column| column == field.column) {
                    self.write_field(nth, &mut value)?;
                }
                known.extend(value.pop().map(|value| (field.column, value)));
            }
            Ok(known)
        };
        let known = known();
        let unplaced = Self::FIELDS.iter().filter(|field| field.kind == FieldKind::Unplaced);
        let unplaced: Vec<_> = unplaced.map(|field| field.column).collect();
        S::Front::reply(async move { write::expire_row(source, schema, known?, &unplaced).await })
    }

    /// As [`expire`](Self::expire), for the row as the database holds it now.
    ///
    /// To change an indexed column or a foreign key, or to delete the row, call it in the
    /// transaction both before and after the write. If there is no such row, and this transaction
    /// has not expired it before, all entries of the model's indexes and ancestors are dropped, as
    /// any of them might have held it.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = connect(&Cache::in_memory())?;
    /// Product::fetch(&mut conn, 1)?;
    /// diesel::update(variants::table.find(1)).set(variants::sku.eq("new")).execute(&mut conn)?;
    /// Variant::expire_by_id(&mut conn, 1)?;
    /// assert_eq!(Product::fetch(&mut conn, 1)?.variants()[0].sku, "new");
    /// # Ok(()) }
    /// ```
    fn expire_by_id<'a, S: Source>(source: Via<'a, S>, id: impl IntoId<Self>) -> Reply<'a, S, ()>
    where
        Self: Load<S::Backend>,
    {
        let source = source.as_dyn();
        let schema = Self::description().schema();
        let id = Self::Key::values(&id.into_id());
        let known = id.map(|id| schema.primary_key.iter().map(String::as_str).zip(id).collect());
        S::Front::reply(async move { write::expire_row(source, schema, known?, &[]).await })
    }

    /// Expires every entry that holds any row of this table, ancestors included, and nothing else
    /// on the servers. In a transaction that happens after the commit.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = connect(&Cache::in_memory())?;
    /// Product::fetch(&mut conn, 1)?;
    /// diesel::delete(variants::table).execute(&mut conn)?;
    /// Variant::expire_all(&mut conn)?;
    /// assert!(Product::fetch(&mut conn, 1)?.variants().is_empty());
    /// # Ok(()) }
    /// ```
    fn expire_all<'a, S: Source>(source: Via<'a, S>) -> Reply<'a, S, ()> {
        S::Front::reply(write::expire_table(source.as_dyn(), Self::description().schema()))
    }

    /// Inserts a row, expires what it touches, and returns it.
    ///
    /// On MySQL its primary key must be given as a value or be `AUTO_INCREMENT`.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = connect(&Cache::in_memory())?;
    /// assert!(Shop::fetch_by_id(&mut conn, 2)?.is_none());
    /// let shop = Shop::insert_and_expire(&mut conn, shops::name.eq("Zenith"))?;
    /// assert_eq!(Shop::fetch(&mut conn, shop.id)?.name, "Zenith");
    /// # Ok(()) }
    /// ```
    fn insert_and_expire<'a, S: Source>(
        source: Via<'a, S>,
        row: impl NewRow<Self, S::Backend> + 'a,
    ) -> Reply<'a, S, Self>
    where
        Self: Load<S::Backend>,
    {
        let inserted = write::insert::<_, Self>(source.as_dyn(), vec![row.statement(Seal)]);
        S::Front::reply(async { inserted.await?.pop().ok_or(Error::NotFound) })
    }

    /// As [`insert_and_expire`](Self::insert_and_expire) for each row, in one transaction and with
    /// one batch of expiries. It returns the rows in the order given.
    ///
    /// Up to 1,000 consecutive rows that name the same columns share one `INSERT`.
    fn insert_multi_and_expire<'a, S: Source>(
        source: Via<'a, S>,
        rows: impl IntoIterator<Item = impl NewRow<Self, S::Backend> + 'a>,
    ) -> Reply<'a, S, Vec<Self>>
    where
        Self: Load<S::Backend>,
    {
        S::Front::reply(write::insert::<_, Self>(
            source.as_dyn(),
            rows.into_iter().map(|row| row.statement(Seal)).collect(),
        ))
    }

    /// Updates the row with this primary key, expires what it was and what it is, and returns it.
    /// [`Error::NotFound`] if there is none.
    fn update_and_expire<'a, S: Source>(
        source: Via<'a, S>,
        id: impl IntoId<Self>,
        changes: impl Changeset<Self, S::Backend> + 'a,
    ) -> Reply<'a, S, Self>
    where
        Self: Load<S::Backend>,
    {
        let source = source.as_dyn();
        let row = by_id::<_, Self>(&id.into_id());
        let changes = changes.assignments(Seal);
        S::Front::reply(async move {
            write::update::<_, Self>(source, row?, changes, true).await?.1.pop().ok_or(Error::NotFound)
        })
    }

    /// Updates the rows that pass `filter`, expires them, and returns how many there were.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = connect(&Cache::in_memory())?;
    /// let more = reviews::stars.eq(reviews::stars + 1);
    /// assert_eq!(Review::update_where_and_expire(&mut conn, reviews::stars.lt(5), more)?, 1);
    /// # Ok(()) }
    /// ```
    fn update_where_and_expire<'a, S: Source>(
        source: Via<'a, S>,
        filter: impl Filter<Self, S::Backend> + 'a,
        changes: impl Changeset<Self, S::Backend> + 'a,
    ) -> Reply<'a, S, usize>
    where
        Self: Load<S::Backend>,
    {
        let updated = write::update::<_, Self>(
            source.as_dyn(),
            Rows::Passing(filter.test(Seal)),
            changes.assignments(Seal),
            false,
        );
        S::Front::reply(async { Ok(updated.await?.0) })
    }

    /// Inserts `row` or, if one has its values in the unique columns `target`, applies `changes` to
    /// that one. It expires what it touches, and returns the row. `changes` may use
    /// [`excluded`](crate::excluded).
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = connect(&Cache::in_memory())?;
    /// let row = (products::shop_id.eq(1), products::handle.eq("mug"), products::title.eq("Big mug"));
    /// let mug = Product::upsert_and_expire(&mut conn, row, products::handle, products::title.eq("Big mug"))?;
    /// assert_eq!((mug.id, mug.title.as_str()), (1, "Big mug"));
    /// # Ok(()) }
    /// ```
    fn upsert_and_expire<'a, S: Source>(
        source: Via<'a, S>,
        row: impl NewRow<Self, S::Backend> + 'a,
        target: impl ConflictTarget<Self, S::Backend> + 'a,
        changes: impl Changeset<Self, S::Backend> + 'a,
    ) -> Reply<'a, S, Self>
    where
        Self: Load<S::Backend>,
    {
        S::Front::reply(write::upsert::<_, Self>(
            source.as_dyn(),
            row.statement(Seal),
            target.names(Seal),
            changes.assignments(Seal),
        ))
    }

    /// Deletes the row with this primary key, and expires it along with whatever foreign keys
    /// cascade to. Returns whether there was one.
    fn delete_and_expire<'a, S: Source>(source: Via<'a, S>, id: impl IntoId<Self>) -> Reply<'a, S, bool>
    where
        Self: Load<S::Backend>,
    {
        let source = source.as_dyn();
        let row = by_id::<_, Self>(&id.into_id());
        S::Front::reply(async move { Ok(write::delete(source, Self::description().schema(), row?).await? > 0) })
    }

    /// As [`delete_and_expire`](Self::delete_and_expire) for the rows that pass `filter`. Returns
    /// how many there were.
    fn delete_where_and_expire<'a, S: Source>(
        source: Via<'a, S>,
        filter: impl Filter<Self, S::Backend> + 'a,
    ) -> Reply<'a, S, usize> {
        S::Front::reply(write::delete(source.as_dyn(), Self::description().schema(), Rows::Passing(filter.test(Seal))))
    }
}

impl<M: Model> IdentityCache for M {}
