//! Where `fetch` and `fetch_multi` start. They make no [`Request`](super::Request), which would cost allocations.

use std::any::TypeId;

use super::batch::{KeyBatch, Subject};
use super::buffer::{KeyspaceLoader, TypedBuffer, size_if_storable};
use super::drive::{Options, drive};
use super::refresh::refresh_soon;
use super::rows::Rows;
use super::{DynSource, Reply, Source, is_held_up};
use crate::cache::LocalValue;
use crate::database::Backend;
use crate::entry::{Keyspace, Mode, Scope};
use crate::error::Result;
use crate::front::Replies;
use crate::inspect::CacheUse;
use crate::local::{FillToken, KeyedValues, LocalKey, Offer, Tier};
use crate::model::{Cached, Id, Load};

/// What `to_result` makes of the record with this id, if there is one.
#[inline]
pub(crate) fn fetch_one<'a, S: Source, M: Load<S::Backend>, T: Send + 'a>(
    source: &'a S,
    id: Id<M>,
    to_result: fn(Option<Cached<M>>) -> Result<T>,
) -> Reply<'a, S, T> {
    let source = source.as_dyn();
    let cache = source.cache();
    let tier = cache.tiers().of(TypeId::of::<M>());
    let usable = tier.filter(|_| !is_held_up(source, cache, KeyspaceLoader::<S::Backend>::keyspace(Rows::<M>::LOADER)));
    match usable.and_then(|tier| local_hit::<S::Backend, M>(source, tier, &id)) {
        Some(record) => S::Front::ready(to_result(record)),
        None => read_one::<S, M, T>(source, id, tier.is_some(), to_result),
    }
}

/// The records with these ids, in their order, without those that do not exist.
pub(crate) fn fetch_multi<'a, S: Source, M: Load<S::Backend>>(
    source: &'a S,
    ids: Vec<Id<M>>,
) -> Reply<'a, S, Vec<Cached<M>>> {
    let source = source.as_dyn();
    S::Front::reply(async move {
        let mut batch = KeyBatch::new(Rows::<M>::LOADER, ids, Mode::Fill);
        drive(source, &mut batch, Options::default()).await?;
        let mut records = Vec::with_capacity(batch.buffer.values.len());
        records.extend(batch.buffer.values.iter_mut().filter_map(|record| record.take()?));
        Ok(records)
    })
}

/// The scope that `source` reads the rows of `M` in. `None` if it may not use the cache.
#[inline]
fn scope<DB: Backend, M: Load<DB>>(source: &dyn DynSource<DB>) -> Option<Scope> {
    let permit = source.permit(KeyspaceLoader::<DB>::keyspace(Rows::<M>::LOADER));
    (permit.cache_use != CacheUse::Bypass).then_some(permit.scope)
}

/// The key under which this process keeps the row.
#[inline]
fn local_key<DB: Backend, M: Load<DB>>(source: &dyn DynSource<DB>, scope: Scope, id: &Id<M>) -> Option<LocalKey> {
    KeyspaceLoader::<DB>::local_key(Rows::<M>::LOADER, source.cache().partition(scope), id)
}

/// The tier's answer, which may be that there is no such record.
#[inline]
fn local_hit<DB: Backend, M: Load<DB>>(
    source: &dyn DynSource<DB>,
    tier: &Tier,
    id: &Id<M>,
) -> Option<Option<Cached<M>>> {
    // The key is used where it lies. Moving what was just written, in wider pieces, stalls the processor.
    let key = &local_key::<DB, M>(source, scope::<DB, M>(source)?, id);
    let key = key.as_ref()?;
    let row = |kept: &LocalValue<M>| if let LocalValue::Row(record) = kept { Some(record.clone()) } else { None };
    let found = tier.get(key, M::description().name, row)?;
    if found.due {
        let loader = Rows::<M>::LOADER;
        refresh_soon(Subject::of::<DB, _>(loader), &TypedBuffer::new(loader, vec![id.clone()]), 0, key.clone(), source);
    }
    Some(found.value)
}

/// Reads one record from the store or the database.
#[inline(never)]
fn read_one<'a, S: Source, M: Load<S::Backend>, T: Send + 'a>(
    source: &'a dyn DynSource<S::Backend>,
    id: Id<M>,
    has_tier: bool,
    to_result: fn(Option<Cached<M>>) -> Result<T>,
) -> Reply<'a, S, T> {
    S::Front::reply(async move {
        let cache = source.cache();
        let keyspace = KeyspaceLoader::<S::Backend>::keyspace(Rows::<M>::LOADER);
        // A tier and a memo have their own rules for how long a row is kept, and their own counters.
        let decoded = cache.decoded_rows().filter(|_| !has_tier && cache.memo().is_none());
        let scope = decoded
            .filter(|_| !source.is_check_due() && !is_held_up(source, cache, keyspace))
            .and_then(|_| scope::<S::Backend, M>(source));
        let key = scope.and_then(|scope| local_key::<S::Backend, M>(source, scope, &id));
        if let Some((decoded, key)) = decoded.zip(key.as_ref())
            && let Some(record) = decoded.get(cache.entries(), keyspace, key)
        {
            return to_result(record);
        }

        let mut batch = KeyBatch::new(Rows::<M>::LOADER, vec![id], Mode::Fill);
        let fill_token =
            scope.zip(key).and_then(|(scope, key)| fill_token(source, keyspace, scope, key, &batch.buffer));
        drive(source, &mut batch, Options::default()).await?;
        if let Some((decoded, fill_token)) = decoded.zip(fill_token).filter(|_| scope == Some(batch.scope()))
            && let written @ Some(_) = batch.buffer.written
            && let Some(bytes) = size_if_storable(&batch.buffer, keyspace, 0)
        {
            let value = Box::new(batch.buffer.values[0].clone().flatten());
            decoded.put(cache.entries(), fill_token, Offer { value, bytes, written });
        }
        to_result(batch.buffer.values[0].take().flatten())
    })
}

/// For the entry of the first key in `buffer`.
#[inline(never)]
fn fill_token<DB>(
    source: &dyn DynSource<DB>,
    keyspace: &Keyspace,
    scope: Scope,
    key: LocalKey,
    buffer: &dyn KeyedValues,
) -> Option<FillToken> {
    let entries = source.cache().entries();
    let lookup = entries.locator(keyspace).lookup(buffer.key_values(0).ok()?, scope);
    Some(FillToken::take(entries, keyspace, &lookup, key))
}
