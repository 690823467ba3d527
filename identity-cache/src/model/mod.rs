//! What the derive says about a model, and what follows from it.

mod argument;
mod column;
mod description;
mod encoding;
mod record;
mod schema;

pub use argument::{IntoId, IntoValue, Nullable};
pub use column::{Col, Columns, Converted, Key, Read, Write};
pub(crate) use description::registered;
pub use description::{Association, Description, Field, Index, Order, Registered, Term, Through, has_field};
pub use encoding::{Blob, Codec, Decimal, DecimalParts, Decoder, Encoder, List, Optional, Plain, Stored, Unfit};
pub use record::{
    Cached, Cyclic, Deeper, Fields, HasAll, HasDependents, HasEntry, Id, Load, Model, Record, Selected, Surface,
    lowest_on_cycle,
};
pub(crate) use schema::{Access, Schema};
