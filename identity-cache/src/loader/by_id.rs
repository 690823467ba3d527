//! Where `fetch` and `fetch_multi` start. They make no [`Request`](super::Request), which would cost allocations.

use std::any::TypeId;

use super::batch::{KeyBatch, Subject};
use super::buffer::{KeyspaceLoader, ResultBuffer, TypedBuffer, size_if_storable};
use super::drive::{Options, drive_boxed};
use super::refresh::Refresh;
use super::rows::Rows;
use super::{DynSource, Reply, Source, is_held_up};
use crate::cache::LocalValue;
use crate::database::Backend;
use crate::entry::{Keyspace, Mode, Scope};
use crate::error::Result;
use crate::front::Replies;
use crate::inspect::CacheUse;
use crate::local::{AnyValue, DecodedRows, FillToken, KeyedValues, LocalKey, Offer, Tier};
use crate::model::{Cached, Id, Load};

/// Fetches the record with this id, and passes it to `to_result`, or `None` if there is no such record.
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
        drive_boxed(source, &mut batch, Options::default()).await?;
        let mut records = Vec::with_capacity(batch.buffer.values.len());
        records.extend(batch.buffer.values.iter_mut().filter_map(|record| record.take()?));
        Ok(records)
    })
}

/// The scope that `source` reads `keyspace` in. `None` if it may not use the cache.
#[inline]
fn usable_scope<DB>(source: &dyn DynSource<DB>, keyspace: &Keyspace) -> Option<Scope> {
    let permit = source.permit(keyspace);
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
    // The key is borrowed in place. Moving it would reload freshly written memory with wider loads, which stalls the
    // processor (failed store forwarding).
    let key = &local_key::<DB, M>(source, usable_scope(source, KeyspaceLoader::<DB>::keyspace(Rows::<M>::LOADER))?, id);
    let key = key.as_ref()?;
    let row = |kept: &LocalValue<M>| if let LocalValue::Row(record) = kept { Some(record.clone()) } else { None };
    let found = tier.get(key, M::description().name, row)?;
    if found.due {
        refresh::<DB, M>(source, id, key);
    }
    Some(found.value)
}

#[cold]
fn refresh<DB: Backend, M: Load<DB>>(source: &dyn DynSource<DB>, id: &Id<M>, key: &LocalKey) {
    let subject = Subject::of::<DB, _>(Rows::<M>::LOADER);
    let buffer = &TypedBuffer::new(Rows::<M>::LOADER, vec![id.clone()]);
    DB::refresh_soon(Refresh { subject, buffer, position: 0, local: key.clone(), source });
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
        let keyspace = KeyspaceLoader::<S::Backend>::keyspace(Rows::<M>::LOADER);
        let decoded =
            DecodedRow::of(source, keyspace, has_tier, &|scope| local_key::<S::Backend, M>(source, scope, &id));
        if let Some(record) = decoded.as_ref().and_then(|row| row.all.get(source.cache().entries(), keyspace, &row.key))
        {
            return to_result(record);
        }
        let mut batch = KeyBatch::new(Rows::<M>::LOADER, vec![id], Mode::Fill);
        let pending = decoded.and_then(|row| row.before_read(source, keyspace, &batch.buffer));
        drive_boxed(source, &mut batch, Options::default()).await?;
        if let Some(pending) = pending {
            let record = || Box::new(batch.buffer.values[0].clone().flatten()) as _;
            pending.keep(source, keyspace, batch.scope(), &batch.buffer, batch.buffer.written, &record);
        }
        to_result(batch.buffer.values[0].take().flatten())
    })
}

/// The place of one row among those that a memory store keeps decoded.
struct DecodedRow<'a> {
    all: &'a DecodedRows,
    scope: Scope,
    key: LocalKey,
}

/// A `DecodedRow` whose row is being read from the store.
struct PendingRow<'a> {
    all: &'a DecodedRows,
    scope: Scope,
    fill_token: FillToken,
}

impl<'a> DecodedRow<'a> {
    /// `None` if this fetch cannot use the memory store's decoded rows.
    #[inline(never)]
    fn of<DB>(
        source: &'a dyn DynSource<DB>,
        keyspace: &Keyspace,
        has_tier: bool,
        key_in: &dyn Fn(Scope) -> Option<LocalKey>,
    ) -> Option<Self> {
        let cache = source.cache();
        // A tier and a memo have their own rules for how long a row is kept, and their own counters.
        let all = cache.decoded_rows().filter(|_| !has_tier && cache.memo().is_none())?;
        if source.is_check_due() || is_held_up(source, cache, keyspace) {
            return None;
        }
        let scope = usable_scope(source, keyspace)?;
        Some(Self { all, scope, key: key_in(scope)? })
    }

    /// Takes the fill token, which must be done before the store is read. The row's key is the first in `buffer`.
    #[inline(never)]
    fn before_read<DB>(
        self,
        source: &dyn DynSource<DB>,
        keyspace: &Keyspace,
        buffer: &dyn KeyedValues,
    ) -> Option<PendingRow<'a>> {
        let Self { all, scope, key } = self;
        let entries = source.cache().entries();
        let lookup = entries.locator(keyspace).lookup(buffer.key_values(0).ok()?, scope);
        Some(PendingRow { all, scope, fill_token: FillToken::take(entries, keyspace, &lookup, key) })
    }
}

impl PendingRow<'_> {
    /// Keeps `record`, which was read in `scope`, if it was a hit in the store. `written` is when it was stored there.
    #[inline(never)]
    fn keep<DB>(
        self,
        source: &dyn DynSource<DB>,
        keyspace: &Keyspace,
        scope: Scope,
        buffer: &dyn ResultBuffer<DB>,
        written: Option<u64>,
        record: &dyn Fn() -> AnyValue,
    ) {
        if scope == self.scope
            && written.is_some()
            && let Some(bytes) = size_if_storable(buffer, keyspace, 0)
        {
            self.all.put(source.cache().entries(), self.fill_token, Offer { value: record(), bytes, written });
        }
    }
}
