//! Following a change log.
//!
//! A process has one cursor for each database, and advances it once the changes before it have been expired, or queued
//! for a store that is down. A second cursor is kept in the stores, and advances only when they have confirmed those
//! expiries. So after a crash the next process resumes from the stores' cursor, and each set of stores follows the log
//! independently.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use diesel::QueryResult;
use parking_lot::Mutex;

use super::apply::decode;
use super::{Feed, GRACE, Pass, TransactionContext};
use crate::capture::Changes;
use crate::capture::installation::stored_plan;
use crate::database::Backend;
use crate::dialect::{ChangeLog, LogCursor, LogPage, LogReader, LoggedChange};
use crate::entry::{Entries, Invalidation};
use crate::error::cause;
use crate::io_mode::IoMode;

/// A relay posts its cursor to the stores at most this often. Other relays skip ahead to that cursor.
const RELAY_POSTS_EVERY: Duration = Duration::from_millis(20);

/// Where no relay runs, a writer or a fetch posts the cursor this often. A pass also reads the stores' cursor when the
/// process's own has not been updated for this long, in case another process has already expired the changes.
const CALLER_POSTS_EVERY: Duration = Duration::from_secs(1);

/// Whether a pass is to post its cursor to the stores.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum CursorPosting {
    /// Do not post it, since a relay does.
    #[default]
    None,
    /// Post it, but seldom, since a write or a fetch is waiting for the pass.
    AsCaller,
    AsRelay,
}

/// How far this process has got with one database's log.
#[derive(Default)]
pub(crate) struct Follower {
    state: Mutex<FollowerState>,
    /// The process keeps values in memory until a change expires them, so it must see every change itself, and cannot
    /// skip those that another process has handled.
    must_see_all: bool,
}

#[derive(Default)]
struct FollowerState {
    /// `None` until the process has joined the log. With it comes the time at which it was last found current.
    cursor: Option<(LogCursor, Instant)>,
    /// The stores' cursor as it was last read, and when.
    heard: Option<(LogCursor, Instant)>,
    /// When this process read the stores' cursor that it last skipped to.
    skipped_at: Option<Instant>,
    posted: Option<(LogCursor, Instant)>,
    /// The last pass found no gap in the log, so a gap in the next one is worth a warning.
    found_no_gap: bool,
    is_trim_due: bool,
    /// How many changes have been queued for a store that is down, and when the oldest of them was made.
    unconfirmed: Option<(usize, Instant)>,
}

impl FollowerState {
    /// Skips the changes that another process has already expired.
    fn skip_to(&mut self, stored: LogCursor, read_at: Instant) {
        let Some((own, current_at)) = &mut self.cursor else { return };
        *current_at = read_at.max(*current_at);
        if stored.is_ahead_of(own) {
            *own = stored;
            self.skipped_at = Some(read_at);
        }
    }
}

impl Follower {
    pub(crate) fn new(must_see_all: bool) -> Self {
        Self { must_see_all, ..Self::default() }
    }

    pub(crate) fn has_joined(&self) -> bool {
        self.state.lock().cursor.is_some()
    }

    pub(crate) fn cursor(&self) -> Option<LogCursor> {
        self.state.lock().cursor.as_ref().map(|(cursor, _)| cursor.clone())
    }

    /// Advances to `cursor`, whose changes this process has applied without reading the log, as from a bulletin.
    pub(crate) fn move_to(&self, cursor: LogCursor) {
        if let Some((own, _)) = self.state.lock().cursor.as_mut().filter(|(own, _)| cursor.is_ahead_of(own)) {
            *own = cursor;
        }
    }

    /// Advances this process's cursor to one that the leading relay has posted. It uses a cursor that was read at least
    /// `GRACE` ago, so that it seldom skips a write of this process, whose local tiers would then have to be emptied.
    pub(crate) async fn hear(&self, entries: &Entries, io_mode: IoMode) {
        let Some(own) = self.cursor().filter(|_| entries.shared.router.shares_all_stores()) else { return };
        let Some(stored) = stored_cursor(entries, io_mode, own.log).await else { return };
        let mut state = self.state.lock();
        if let Some((earlier, read_at)) = state.heard.take_if(|(_, read_at)| read_at.elapsed() >= GRACE) {
            state.skip_to(earlier, read_at);
        }
        state.heard.get_or_insert((stored, Instant::now()));
    }
}

/// The cursor of the stores for `log`.
pub(crate) async fn stored_cursor(entries: &Entries, io_mode: IoMode, log: u64) -> Option<LogCursor> {
    LogCursor::from_bytes(&entries.shared_notice(io_mode, &notice_of(entries, log)).await?)
}

