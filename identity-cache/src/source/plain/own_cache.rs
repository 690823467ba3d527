//! Reading through the cache that a connection already knows, so that an application need not pass one around.

use super::OnConnection;
use crate::database::{Backend, Bare};
use crate::front::{Blocking, Replies};
use crate::loader::Source;
use crate::source::blocking::{CachedConnection, Driver};

/// A connection that knows its cache: a plain one that has the cache's [instrumentation](crate::Cache::instrumentation),
/// or a wrapped one. `Front` tells a blocking one from an async one, and is inferred. It is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a connection that can know a cache",
    note = "pass one of Diesel's or diesel-async's connections, or one that is checked out of their pools",
    note = "for a `MultiConnection`, add `#[derive(identity_cache::CachedMultiConnection)]`"
)]
pub trait InHand<Front: Replies>: Send {
    /// Diesel's backend.
    type Backend: Backend;

    /// What [`cached`](Self::cached) returns.
    type Source<'a>: Source<Backend = Self::Backend, Front = Front> + Send
    where
        Self: 'a;

    #[doc(hidden)]
    const SEAL: sealed::Seal;

    /// The connection as the source of a fetch. A plain one with no instrumentation reads the database, and warns once.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = plain_connection()?;
    /// let cache = Cache::in_memory();
    /// conn.set_instrumentation(cache.instrumentation());
    /// Product::fetch(&conn.cached(), 1)?;
    /// Product::fetch(&conn.cached(), 1)?;
    /// assert_eq!(cache.stats().hits, 1);
    /// # Ok(()) }
    /// ```
    // A fetch cannot take the connection itself: it takes its source by shared reference, and Diesel needs `&mut` to
    // run a query.
    fn cached(&mut self) -> Self::Source<'_>;
}

mod sealed {
    /// No other crate can name this.
    pub struct Seal;
}

impl<F: Replies, B: Bare<F>> InHand<F> for B {
    type Backend = B::Backend;
    type Source<'a>
        = OnConnection<'a, B::Backend, F>
    where
        B: 'a;

    const SEAL: sealed::Seal = sealed::Seal;

    fn cached(&mut self) -> Self::Source<'_> {
        OnConnection::of_instrumented(self.as_plain())
    }
}

impl<C: Driver> InHand<Blocking> for CachedConnection<C> {
    type Backend = C::Backend;
    type Source<'a> = &'a Self;

    const SEAL: sealed::Seal = sealed::Seal;

    fn cached(&mut self) -> &Self {
        self
    }
}

#[cfg(feature = "async")]
impl<C: crate::source::asynchronous::AsyncDriver> InHand<crate::front::Async>
    for crate::source::asynchronous::AsyncCachedConnection<C>
{
    type Backend = C::Backend;
    type Source<'a> = &'a Self;

    const SEAL: sealed::Seal = sealed::Seal;

    fn cached(&mut self) -> &Self {
        self
    }
}

/// An enum of connections. If it has fewer than four variants, the derive repeats them to fill the four associated
/// types.
#[doc(hidden)]
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an enum of connections that the cache knows",
    note = "add `#[derive(identity_cache::CachedMultiConnection)]` to it"
)]
pub trait Variants {
    type First;
    type Second;
    type Third;
    type Fourth;

    fn __identity_cache_variant(&mut self) -> Variant<'_, Self>;
}

/// The connection that is inside such an enum.
#[doc(hidden)]
pub enum Variant<'a, E: Variants + ?Sized> {
    First(&'a mut E::First),
    Second(&'a mut E::Second),
    Third(&'a mut E::Third),
    Fourth(&'a mut E::Fourth),
}

/// Evaluates an expression with the connection inside a [`CachedMultiConnection`](crate::CachedMultiConnection) as its
/// source. It is compiled once for each backend.
///
/// ```
/// # use identity_cache_doc_models::*;
/// #[derive(identity_cache::CachedMultiConnection)] // beside `diesel::MultiConnection`
/// enum AnyConnection {
///     Sqlite(SqliteConnection),
/// }
///
/// # fn main() -> identity_cache::Result<()> {
/// let mut conn = AnyConnection::Sqlite(plain_connection()?);
/// let product = identity_cache::with_source!(conn, |source| Product::fetch(source, 1))?;
/// assert_eq!(product.title, "Mug");
/// # Ok(()) }
/// ```
#[macro_export]
macro_rules! with_source {
    ($connection:expr, |$source:ident| $work:expr $(,)?) => {
        $crate::with_source!(@each $connection, $source, $work, First Second Third Fourth)
    };
    (@each $connection:expr, $source:ident, $work:expr, $($place:ident)*) => {
        match {
            use $crate::__private::Variants as _;
            $connection.__identity_cache_variant()
        } {
            $($crate::__private::Variant::$place(connection) => {
                let $source = &$crate::InHand::cached(connection);
                $work
            })*
        }
    };
}
