//! From column values to the names of entries. All of it is stored format; see `docs/formats.md`.

mod fold;
mod name;
#[cfg(feature = "queries")]
mod readable;
mod spelling;
mod static_name;
mod stored;
mod text;
mod value;

pub(crate) use fold::same_text;
pub use name::TableName;
pub(crate) use name::{KeyspaceName, Kind, Names, Namespace, is_generation, is_sound};
#[cfg(feature = "queries")]
pub(crate) use readable::Readable;
pub(crate) use spelling::{Spelling, parse, spell};
pub(crate) use stored::KeyText;
#[cfg(feature = "postgres")]
pub(crate) use value::PgDatum;
pub(crate) use value::PgType;
pub use value::{Value, Values};
