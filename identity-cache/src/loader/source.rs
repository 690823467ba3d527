//! What a fetch needs of the connection or pool that it reads through.

use std::ops::Deref;
use std::sync::Weak;

use crate::cache::Cache;
use crate::database::Backend;
use crate::entry::Keyspace;
use crate::error::Result;
use crate::front::Replies;
use crate::inspect::{Permit, SourceState};
use crate::io_mode::{BoxFuture, IoMode};
use crate::session::Checkout;

pub(crate) mod sealed {
    /// Keeps other crates from implementing [`Source`](super::Source).
    pub trait Sealed {}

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
/// # use identity_cache_doc_models::*;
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
    type Front: Replies;

    #[doc(hidden)]
    fn as_dyn(&self) -> &dyn DynSource<Self::Backend>;
}

/// What a call through the source `S` returns: `Result<T>` if it blocks, and else a `Send` future
/// of that.
pub type Reply<'a, S, T> = <<S as Source>::Front as Replies>::Reply<'a, T>;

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

    /// A connection to a replica that has replayed all that the primary had committed when this was called, if there is
    /// one.
    fn checkout_replica(&self) -> Option<ReplicaCheckout<'_, DB>> {
        None
    }

    /// Whether the database must be checked before a fetch may get a hit. A pool's worker runs the periodic checks in
    /// the background, so with a worker this is true only after this process has changed a schema.
    fn is_check_due(&self) -> bool;

    /// A handle for background work, if the source can be shared.
    fn downgrade(&self) -> Option<Weak<dyn DynSource<DB>>> {
        None
    }
}
