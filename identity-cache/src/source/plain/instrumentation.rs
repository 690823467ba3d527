//! Observing a plain connection's commits through Diesel's instrumentation.

use std::cell::Cell;
use std::fmt;
use std::sync::{Arc, Weak};
use std::thread::LocalKey;

use diesel::connection::{Instrumentation, InstrumentationEvent};

use super::record::SharedRecord;
use super::statement::Statement;
use crate::cache::Cache;
use crate::capture::barrier::Barriers;
use crate::database::{Backend, PlainConnection};

/// Whose instrumentation is being looked for.
enum Question {
    Of(Weak<Barriers>),
    OfAnyCache,
}

thread_local! {
    /// Used to find a connection's instrumentation: `ask` sets `ASKING` and sends a dummy event (the greeting), and our
    /// instrumentation replies in `ANSWER`. A downcast would not do, since an application may have wrapped our
    /// instrumentation in one of its own.
    static ASKING: Cell<Option<Question>> = const { Cell::new(None) };
    static ANSWER: Cell<Option<(Cache, SharedRecord)>> = const { Cell::new(None) };
    static IS_GREETING: Cell<bool> = const { Cell::new(false) };
    /// The events of this thread are those of the library's own statements.
    static IS_OWN_STATEMENT: Cell<bool> = const { Cell::new(false) };
}

/// Tells a cache of one plain connection's commits. [`Cache::instrumentation`] makes it.
///
/// The instrumentation hears that a write or a `COMMIT` has finished, and wakes the relay. A fetch,
/// query or computed value that is read later in that process waits for the relay to expire the write, if it depends on a
/// table that the write can have changed. After 100 ms it stops waiting and reads the database. A fetch through a connection
/// does the expiring itself, and so does one through a pool that has no relay. The instrumentation never blocks.
///
/// Hits on other tables go on. A write is taken to change every table that its SQL names, and all that those lead to:
/// through foreign keys, partitions, views, rules, defaults, and your own triggers and functions. A query that calls a
/// function which writes counts as a write. These ways are read from the catalog at each
/// check, and at once after this process changes a schema. In doubt, a write holds up all the
/// tables of its database:
///
/// - a statement that is no `INSERT`, `UPDATE`, `DELETE` or `MERGE`, such as `CALL`;
/// - a `SELECT f()` with no table, where `f` is not a common built-in function and no check has seen it;
/// - a function or trigger that builds its SQL as it runs, or is in another language than SQL or PL/pgSQL;
/// - on MySQL, a write to a view or to a table with triggers of your own, and a function that is not declared `NO SQL` or
///   `READS SQL DATA`. The same goes for any uncached table, unless the pool's user has `TRIGGER` on the whole database.
///
/// Three more things to know:
///
/// - **Without it**, your own writes are like any other client's: they show after the relay's next pass. `cache.on` then
///   also has to ask the database about the session at each fetch. It logs a warning, as `attach` does.
/// - With only a shared store, call `cached.settle()` before you tell another process about a write, and before a short
///   program exits. If you hold a connection, call `cache.on(&mut conn).settle()`, which needs no second one. It fails if the
///   store is down. The write stays in the log, and is expired when the store is back.
/// - If the future of an async write is dropped, the write may still commit. It shows after the relay's next pass, or to
///   the next fetch through that connection.
pub struct CacheInstrumentation {
    cache: Cache,
    record: SharedRecord,
    next: Option<Box<dyn Instrumentation>>,
}

impl Cache {
    /// An instrumentation for one plain connection. With capture on, no fetch in this process then returns
    /// older data than a write that has returned on that connection.
    ///
    /// Set it on every connection of an [attached](Self::attach) pool, or call
    /// [`instrument_new_connections`](Self::instrument_new_connections).
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = plain_connection()?;
    /// identity_cache::capture::install(&mut conn)?;
    /// let cache = Cache::builder().capture(true).build()?;
    /// conn.set_instrumentation(cache.instrumentation());
    ///
    /// Product::fetch(&cache.on(&mut conn), 1)?;
    /// diesel::update(products::table).set(products::title.eq("Big mug")).execute(&mut conn)?;
    /// assert_eq!(Product::fetch(&cache.on(&mut conn), 1)?.title, "Big mug");
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn instrumentation(&self) -> CacheInstrumentation {
        self.barriers().start_using();
        CacheInstrumentation { cache: self.clone(), record: SharedRecord::default(), next: None }
    }

    /// Gives the [`instrumentation`](Self::instrumentation) to every connection that this process opens from now on, in
    /// any pool. It becomes Diesel's default instrumentation, in place of any other. So where the application has one of
    /// its own, or several caches, set theirs on each connection instead.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// let cache = Cache::in_memory();
    /// cache.instrument_new_connections()?;
    /// let mut conn = plain_connection()?;
    /// Product::fetch(&conn.cached(), 1)?;
    /// assert_eq!(cache.stats().misses, 1);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// Diesel's, if a thread has panicked while it set the default.
    #[cfg(any(feature = "postgres", feature = "mysql", feature = "mariadb", feature = "sqlite"))]
    pub fn instrument_new_connections(&self) -> crate::Result<()> {
        use diesel::connection::set_default_instrumentation;
        use parking_lot::Mutex;

        // Diesel takes a function pointer, which cannot capture the cache, so the cache is kept in a static.
        static DEFAULT: Mutex<Option<Cache>> = Mutex::new(None);
        self.barriers().start_using();
        *DEFAULT.lock() = Some(self.clone());
        Ok(set_default_instrumentation(|| Some(Box::new(DEFAULT.lock().as_ref()?.instrumentation())))?)
    }
}

