//! Records by primary key, and whole tables.

use std::marker::PhantomData;

use diesel::QueryResult;

use super::audit::Auditor;
use super::buffer::KeyspaceLoader;
use super::request::{Request, entries};
use crate::cache::LocalValue;
use crate::database::{AnyRow, Backend, Fragment, Pick, Selection, Sink, SqlExecutor, Window};
use crate::entry::Mode;
use crate::error::{Error, Result};
use crate::io_mode::BoxFuture;
use crate::key::Value;
use crate::model::{self, Cached, Decoder, Encoder, Extras, Id, KeyCodec, Load, Plain, Probe, Schema, Unfit};

/// Which of each lookup's rows to load.
#[derive(Clone, Copy)]
pub(super) enum Extent<'a> {
    All,
    First,
    /// Only the rows in this window. It requires exactly one lookup.
    Within(&'a Window),
}

/// Loads the records, with all that they embed, and calls `each` with the index of the lookup that a record answers and
/// the record.
pub(super) fn load_records<'a, DB: Backend, M: Load<DB>>(
    executor: &'a mut dyn SqlExecutor<DB>,
    selection: &'a Selection,
    lookups: &'a [&'a [Value]],
    extent: Extent<'a>,
    each: &'a mut (dyn FnMut(usize, Cached<M>) + Send),
) -> BoxFuture<'a, QueryResult<()>> {
    Box::pin(async move {
        let mut rows = Vec::new();
        let mut read = |row: &AnyRow<'_, DB>| M::from_row(row).map(|row| rows.push(row));
        let schema = M::description().schema();
        let model = M::selection();
        let (answers, extras) = select(executor, selection, schema, &*model, lookups, extent, &mut read).await?;
        let mut answers = answers.into_iter();
        for record in M::assemble(rows, extras, executor).await? {
            each(answers.next().unwrap_or_default(), record);
        }
        Ok(())
    })
}

/// Returns the lookup that each row answers and, if the layout asks for any, its extras.
#[inline(never)]
fn select<'a, DB: Backend>(
    executor: &'a mut dyn SqlExecutor<DB>,
    selection: &'a Selection,
    schema: &'a Schema,
    model: &'a Fragment<'a, DB>,
    lookups: &'a [&'a [Value]],
    extent: Extent<'a>,
    read: &'a mut Sink<'_, DB>,
) -> BoxFuture<'a, QueryResult<(Vec<usize>, Vec<Extras>)>> {
    Box::pin(async move {
        let mut answers = Vec::new();
        let mut answered = vec![false; lookups.len()];
        let mut extras = Vec::new();
        let layout = &schema.row_layout;
        let pick = Pick { model: Some((model, &schema.columns)), columns: &layout.columns };
        let mut sink = |lookup: usize, row: &AnyRow<'_, DB>| {
            if std::mem::replace(&mut answered[lookup], true) && matches!(extent, Extent::First) {
                return Ok(());
            }
            answers.push(lookup);
            if !layout.is_plain() {
                extras.push(Extras::of(layout, row));
            }
            read(&row.first(row.len().saturating_sub(layout.columns.len())))
        };
        match (extent, lookups) {
            (Extent::Within(window), [lookup]) => {
                selection.run_window(executor, &pick, lookup, window, &mut |row| sink(0, row)).await?;
            }
            _ => selection.run(executor, &pick, lookups, &mut sink).await?,
        }
        Ok((answers, extras))
    })
}

/// As [`load_records`], with a list for each lookup.
pub(super) async fn load_lists<DB: Backend, M: Load<DB>>(
    executor: &mut dyn SqlExecutor<DB>,
    selection: &Selection,
    lookups: &[&[Value]],
    extent: Extent<'_>,
) -> QueryResult<Vec<Vec<Cached<M>>>> {
    let mut lists = vec![Vec::new(); lookups.len()];
    load_records::<DB, M>(executor, selection, lookups, extent, &mut |at, record| lists[at].push(record)).await?;
    Ok(lists)
}

macro_rules! marker {
    ($name:ident) => {
        pub(super) struct $name<M>(PhantomData<fn() -> M>);

        impl<M> $name<M> {
            pub(super) const LOADER: Self = Self(PhantomData);
        }

        impl<M> Clone for $name<M> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<M> Copy for $name<M> {}
    };
}

marker!(Rows);
marker!(All);

