use std::ops::Deref;
use std::sync::Weak;

use super::plain::PlainConnection;
use super::{Checkout, Permit, SourceState};
use crate::cache::Cache;
use crate::database::Backend;
use crate::entry::Keyspace;
use crate::error::{Error, Result};
use crate::io_mode::{BoxFuture, IoMode};

pub(crate) mod sealed {
    /// Keeps other crates from implementing [`Source`](super::Source).
    pub trait Sealed {}

    /// How a front, [`Blocking`](crate::Blocking) or `Async`, hands back a result. It is sealed.
    pub trait Replies: 'static {
        /// A `Result<T>`, or a future of one.
        type Reply<'a, T: Send + 'a>;
        #[doc(hidden)]
        const IO_MODE: crate::io_mode::IoMode;

        #[doc(hidden)]
        fn reply<'a, T: Send + 'a>(work: impl Future<Output = crate::Result<T>> + Send + 'a) -> Self::Reply<'a, T>;

        #[doc(hidden)]
        fn ready<'a, T: Send + 'a>(result: crate::Result<T>) -> Self::Reply<'a, T>;
    }

    /// Spells `&'a S` for [`Via`](super::Via).
    pub trait Borrow<'a, S: ?Sized> {
        type Ref;
    }

    impl<'a, S: ?Sized + 'a> Borrow<'a, S> for () {
        type Ref = &'a S;
    }
}

/// What a fetch reads through: a cached connection or pool, an [attached](Cache::attach) pool or a plain
/// connection [in hand](Cache::on), blocking or async, or anything that dereferences to one. It is sealed.
///
/// ```
/// # include!("../doctest_setup.rs");
/// use identity_cache::{Blocking, Source};
///
/// fn title(source: &impl Source<Backend = diesel::sqlite::Sqlite, Front = Blocking>) -> identity_cache::Result<String> {
///     Ok(Product::fetch(source, 1)?.title.clone())
/// }
/// # fn main() -> identity_cache::Result<()> {
/// assert_eq!(title(&connect(&Cache::in_memory())?)?, "Mug");
/// # Ok(()) }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a cached connection or pool",
    note = "for a plain connection pass `&cache.on(&mut connection)`, and for your own pool what `cache.attach(pool)` returns",
    note = "or wrap a connection with `CachedConnection::new(connection, cache)`, or use `cache.pool(url)`",
    note = "for an async one, that is `AsyncCachedConnection::new` or `cache.bb8_pool`, with the `async` or `bb8` feature"
)]
pub trait Source: sealed::Sealed {
    /// Diesel's backend.
    type Backend: Backend;
    /// [`Blocking`](crate::Blocking) or `Async`.
    type Front: sealed::Replies;

    #[doc(hidden)]
    fn as_dyn(&self) -> &dyn DynSource<Self::Backend>;
}

/// What a call through the source `S` returns: `Result<T>` if it blocks, and else a `Send` future
/// of that.
pub type Reply<'a, S, T> = <<S as Source>::Front as sealed::Replies>::Reply<'a, T>;

/// A reference to a [`Source`]: `&pool`, `&mut conn`, or the `conn` of a transaction's closure.
// It is `&'a S`, so that a `&mut` is reborrowed and not moved. It is spelled this way so that clippy
// does not tell callers to drop their `mut`.
pub type Via<'a, S> = <() as sealed::Borrow<'a, S>>::Ref;

#[diagnostic::do_not_recommend]
impl<T: Deref<Target: Source>> sealed::Sealed for T {}

#[diagnostic::do_not_recommend]
impl<T: Deref<Target: Source + 'static>> Source for T {
    type Backend = <T::Target as Source>::Backend;
    type Front = <T::Target as Source>::Front;

    fn as_dyn(&self) -> &dyn DynSource<Self::Backend> {
        (**self).as_dyn()
    }
}

/// Gives a connection to a replica, or `None` if the primary has to serve.
pub type ReplicaCheckout<'a, DB> = BoxFuture<'a, Option<Box<dyn Checkout<DB>>>>;

/// A [`Source`] with its type erased, so that the loader is compiled once for each backend.
pub trait DynSource<DB>: Send + Sync {
    fn cache(&self) -> &Cache;
    fn io_mode(&self) -> IoMode;
    fn permit(&self, keyspace: &Keyspace) -> Permit;
    fn checkout(&self) -> BoxFuture<'_, Result<Box<dyn Checkout<DB> + '_>>>;

    /// `None` while it is not known which database the source leads to. It permits nothing then.
    fn state(&self) -> Option<&SourceState>;

    /// Whether a checkout may have to wait for the application to give a connection back.
    fn is_pool(&self) -> bool {
        false
    }

    /// A connection to a replica that has all that the primary had when this was called, if there is one.
    fn checkout_replica(&self) -> Option<ReplicaCheckout<'_, DB>> {
        None
    }

    /// Whether a fetch must have the database inspected before it may get a hit. A pool sees to that in
    /// the background.
    fn is_check_due(&self) -> bool {
        false
    }

    /// A handle for background work, if the source can be shared.
    fn downgrade(&self) -> Option<Weak<dyn DynSource<DB>>> {
        None
    }
}

/// One of Diesel's or diesel-async's own connections, not wrapped, or one that is checked out of
/// their pools. `Front` tells which, and is inferred. It is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a plain Diesel connection",
    note = "pass a `PgConnection`, `MysqlConnection`, `MariadbConnection` or `SqliteConnection`, or an async one"
)]
pub trait Bare<Front: sealed::Replies>: Send {
    /// Diesel's backend.
    type Backend: Backend;

    #[doc(hidden)]
    fn as_plain(&mut self) -> &mut (dyn PlainConnection<Self::Backend> + 'static);
}

/// A driver that cannot parse a URL may quote it, password and all.
pub(crate) fn hide_password(error: &dyn std::fmt::Display, url: &str) -> Error {
    let mut text = error.to_string();
    let after_scheme = url.split_once("://").map_or(url, |(_, rest)| rest);
    let in_front =
        after_scheme.rsplit_once('@').and_then(|(user, _)| user.split_once(':')).map(|(_, password)| password);
    let as_option = url.split("password=").skip(1).filter_map(|rest| rest.split(['&', ' ']).next());
    for password in in_front.into_iter().chain(as_option) {
        // A driver may have cut it at a character that should have been escaped.
        for part in [password].into_iter().chain(password.split(['@', '/', ':', '?', '#', ' '])) {
            if !part.is_empty() {
                text = text.replace(part, "***");
            }
        }
    }
    Error::Connection(text.into())
}