impl CacheInstrumentation {
    /// Passes every event on to the application's own instrumentation too. A second call replaces the first.
    ///
    /// ```
    /// # use identity_cache_doc_models::*;
    /// # fn main() -> identity_cache::Result<()> {
    /// # let mut conn = plain_connection()?;
    /// use diesel::connection::InstrumentationEvent;
    ///
    /// let (sender, events) = std::sync::mpsc::channel();
    /// let log = move |event: InstrumentationEvent<'_>| sender.send(format!("{event:?}")).unwrap();
    /// conn.set_instrumentation(Cache::in_memory().instrumentation().chain(log));
    /// diesel::sql_query("SELECT 1").execute(&mut conn)?;
    /// assert!(events.try_iter().any(|event| event.contains("SELECT 1")));
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn chain(mut self, next: impl Instrumentation) -> Self {
        self.next = Some(Box::new(next));
        self
    }

    /// Returns whether the greeting was meant for this instrumentation.
    fn answer_greeting(&self) -> bool {
        let asking = ASKING.take();
        let is_ours = asking.as_ref().is_some_and(|question| match question {
            Question::Of(barriers) => std::ptr::eq(barriers.as_ptr(), Arc::as_ptr(self.cache.barriers())),
            Question::OfAnyCache => true,
        });
        match is_ours {
            true => ANSWER.set(Some((self.cache.clone(), self.record.clone()))),
            false => ASKING.set(asking),
        }
        is_ours
    }

    fn follow(&self, event: &InstrumentationEvent<'_>) {
        let (barriers, mut record) = (self.cache.barriers(), self.record.lock());
        match event {
            _ if record.is_silenced => {}
            // The failure has aborted the transaction, if there is one.
            InstrumentationEvent::FinishQuery { error: Some(_), .. } if IS_OWN_STATEMENT.get() => {
                record.transactions.lose_track();
            }
            _ if IS_OWN_STATEMENT.get() => {}
            InstrumentationEvent::StartQuery { query, .. } => record.start(Statement::of(*query, &self.cache).0),
            InstrumentationEvent::FinishQuery { query, error, .. } => {
                let commit = record.finish(barriers, || Statement::of(*query, &self.cache), error.is_none());
                // Without capture there is no change log or outbox to read after a commit.
                commit.iter().filter(|_| self.cache.policy().capture).for_each(|commit| barriers.report(commit));
            }
            _ => {}
        }
    }
}

impl Instrumentation for CacheInstrumentation {
    fn on_connection_event(&mut self, event: InstrumentationEvent<'_>) {
        if !IS_GREETING.get() {
            self.follow(&event);
        } else if self.answer_greeting() {
            return;
        }
        if let Some(next) = &mut self.next {
            next.on_connection_event(event);
        }
    }
}

impl fmt::Debug for CacheInstrumentation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheInstrumentation").finish_non_exhaustive()
    }
}

/// Keeps one of this thread's flags set for as long as it lives.
struct Raised(&'static LocalKey<Cell<bool>>);

impl Raised {
    fn new(flag: &'static LocalKey<Cell<bool>>) -> Self {
        flag.set(true);
        Self(flag)
    }
}

impl Drop for Raised {
    fn drop(&mut self) {
        self.0.set(false);
    }
}

/// Runs `work`, with its statements marked as the library's own so that our instrumentation does not track them.
#[cfg(all(feature = "async", feature = "postgres"))]
pub(super) fn as_own_statement<T>(work: impl FnOnce() -> T) -> T {
    let _own = Raised::new(&IS_OWN_STATEMENT);
    work()
}

fn ask<DB: Backend>(question: Question, connection: &mut dyn PlainConnection<DB>) -> Option<(Cache, SharedRecord)> {
    ASKING.try_with(|asking| asking.set(Some(question))).ok()?;
    ANSWER.try_with(|answer| answer.set(None)).ok()?;
    let _greeting = Raised::new(&IS_GREETING);
    connection.greet();
    ASKING.set(None);
    ANSWER.take()
}

/// The record that the connection's instrumentation keeps for `cache`, if it has one.
pub(super) fn record_of<DB: Backend>(cache: &Cache, connection: &mut dyn PlainConnection<DB>) -> Option<SharedRecord> {
    let barriers = cache.barriers();
    if !barriers.is_in_use() {
        return None;
    }
    Some(ask(Question::Of(Arc::downgrade(barriers)), connection)?.1)
}

/// The cache whose instrumentation the connection has, with its record. Of several, it is the first to hear an event.
pub(super) fn cache_of<DB: Backend>(connection: &mut dyn PlainConnection<DB>) -> Option<(Cache, SharedRecord)> {
    ask(Question::OfAnyCache, connection)
}

/// Has the cache's instrumentation ignore a connection that is being wrapped. The wrapper sends its own expiries.
pub(in crate::source) fn silence<DB: Backend>(cache: &Cache, connection: &mut dyn PlainConnection<DB>) {
    if let Some(record) = record_of(cache, connection) {
        record.lock().is_silenced = true;
    }
}