impl<DB: Backend, M: Load<DB>> KeyspaceLoader<DB> for Rows<M> {
    type Model = M;
    type Key = M::Key;
    type Value = Option<Cached<M>>;

    fn access_path(self) -> &'static model::AccessPath {
        &M::description().schema().rows
    }

    #[inline]
    fn key_codec(self) -> KeyCodec<Id<M>> {
        M::KEY_CODEC
    }

    fn is_stored(self) -> bool {
        M::description().has_entry
    }

    fn load<'a>(
        self,
        executor: &'a mut dyn SqlExecutor<DB>,
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<Vec<Self::Value>>> {
        Box::pin(async move {
            let selection = &M::description().schema().rows.selection;
            let mut records = Vec::new();
            records.resize_with(lookups.len(), || None);
            load_records::<DB, M>(executor, selection, lookups, Extent::First, &mut |at, record| {
                records[at] = Some(record)
            })
            .await?;
            Ok(records)
        })
    }

    fn encode(self, record: &Self::Value, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        out.list(record.as_slice(), M::encode_record).map(|()| record.is_some())
    }

    fn decode(self, from: &mut Decoder<'_>) -> Result<Self::Value, Unfit> {
        from.option(M::decode_record)
    }

    fn encode_head(self, record: &Self::Value, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        record.as_ref().map_or(Ok(false), |record| M::encode_heads(record, out))
    }

    fn keep(self, record: &Self::Value) -> Option<LocalValue<M>> {
        Some(LocalValue::Row(record.clone()))
    }

    fn restore(self, local: &LocalValue<M>) -> Option<Self::Value> {
        if let LocalValue::Row(record) = local { Some(record.clone()) } else { None }
    }
}

impl<DB: Backend, M: Load<DB>> KeyspaceLoader<DB> for All<M> {
    type Model = M;
    type Key = ();
    type Value = Vec<Cached<M>>;

    fn access_path(self) -> &'static model::AccessPath {
        &M::description().schema().all
    }

    fn key_codec(self) -> KeyCodec<()> {
        Probe::<Plain, ()>::KEY_CODEC
    }

    fn load<'a>(
        self,
        executor: &'a mut dyn SqlExecutor<DB>,
        lookups: &'a [&'a [Value]],
    ) -> BoxFuture<'a, Result<Vec<Self::Value>>> {
        let model = M::description();
        let limit = M::description().all_limit.unwrap_or(0);
        Box::pin(async move {
            let lists = load_lists::<DB, M>(executor, &model.schema().all.selection, lookups, Extent::All).await?;
            if lists.iter().any(|list| list.len() > limit) {
                return Err(Error::TooManyRows { model: model.name, limit });
            }
            Ok(lists)
        })
    }

    fn encode(self, records: &Self::Value, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        out.list(records, M::encode_record).map(|()| !records.is_empty())
    }

    fn decode(self, from: &mut Decoder<'_>) -> Result<Self::Value, Unfit> {
        from.list(M::decode_record)
    }

    fn keep(self, records: &Self::Value) -> Option<LocalValue<M>> {
        Some(LocalValue::All(records[..].into()))
    }

    fn restore(self, local: &LocalValue<M>) -> Option<Self::Value> {
        if let LocalValue::All(records) = local { Some(records.to_vec()) } else { None }
    }
}

/// The record, if there is one, of each id.
pub(crate) fn rows<DB: Backend, M: Load<DB>>(ids: Vec<Id<M>>) -> Request<DB, Vec<Option<Cached<M>>>> {
    entries(Rows::<M>::LOADER, ids, Mode::Fill).map(|(_, found)| found.into_iter().map(Option::flatten).collect())
}

pub(crate) fn all<DB: Backend, M: Load<DB>>() -> Request<DB, Vec<Cached<M>>> {
    entries(All::<M>::LOADER, vec![()], Mode::Fill).map(|(_, mut found)| found.pop().flatten().unwrap_or_default())
}

#[must_use]
#[doc(hidden)]
pub fn auditor_of_rows<DB: Backend, M: Load<DB>>() -> Auditor<DB> {
    Auditor::of(Rows::<M>::LOADER)
}

#[must_use]
#[doc(hidden)]
pub fn auditor_of_all<DB: Backend, M: Load<DB>>() -> Auditor<DB> {
    Auditor::of(All::<M>::LOADER)
}
