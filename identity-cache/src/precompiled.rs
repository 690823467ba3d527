//! The large parts of the library, compiled here once for each backend.
//!
//! Generic and async code is compiled in the crate that uses it, and again at each of that crate's builds. Behind the
//! functions of this trait, which are not generic, it is compiled with this crate instead. It is a supertrait of
//! [`Backend`](crate::database::Backend), and so is the one place where a module reaches those above it.

use diesel::QueryResult;

use crate::cache::Cache;
use crate::capture::{Relay, Report};
use crate::database::{AnyRow, Pick, Selection, SqlExecutor};
use crate::entry::Entries;
use crate::error::Result;
use crate::io_mode::{BoxFuture, IoMode};
use crate::key::Value;
use crate::loader::{DynSource, Job, PendingWrites, Trust};
use crate::session::{Errand, SessionConnection};
use crate::source::relay::{Duty, WorkedSource};

/// Takes each row of a selection, with the place of the lookup that it answers.
pub(crate) type LookupSink<'a, DB> = dyn FnMut(usize, &AnyRow<'_, DB>) -> QueryResult<()> + Send + 'a;

pub(crate) trait Precompiled: diesel::backend::Backend {
    fn run_round<'a>(
        source: &'a dyn DynSource<Self>,
        entries: &'a Entries,
        pending_writes: Option<&'a PendingWrites>,
        jobs: &'a mut [Job<'_, Self>],
    ) -> BoxFuture<'a, Result<Trust>>;

    fn select<'a>(
        selection: &'a Selection,
        executor: &'a mut dyn SqlExecutor<Self>,
        pick: &'a Pick<'_, Self>,
        lookups: &'a [&[Value]],
        sink: &'a mut LookupSink<'_, Self>,
    ) -> BoxFuture<'a, QueryResult<()>>
    where
        Self: crate::database::Backend;

    fn refresh_soon(refresh: crate::loader::Refresh<'_, Self>);

    fn run_errand<'a>(connection: &'a mut SessionConnection<'_, Self>, errand: Errand) -> BoxFuture<'a, Result<()>>;

    fn start_worker(source: WorkedSource<Self>, duty: Duty<Self>) -> Result<Relay>;

    fn check(cache: Cache, executor: &mut dyn SqlExecutor<Self>, io_mode: IoMode) -> BoxFuture<'_, Report>;
}

#[allow(unused_macros, reason = "no database need be turned on")]
macro_rules! precompile {
    ($backend:ty) => {
        impl Precompiled for $backend {
            #[inline(never)]
            fn run_round<'a>(
                source: &'a dyn DynSource<Self>,
                entries: &'a Entries,
                pending_writes: Option<&'a PendingWrites>,
                jobs: &'a mut [Job<'_, Self>],
            ) -> BoxFuture<'a, Result<Trust>> {
                Box::pin(crate::loader::run_round(source, entries, pending_writes, jobs))
            }

            #[inline(never)]
            fn select<'a>(
                selection: &'a Selection,
                executor: &'a mut dyn SqlExecutor<Self>,
                pick: &'a Pick<'_, Self>,
                lookups: &'a [&[Value]],
                sink: &'a mut LookupSink<'_, Self>,
            ) -> BoxFuture<'a, QueryResult<()>> {
                Box::pin(selection.run_in_chunks(executor, pick, lookups, sink))
            }

            #[inline(never)]
            fn refresh_soon(refresh: crate::loader::Refresh<'_, Self>) {
                refresh.queue();
            }

            #[inline(never)]
            fn run_errand<'a>(
                connection: &'a mut SessionConnection<'_, Self>,
                errand: Errand,
            ) -> BoxFuture<'a, Result<()>> {
                errand.run(connection)
            }

            #[inline(never)]
            fn start_worker(source: WorkedSource<Self>, duty: Duty<Self>) -> Result<Relay> {
                source.start(duty)
            }

            #[inline(never)]
            fn check(cache: Cache, executor: &mut dyn SqlExecutor<Self>, io_mode: IoMode) -> BoxFuture<'_, Report> {
                Box::pin(crate::check::check_all(cache, executor, io_mode))
            }
        }
    };
}

#[cfg(feature = "postgres")]
precompile!(diesel::pg::Pg);
#[cfg(feature = "mysql")]
precompile!(diesel::mysql::Mysql);
#[cfg(feature = "mariadb")]
precompile!(diesel::mariadb::Mariadb);
#[cfg(feature = "sqlite")]
precompile!(diesel::sqlite::Sqlite);
