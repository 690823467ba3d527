//! What a cached record holds besides its fields and associations, and how its own row is stored.

use std::hash::{Hash, Hasher};
use std::ops::Range;

use super::key::digest_of_values;
use super::pack::{Decoder, Encoder, Unfit};
use super::record::{Load, Model};
use crate::database::{AnyRow, Backend, Column, RawRow};

/// What a model's records need besides their fields.
#[derive(Debug, Default)]
pub(crate) struct RowLayout {
    /// serde is not known to be faithful to some field, so the row is stored as the database sent it.
    pub(crate) is_raw: bool,
    /// The columns that are selected after the model's own, for `digests`.
    pub(crate) columns: Vec<Column>,
    /// For each index whose fields cannot tell whether a record belongs to a list, the `columns` that can.
    /// A record keeps only a digest of them.
    pub(crate) digests: Vec<Range<usize>>,
}

impl RowLayout {
    /// Whether the fields are all there is.
    pub(crate) fn is_plain(&self) -> bool {
        !self.is_raw && self.digests.is_empty()
    }
}

/// What a record's [`RowLayout`] asks for. It takes no part in comparing records.
#[derive(Debug, Default)]
#[doc(hidden)]
pub struct Extras(Option<Box<Parts>>);

/// What a record keeps beside its model's fields.
#[derive(Debug)]
struct Parts {
    digests: Vec<u64>,
    raw_row: Option<RawRow>,
}

impl Extras {
    /// From a row of the model's selection, followed by the layout's columns.
    pub(crate) fn of<DB: Backend>(layout: &RowLayout, row: &AnyRow<'_, DB>) -> Self {
        let width = row.len().saturating_sub(layout.columns.len());
        let digest = |columns: &Range<usize>| digest_of_values(&row.from(width).values(columns.clone()));
        let digests = layout.digests.iter().map(digest).collect();
        Self(Some(Box::new(Parts { digests, raw_row: layout.is_raw.then(|| RawRow::of(row, width)) })))
    }

    pub(crate) fn digest(&self, nth: usize) -> Option<u64> {
        self.0.as_ref()?.digests.get(nth).copied()
    }

    /// Writes the digests, and the raw row if there is one. Returns true if it wrote a raw row, so that the fields need
    /// not follow.
    fn put(&self, out: &mut Encoder<'_>) -> Result<bool, Unfit> {
        let Some(parts) = &self.0 else { return Ok(false) };
        parts.digests.iter().try_for_each(|digest| out.plain(digest))?;
        parts.raw_row.as_ref().map_or(Ok(false), |row| out.raw_row(row).map(|()| true))
    }
}

/// Writes a record's own row, without its associations.
#[doc(hidden)]
pub fn put_row<M: Model>(row: &M, extras: &Extras, out: &mut Encoder<'_>) -> Result<(), Unfit> {
    if extras.put(out)? { Ok(()) } else { row.encode_fields(out) }
}

/// Reads what [`put_row`] wrote.
#[inline]
#[doc(hidden)]
pub fn take_row<DB: Backend, M: Load<DB>>(from: &mut Decoder<'_>) -> Result<(M, Extras), Unfit> {
    let layout = &M::description().schema().row_layout;
    if layout.is_plain() {
        return Ok((M::decode_fields(from)?, Extras(None)));
    }
    take_row_with_extras::<DB, M>(from)
}

#[cold]
fn take_row_with_extras<DB: Backend, M: Load<DB>>(from: &mut Decoder<'_>) -> Result<(M, Extras), Unfit> {
    let layout = &M::description().schema().row_layout;
    let digests = take_digests(from, layout.digests.len())?;
    let (row, raw_row) = match layout.is_raw {
        true => from.raw_row(M::from_row).map(|(row, bytes)| (row, Some(RawRow::from_bytes(bytes))))?,
        false => (M::decode_fields(from)?, None),
    };
    Ok((row, Extras(Some(Box::new(Parts { digests, raw_row })))))
}

fn take_digests<C: FromIterator<u64>>(from: &mut Decoder<'_>, count: usize) -> Result<C, Unfit> {
    (0..count).map(|_| from.unsigned()).collect()
}

impl PartialEq for Extras {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Extras {}

impl Hash for Extras {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}
