//! Hearing of a plain connection's commits.

use std::cell::Cell;
use std::fmt;
use std::sync::{Arc, Weak};

use diesel::connection::{Instrumentation, InstrumentationEvent};

use super::record::SharedRecord;
use super::statement::Statement;
use crate::cache::Cache;
use crate::capture::barrier::Barriers;
use crate::database::{Backend, PlainConnection};

/// The SQL of the event by which a connection is asked for its record. It is never sent to the database.
const GREETING: &str = "-- identity-cache looks for its instrumentation";

thread_local! {
    /// The cache that is asking, and then the answer. An application may have put our instrumentation inside one of
    /// its own, where only an event can reach it.
    static ASKING: Cell<Option<Weak<Barriers>>> = const { Cell::new(None) };
    static ANSWER: Cell<Option<SharedRecord>> = const { Cell::new(None) };
}

/// Tells a cache of one plain connection's commits. [`Cache::instrumentation`] makes it.
pub struct CacheInstrumentation {
    barriers: Arc<Barriers>,
    /// Without capture, a commit leaves nothing to drain.
    captures: bool,
    record: SharedRecord,
    next: Option<Box<dyn Instrumentation>>,
}

impl Cache {
    /// An instrumentation for one plain connection. With capture on, no fetch in this process then returns
    /// older data than a write that has returned on that connection.
    ///
    /// Set it on every connection of an [attached](Self::attach) pool, or as Diesel's default instrumentation.
    ///
    /// ```
    /// # include!("../../doctest_setup.rs");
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
        let barriers = self.barriers().clone();
        barriers.start_using();
        CacheInstrumentation { barriers, captures: self.policy().capture, record: SharedRecord::default(), next: None }
    }
}

impl CacheInstrumentation {
    /// Passes every event on to the application's own instrumentation too. A second call replaces the first.
    ///
    /// ```
    /// # include!("../../doctest_setup.rs");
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

    /// Returns whether the greeting was from this instrumentation's cache.
    fn answer_greeting(&self) -> bool {
        let asking = ASKING.take();
        let is_ours = asking.as_ref().is_some_and(|asking| std::ptr::eq(asking.as_ptr(), Arc::as_ptr(&self.barriers)));
        match is_ours {
            true => ANSWER.set(Some(self.record.clone())),
            false => ASKING.set(asking),
        }
        is_ours
    }
}

impl Instrumentation for CacheInstrumentation {
    fn on_connection_event(&mut self, event: InstrumentationEvent<'_>) {
        match &event {
            InstrumentationEvent::StartQuery { query, .. } => {
                let mut record = self.record.lock();
                if !record.is_silenced {
                    record.start(Statement::of(*query, &self.barriers).0);
                }
            }
            InstrumentationEvent::FinishQuery { query, error, .. } => {
                let mut record = self.record.lock();
                if !record.is_silenced
                    && let Some(commit) =
                        record.finish(&self.barriers, || Statement::of(*query, &self.barriers), error.is_none())
                    && self.captures
                {
                    self.barriers.report(&commit);
                }
            }
            InstrumentationEvent::CacheQuery { sql: GREETING, .. } if self.answer_greeting() => return,
            _ => {}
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

/// The record that the connection's instrumentation keeps for `cache`, if it has one.
pub(super) fn record_of<DB: Backend>(cache: &Cache, connection: &mut dyn PlainConnection<DB>) -> Option<SharedRecord> {
    let barriers = cache.barriers();
    if !barriers.is_in_use() {
        return None;
    }
    let events = connection.events()?;
    ASKING.try_with(|asking| asking.set(Some(Arc::downgrade(barriers)))).ok()?;
    ANSWER.try_with(|answer| answer.set(None)).ok()?;
    events.on_connection_event(InstrumentationEvent::cache_query(GREETING));
    ASKING.set(None);
    ANSWER.take()
}

/// Has the cache's instrumentation ignore a connection that is being wrapped. The wrapper sends its own expiries.
pub(in crate::source) fn silence<DB: Backend>(cache: &Cache, connection: &mut dyn PlainConnection<DB>) {
    if let Some(record) = record_of(cache, connection) {
        record.lock().is_silenced = true;
    }
}