/// The name under which the stores keep their cursor for `log`. It includes the routing hash, since processes that
/// route tables to stores differently need separate cursors.
fn notice_of(entries: &Entries, log: u64) -> String {
    format!("log:{:016x}", log ^ entries.shared.router.routing_hash())
}

impl<DB: Backend> Feed<'_, DB> {
    /// Sets the cursor from which this process follows the log. If the stores have no cursor, their entries are expired
    /// now, before the process fills anything.
    pub(crate) async fn join(&mut self, log: &dyn ChangeLog, follower: &Follower, pass: &mut Pass) -> QueryResult<()> {
        let id = log.id(self.reader(pass)).await?;
        match stored_cursor(self.entries, self.io_mode, id).await {
            Some(stored) => {
                follower.state.lock().cursor.get_or_insert((stored, Instant::now()));
                // Values that an earlier source left in the local tiers may predate the stores' cursor, which other
                // processes have advanced since.
                if follower.must_see_all && self.shares_stores {
                    self.entries.expire(self.io_mode, &[Invalidation::LocalTiers]).await;
                }
            }
            None => self.follow(log, follower, pass).await?,
        }
        Ok(())
    }

    /// Expires all that has been committed since the follower's cursor.
    pub(crate) async fn follow(
        &mut self,
        log: &dyn ChangeLog,
        follower: &Follower,
        pass: &mut Pass,
    ) -> QueryResult<()> {
        let began = Instant::now();
        let may_skip = self.entries.shared.router.shares_all_stores();
        let is_dated = |at: &Instant| may_skip && !follower.must_see_all && at.elapsed() >= CALLER_POSTS_EVERY;
        let dated = follower.state.lock().cursor.clone().filter(|(_, at)| is_dated(at));
        if let Some((own, _)) = dated
            && let Some(stored) = stored_cursor(self.entries, self.io_mode, own.log).await
        {
            follower.state.lock().skip_to(stored, Instant::now());
        }
        let from = follower.cursor();
        let mut page = log.read(self.reader(pass), from.as_ref()).await?;
        // The triggers may have stopped recording because nobody was reading the log. A trim starts them again.
        if !page.is_complete && page.is_trim_due && self.trim(log, &page.cursor, pass).await.is_some() {
            page = log.read(self.reader(pass), from.as_ref()).await?;
        }
        let mut has_skipped = pass.owed_since.is_some_and(|since| follower.state.lock().skipped_at > Some(since));
        // The log has a gap after our cursor, but another process may have kept up, so try the stores' cursor. One that
        // is behind ours is no help: the database may have been restored to a point between the two, and entries would
        // then hold data that it has lost.
        let is_further = |stored: &LogCursor| {
            from.as_ref().is_none_or(|own| may_skip && (own.log != stored.log || stored.is_ahead_of(own)))
        };
        if !page.is_complete
            && let Some(stored) = stored_cursor(self.entries, self.io_mode, page.cursor.log).await.filter(is_further)
        {
            page = log.read(self.reader(pass), Some(&stored)).await?;
            has_skipped = true;
        }
        pass.also.extend(has_skipped.then_some(Invalidation::LocalTiers));
        let is_confirmed = self.apply_page(&page, follower, pass).await?;
        pass.is_complete = true;
        pass.expired = page.changes.len();
        pass.lag_milliseconds = page.changes.iter().map(|change| change.age_milliseconds).max().unwrap_or(0);
        let seen = {
            let is_trim_due = &mut follower.state.lock().is_trim_due;
            *is_trim_due |= page.is_complete && page.is_trim_due;
            (pass.cursor_posting != CursorPosting::None && std::mem::take(is_trim_due)).then(|| page.cursor.clone())
        };
        // A test transaction's changes are not committed, and their numbers may be used again, so the cursor stays.
        if pass.transaction != TransactionContext::InTest {
            self.advance(follower, page, began, is_confirmed, pass).await;
        }
        // The trim comes last, since our queries may share one transaction, which would hold the trim's locks until it
        // ends.
        if let Some(seen) = seen
            && self.trim(log, &seen, pass).await == Some(true)
        {
            follower.state.lock().is_trim_due = true;
        }
        Ok(())
    }

    fn reader(&mut self, pass: &Pass) -> LogReader<'_> {
        let cleanup_sql = (pass.transaction == TransactionContext::Outside).then_some(&mut *self.cleanup_sql);
        LogReader { db: &mut self.executor, database: self.database, cleanup_sql }
    }

    /// As [`ChangeLog::trim`]. `None` if the trim has failed, or was skipped because a transaction is open.
    async fn trim(&mut self, log: &dyn ChangeLog, seen: &LogCursor, pass: &Pass) -> Option<bool> {
        if pass.transaction != TransactionContext::Outside {
            return None;
        }
        let warn = |error: &_| tracing::warn!(cause = cause(error), "the change log could not be trimmed");
        log.trim(&mut self.executor, seen).await.inspect_err(warn).ok()
    }

    /// Returns whether the stores have confirmed every expiry.
    async fn apply_page(&mut self, page: &LogPage, follower: &Follower, pass: &mut Pass) -> QueryResult<bool> {
        let ids: BTreeSet<&str> = page.changes.iter().map(|change| change.plan.as_str()).collect();
        self.learn_plans(&ids).await?;
        let plans: Option<Vec<_>> = ids.into_iter().map(|id| Some((id, stored_plan::known(id)?))).collect();
        let plans = plans.filter(|_| page.is_complete);
        let had_no_gap = std::mem::replace(&mut follower.state.lock().found_no_gap, plans.is_some());
        let Some(plans) = plans else {
            if had_no_gap {
                tracing::warn!(
                    "changes are missing from the log or cannot be read, so all of the database's entries expire"
                );
            }
            pass.also.extend((!pass.is_foreign).then_some(Invalidation::Namespace));
            let mut is_confirmed = true;
            for namespace in &page.namespaces {
                is_confirmed &=
                    self.entries.in_namespace(namespace).expire(self.io_mode, &[Invalidation::Namespace]).await;
            }
            return Ok(is_confirmed & self.entries.expire(self.io_mode, &std::mem::take(&mut pass.also)).await);
        };
        let mut changes = Changes::default();
        for (id, plan) in plans {
            let of_plan = || page.changes.iter().filter(move |change| change.plan == id);
            if of_plan().any(|change| change.old.is_none() && change.new.is_none()) {
                changes.table(&plan);
                continue;
            }
            for change in of_plan() {
                unpack(change, |old, new| decode(&plan, old, new, &mut changes));
            }
        }
        Ok(self.expire_changes(&changes, &page.namespaces, &mut pass.also).await)
    }

    async fn advance(
        &mut self,
        follower: &Follower,
        page: LogPage,
        began: Instant,
        is_confirmed: bool,
        pass: &mut Pass,
    ) {
        let is_settled = is_confirmed && !self.entries.shared.router.any_down();
        let to_post = {
            let mut state = follower.state.lock();
            let FollowerState { cursor, posted, unconfirmed, .. } = &mut *state;
            if !page.is_complete || cursor.as_ref().is_none_or(|(own, _)| !own.is_ahead_of(&page.cursor)) {
                *cursor = Some((page.cursor.clone(), began));
            }
            if is_settled {
                *unconfirmed = None;
            } else if pass.expired > 0 || unconfirmed.is_some() {
                let oldest = began.checked_sub(Duration::from_millis(pass.lag_milliseconds)).unwrap_or(began);
                let (count, since) = unconfirmed.get_or_insert((0, oldest));
                *count += std::mem::take(&mut pass.expired);
                pass.left = *count;
                pass.lag_milliseconds = crate::clock::millis(since.elapsed());
            }
            let pause = match pass.cursor_posting {
                _ if !page.is_complete => Duration::ZERO,
                CursorPosting::None => Duration::MAX,
                CursorPosting::AsCaller => CALLER_POSTS_EVERY,
                CursorPosting::AsRelay => RELAY_POSTS_EVERY,
            };
            let is_due = posted.as_ref().is_none_or(|(last, at)| *last != page.cursor && at.elapsed() >= pause);
            (is_settled && is_due && pause != Duration::MAX).then(|| posted.insert((page.cursor, began)).0.clone())
        };
        if let Some(cursor) = to_post {
            self.entries
                .post_shared_notice(self.io_mode, &notice_of(self.entries, cursor.log), cursor.to_bytes().into())
                .await;
        }
    }
}

/// Calls `each` with the old and the new image of every row in `change`. A statement's rows come in the same order on
/// both sides, but correctness does not depend on that: if two equal images are paired, the entry that one row left and
/// the other entered is unchanged.
pub(crate) fn unpack(change: &LoggedChange, mut each: impl FnMut(Option<&str>, Option<&str>)) {
    let [mut old, mut new] = [&change.old, &change.new].map(|side| side.iter().flat_map(|images| images.split(';')));
    let mut pair = (old.next(), new.next());
    loop {
        each(pair.0, pair.1);
        pair = (old.next(), new.next());
        if pair == (None, None) {
            return;
        }
    }
}
