//! An application's own pools of plain connections, of each kind that can be attached. Every function blocks.

use std::sync::Arc;

use diesel::ConnectionError;
use diesel_async::AsyncConnection;
use diesel_async::pooled_connection::{AsyncDieselConnectionManager, ManagerConfig};
use futures_lite::future::Boxed;
use identity_cache::Result;

use crate::block_on;

/// Makes an async function of one that blocks.
pub fn on_a_thread<C: Send + 'static>(
    connect: impl Fn() -> Result<C> + Send + Sync + 'static,
) -> impl Fn() -> Boxed<Result<C>> + Send + Sync + 'static {
    let connect = Arc::new(connect);
    move || {
        let connect = connect.clone();
        Box::pin(async { tokio::task::spawn_blocking(move || connect()).await.unwrap() })
    }
}

fn async_manager<C: AsyncConnection + 'static>(
    connect: impl Fn() -> Result<C> + Send + Sync + 'static,
) -> AsyncDieselConnectionManager<C> {
    let connect = on_a_thread(connect);
    let mut config = ManagerConfig::default();
    config.custom_setup = Box::new(move |_| {
        let connecting = connect();
        Box::pin(async { connecting.await.map_err(|error| ConnectionError::BadConnection(error.to_string())) })
    });
    AsyncDieselConnectionManager::new_with_config("", config)
}

pub mod r2d2 {
    use diesel::r2d2::{ManageConnection, R2D2Connection};
    use identity_cache::{Error, Result};

    pub type Pool<C> = diesel::r2d2::Pool<Manager<C>>;
    pub type Guard<C> = diesel::r2d2::PooledConnection<Manager<C>>;

    /// Diesel's manager, with a function in place of its URL.
    pub struct Manager<C>(Box<dyn Fn() -> Result<C> + Send + Sync>);

    impl<C> Manager<C> {
        pub fn new(connect: impl Fn() -> Result<C> + Send + Sync + 'static) -> Self {
            Self(Box::new(connect))
        }
    }

    impl<C: R2D2Connection + 'static> ManageConnection for Manager<C> {
        type Connection = C;
        type Error = Error;

        fn connect(&self) -> Result<C> {
            self.0()
        }

        fn is_valid(&self, connection: &mut C) -> Result<()> {
            Ok(connection.ping()?)
        }

        fn has_broken(&self, connection: &mut C) -> bool {
            std::thread::panicking() || connection.is_broken()
        }
    }

    /// It connects when it is first used.
    pub fn new<C: R2D2Connection + 'static>(
        size: u32,
        connect: impl Fn() -> Result<C> + Send + Sync + 'static,
    ) -> Pool<C> {
        Pool::builder().max_size(size).min_idle(Some(0)).build_unchecked(Manager::new(connect))
    }

    pub fn check_out<C: R2D2Connection + 'static>(pool: &Pool<C>) -> Guard<C> {
        pool.get().unwrap()
    }
}

pub mod bb8 {
    use super::*;

    pub type Pool<C> = ::bb8::Pool<AsyncDieselConnectionManager<C>>;
    pub type Guard<C> = ::bb8::PooledConnection<'static, AsyncDieselConnectionManager<C>>;

    pub fn new<C: AsyncConnection + 'static>(
        size: u32,
        connect: impl Fn() -> Result<C> + Send + Sync + 'static,
    ) -> Pool<C>
    where
        AsyncDieselConnectionManager<C>: ::bb8::ManageConnection,
    {
        let _runtime = crate::RUNTIME.enter();
        Pool::builder().max_size(size).build_unchecked(async_manager(connect))
    }

    pub fn check_out<C>(pool: &Pool<C>) -> Guard<C>
    where
        AsyncDieselConnectionManager<C>: ::bb8::ManageConnection,
    {
        block_on(pool.get_owned()).unwrap()
    }
}

pub mod deadpool {
    use super::*;

    pub type Pool<C> = ::deadpool::managed::Pool<AsyncDieselConnectionManager<C>>;
    pub type Guard<C> = ::deadpool::managed::Object<AsyncDieselConnectionManager<C>>;

    pub fn new<C: AsyncConnection + 'static>(
        size: u32,
        connect: impl Fn() -> Result<C> + Send + Sync + 'static,
    ) -> Pool<C>
    where
        AsyncDieselConnectionManager<C>: ::deadpool::managed::Manager,
    {
        Pool::builder(async_manager(connect)).max_size(size as usize).build().unwrap()
    }

    pub fn check_out<C>(pool: &Pool<C>) -> Guard<C>
    where
        AsyncDieselConnectionManager<C>: ::deadpool::managed::Manager<Error: std::fmt::Debug>,
    {
        block_on(pool.get()).unwrap()
    }
}
