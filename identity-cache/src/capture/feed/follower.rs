//! Following a change log.
//!
//! A process has one cursor for each database, and moves it once the changes before it have been expired, or queued for
//! a store that is down. The stores have a cursor too, which moves only when they have confirmed all of that. So after a
//! crash the next process takes up what is left, and each set of stores follows the log by itself.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use diesel::QueryResult;
use parking_lot::Mutex;

use super::apply::decode;
use super::{Feed, GRACE, Pass, TransactionContext};
use crate::capture::Changes;
use crate::capture::outbox::stored_plan;
use crate::database::Backend;
use crate::dialect::{ChangeLog, LogCursor, LogPage, LoggedChange};
use crate::entry::{Entries, Invalidation};
use crate::error::cause;
use crate::io_mode::IoMode;

/// A relay posts its cursor at most this often. Other relays go by it.
const RELAY_POSTS_EVERY: Duration = Duration::from_millis(20);

/// Where no relay runs, a writer or a fetch does so this often. It also asks for the stores' cursor when its own has
/// stood still for this long, in case another process has done the work.
const CALLER_POSTS_EVERY: Duration = Duration::from_secs(1);

/// What a pass is to do for the log besides reading it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Upkeep {
    /// A relay sees to that.
    #[default]
    None,
    /// Trim it and post the cursor, while a write or a fetch waits.
    AsCaller,
    AsRelay,
}

/// How far this process has got with one database's log.
#[derive(Default)]
pub(crate) struct Follower(Mutex<Position>);

#[derive(Default)]
struct Position {
    /// `None` until the process has joined the log. With it comes the time at which it was last found current.
    cursor: Option<(LogCursor, Instant)>,
    /// The stores' cursor as it was last read, and when.
    heard: Option<(LogCursor, Instant)>,
    /// When the stores' cursor was read that this process last skipped to.
    skipped_at: Option<Instant>,
    posted: Option<(LogCursor, Instant)>,
    /// How many changes have been queued for a store that is down, and when the oldest of them was made.
    unconfirmed: Option<(usize, Instant)>,
}

impl Position {
    /// Passes over the changes that another process has expired.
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
    pub(crate) fn has_joined(&self) -> bool {
        self.0.lock().cursor.is_some()
    }

    fn cursor(&self) -> Option<LogCursor> {
        self.0.lock().cursor.as_ref().map(|(cursor, _)| cursor.clone())
    }

    /// Keeps up with the relay that leads. It stays one step behind, so that it seldom skips a write of this process,
    /// whose local tiers would then have to be emptied.
    pub(crate) async fn hear(&self, entries: &Entries, io_mode: IoMode) {
        let Some(own) = self.cursor() else { return };
        let Some(stored) = stored_cursor(entries, io_mode, own.log).await else { return };
        let mut position = self.0.lock();
        if let Some((earlier, read_at)) = position.heard.take_if(|(_, read_at)| read_at.elapsed() >= GRACE) {
            position.skip_to(earlier, read_at);
        }
        position.heard.get_or_insert((stored, Instant::now()));
    }
}

/// The cursor of the stores for `log`.
pub(crate) async fn stored_cursor(entries: &Entries, io_mode: IoMode, log: u64) -> Option<LogCursor> {
    LogCursor::from_bytes(&entries.shared_notice(io_mode, &notice_of(log)).await?)
}

fn notice_of(log: u64) -> String {
    format!("log:{log:016x}")
}

