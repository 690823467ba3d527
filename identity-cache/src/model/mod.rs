//! What the derive says about a model, and what follows from it.

mod adapter;
mod argument;
mod cached;
mod column;
mod default_type;
mod description;
mod expression;
mod extras;
mod faithful;
mod key;
mod pack;
mod reads;
mod record;
mod schema;
pub(crate) mod secret_names;

pub use adapter::{Blob, Codec, Decimal, DecimalParts, List, Optional, Plain, Probe, Stored, Text, Unstored, Whole};
pub use argument::{IntoId, IntoValue, Nullable};
pub use cached::{CachedRecord, Embedded, SerializeEmbeds, WithEmbeds};
pub use column::{Col, Columns, Converted, Key, Read, Write, is_nullable};
pub use default_type::DefaultFor;
pub(crate) use description::registered;
pub use description::{Association, Description, Field, FieldKind, Index, Order, Registered, Term, Through, has_field};
pub use extras::{Extras, put_row, take_row};
pub use key::{KeyCodec, put_id, take_id};
pub(crate) use key::{digest_of_id, digest_of_values};
pub(crate) use pack::decoded_size;
pub use pack::{Decoder, Encoder, Unfit};
pub use record::{
    Cached, Cyclic, Deeper, Derived, Fields, HasAll, HasDependents, HasEntry, Id, Load, Model, Record, Selected,
    Surface, lowest_on_cycle,
};
pub(crate) use schema::{AccessPath, Schema};
