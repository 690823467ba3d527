//! The types that a query's columns are expected in.
//!
//! Diesel passes these types to MySQL's client library, which converts the server's values to them. Diesel derives them
//! from the query's Rust type. This crate uses one Rust type for all queries, so it passes them in a thread-local
//! instead.

use std::cell::RefCell;

/// For each column, the backend's own number for its type. Empty where the driver converts nothing.
pub type ColumnTypes = Vec<u8>;

/// Diesel's function that lists the types of a query's columns.
pub type DescribeColumns<DB> = fn(
    &mut <DB as diesel::sql_types::TypeMetadata>::MetadataLookup,
    &mut Vec<Option<<DB as diesel::sql_types::TypeMetadata>::TypeMetadata>>,
);

/// The SQL type of a query whose columns have the types that [`expecting`] was given, or else the server's.
pub struct ExpectedColumns;

thread_local!(pub(super) static EXPECTED: RefCell<ColumnTypes> = const { RefCell::new(Vec::new()) });

/// Runs `load`, which starts a query of the SQL type [`ExpectedColumns`].
pub(crate) fn expecting<T>(types: &[u8], load: impl FnOnce() -> T) -> T {
    /// Clears the thread-local types, even after a panic.
    struct Reset;

    impl Drop for Reset {
        fn drop(&mut self) {
            let _ = EXPECTED.try_with(RefCell::take);
        }
    }

    let _reset = (!types.is_empty()).then(|| {
        let _ = EXPECTED.try_with(|expected| expected.replace(types.into()));
        Reset
    });
    load()
}