impl<DB: Backend> Feed<'_, DB> {
    /// Finds where this process is to start. If the stores have no cursor, what they hold is dropped now, before the
    /// process fills anything.
    pub(crate) async fn join(&mut self, log: &dyn ChangeLog, follower: &Follower, pass: &mut Pass) -> QueryResult<()> {
        let end = log.read(&mut self.executor, self.database, None).await?;
        match stored_cursor(self.entries, self.io_mode, end.cursor.log).await {
            Some(stored) => _ = follower.0.lock().cursor.get_or_insert((stored, Instant::now())),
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
        let dated =
            follower.0.lock().cursor.clone().filter(|(_, at)| self.shares_stores && at.elapsed() >= CALLER_POSTS_EVERY);
        if let Some((own, _)) = dated
            && let Some(stored) = stored_cursor(self.entries, self.io_mode, own.log).await
        {
            follower.0.lock().skip_to(stored, Instant::now());
        }
        let from = follower.cursor();
        let mut page = self.read_and_trim(log, from.as_ref(), pass).await?;
        let mut has_skipped = pass.owed_since.is_some_and(|since| follower.0.lock().skipped_at > Some(since));
        // Another process may have kept up. An earlier cursor is no help: the log may have been put back to it.
        if !page.is_complete
            && let Some(stored) = stored_cursor(self.entries, self.io_mode, page.cursor.log).await
            && from.as_ref().is_none_or(|own| own.log != stored.log || stored.is_ahead_of(own))
        {
            page = log.read(&mut self.executor, self.database, Some(&stored)).await?;
            has_skipped = true;
        }
        pass.also.extend(has_skipped.then_some(Invalidation::Kept));
        let is_confirmed = self.apply_page(&page, from.is_some(), pass).await?;
        pass.is_whole = true;
        pass.expired = page.changes.len();
        pass.lag_milliseconds = page.changes.iter().map(|change| change.age_milliseconds).max().unwrap_or(0);
        // A test's changes will be rolled back, and their numbers may be used again.
        if pass.transaction != TransactionContext::InTest || from.is_none() {
            self.advance(follower, page, began, is_confirmed, pass).await;
        }
        Ok(())
    }

    async fn read_and_trim(
        &mut self,
        log: &dyn ChangeLog,
        from: Option<&LogCursor>,
        pass: &Pass,
    ) -> QueryResult<LogPage> {
        let page = log.read(&mut self.executor, self.database, from).await?;
        let may_trim =
            pass.transaction == TransactionContext::Outside && (pass.upkeep != Upkeep::None || !page.is_complete);
        let Some(trim) = log.trim().filter(|_| page.is_trim_due && may_trim) else { return Ok(page) };
        if let Err(error) = self.executor.script(trim).await {
            tracing::warn!(cause = cause(&error), "the change log could not be trimmed");
        }
        // The trim has started the triggers again, if they had stopped for want of readers.
        if page.is_complete { Ok(page) } else { log.read(&mut self.executor, self.database, from).await }
    }

    /// Returns whether the stores have confirmed every expiry.
    async fn apply_page(&mut self, page: &LogPage, had_cursor: bool, pass: &mut Pass) -> QueryResult<bool> {
        let ids: BTreeSet<&str> = page.changes.iter().map(|change| change.plan.as_str()).collect();
        self.learn_plans(&ids).await?;
        let plans: Option<Vec<_>> = ids.into_iter().map(|id| Some((id, stored_plan::known(id)?))).collect();
        let Some(plans) = plans.filter(|_| page.is_complete) else {
            if had_cursor {
                tracing::warn!(
                    "changes are missing from the log or cannot be read, so all of the database's entries expire"
                );
            }
            return Ok(self.expire_everywhere(vec![Invalidation::Namespace], &page.namespaces, &mut pass.also).await);
        };
        let mut changes = Changes::default();
        for (id, plan) in plans {
            for change in page.changes.iter().filter(|change| change.plan == id) {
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
            let mut position = follower.0.lock();
            let Position { cursor, posted, unconfirmed, .. } = &mut *position;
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
            let pause = match pass.upkeep {
                _ if !page.is_complete => Duration::ZERO,
                Upkeep::None => Duration::MAX,
                Upkeep::AsCaller => CALLER_POSTS_EVERY,
                Upkeep::AsRelay => RELAY_POSTS_EVERY,
            };
            let is_due = posted.as_ref().is_none_or(|(last, at)| *last != page.cursor && at.elapsed() >= pause);
            (is_settled && is_due && pause != Duration::MAX).then(|| posted.insert((page.cursor, began)).0.clone())
        };
        if let Some(cursor) = to_post {
            self.entries.post_shared_notice(self.io_mode, &notice_of(cursor.log), cursor.to_bytes().into()).await;
        }
    }
}

/// Gives each row of a change its old and its new image. A statement's rows come in the same order on both sides, and
/// nothing depends on that: an entry is the same if equal images have left it and entered it.
fn unpack(change: &LoggedChange, mut each: impl FnMut(Option<&str>, Option<&str>)) {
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
