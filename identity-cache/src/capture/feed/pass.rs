//! A pass through the outbox, a page at a time.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use diesel::QueryResult;

use super::{Feed, GRACE, Upkeep};
use crate::capture::outbox::stored_plan;
use crate::database::Backend;
use crate::dialect::{Bookmark, OutboxRow, PAGE, Page, Position};
use crate::entry::Invalidation;

/// Once a pass has met a full page, a table with this many rows in it has a backlog. The table is expired whole
/// and its other rows are passed over, so that it cannot delay the writes to other tables.
const BACKLOG: usize = PAGE / 4;

/// Where ids can restart, a bookmark hides new rows from their writer for this long at most.
const BOOKMARK_LIFETIME: Duration = Duration::from_secs(5);

/// The transaction from which the outbox is read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum TransactionContext {
    #[default]
    Outside,
    /// A transaction that has just begun, and that will be begun again. Nothing can be deleted in it.
    JustBegun,
    /// A test's transaction. Its rows will be rolled back, and their ids may be used again.
    InTest,
}

/// Whose rows a pass reads, and where it takes them up.
pub(crate) enum Cursor<'a> {
    /// Those of the connection that reads.
    Own(&'a mut Bookmark),
    Everyones(&'a mut Progress),
}

/// What a reader of everyone's rows carries from one pass to the next.
#[derive(Default)]
pub(crate) struct Progress {
    /// The last row of each writer that has been queued while a store is down. Those rows stay in the
    /// outbox, and sending them again would make each pass slower than the last.
    queued: HashMap<i64, i64>,
    /// Where ids are in commit order, every row up to here is confirmed.
    done_up_to: Position,
}

/// One pass through the outbox, as far as it has got.
#[derive(Default)]
pub(crate) struct Pass {
    /// When the earliest began of this process's commits that the pass is to cover.
    pub(crate) owed_since: Option<Instant>,
    pub(super) transaction: TransactionContext,
    pub(crate) upkeep: Upkeep,
    /// The log is another tenant's, so what is missing from it says nothing about this namespace.
    pub(crate) is_foreign: bool,
    /// Goes to the stores with the first page, and is left here if that cannot be read.
    pub(crate) also: Vec<Invalidation>,
    after: Option<Position>,
    /// How many rows of each plan have been expired or queued.
    rows_by_plan: BTreeMap<String, usize>,
    /// The plans whose tables have been expired whole.
    backlogs: Vec<String>,
    /// Every write that was committed before the pass began has been expired, or queued for a store that is down.
    pub(crate) is_whole: bool,
    pub(crate) expired: usize,
    /// Rows that this release cannot read, or whose expiry the store did not confirm.
    pub(crate) left: usize,
    /// The age of the oldest row that was still to be expired.
    pub(crate) lag_milliseconds: u64,
}

impl Pass {
    pub(crate) fn new(owed_since: Option<Instant>, transaction: TransactionContext) -> Self {
        Self { owed_since, transaction, ..Self::default() }
    }

    /// Whether it has passed over rows, which later passes will delete.
    pub(crate) fn met_backlog(&self) -> bool {
        !self.backlogs.is_empty()
    }

    fn find_backlogs(&mut self, rows: &[&OutboxRow]) {
        for run in rows.chunk_by(|one, next| one.plan == next.plan) {
            let plan = &run[0].plan;
            let count = self.rows_by_plan.entry(plan.clone()).or_default();
            *count += run.len();
            if *count >= BACKLOG && !self.backlogs.contains(plan) && stored_plan::known(plan).is_some() {
                self.backlogs.push(plan.clone());
            }
        }
    }
}

impl<DB: Backend> Feed<'_, DB> {
    /// Goes on with `pass` to the end of the outbox, or for `most_pages`.
    ///
    /// It goes on while a store is down, to queue the keys. Their rows stay in the outbox.
    pub(crate) async fn run(&mut self, mut cursor: Cursor<'_>, pass: &mut Pass, most_pages: usize) -> QueryResult<()> {
        // While a store is down, reading from the beginning would queue the same keys again.
        if pass.after.is_none() && !self.entries.shared.router.any_down() {
            match &mut cursor {
                Cursor::Own(bookmark) if DB::DIALECT.ids_can_restart() => bookmark.forget_after(BOOKMARK_LIFETIME),
                Cursor::Own(_) => {}
                Cursor::Everyones(progress) => progress.queued.clear(),
            }
        }
        for _ in 0..most_pages {
            let page = match &cursor {
                Cursor::Own(bookmark) => DB::DIALECT.read_own(&mut self.executor, bookmark, self.state).await?,
                Cursor::Everyones(progress) => {
                    let after = pass.after.unwrap_or(progress.done_up_to);
                    DB::DIALECT.read_all(&mut self.executor, after, &pass.backlogs).await?
                }
            };
            self.take_page(&page, &mut cursor, pass).await?;
            if pass.is_whole {
                break;
            }
            if matches!(cursor, Cursor::Own(_)) && pass.transaction == TransactionContext::Outside {
                self.delete_as_writer().await;
            }
        }
        Ok(())
    }

    async fn take_page(&mut self, page: &Page, cursor: &mut Cursor<'_>, pass: &mut Pass) -> QueryResult<()> {
        let seen_at = Instant::now();
        let is_last = page.rows.len() < PAGE;
        let has_gaps = pass.met_backlog();
        if is_last && pass.owed_since.is_some_and(|since| self.may_have_missed_rows(since)) {
            pass.also.push(Invalidation::Kept);
        }
        let mut rows = self.confirmed.unconfirmed(&page.rows);
        let unconfirmed = rows.len();
        pass.lag_milliseconds = rows.iter().map(|row| row.age_milliseconds).fold(pass.lag_milliseconds, u64::max);
        self.learn_plans(&page.rows.iter().chain(&page.moves).map(|row| row.plan.as_str()).collect()).await?;
        if !is_last {
            pass.find_backlogs(&rows);
        }
        if let Cursor::Everyones(Progress { queued, .. }) = cursor {
            let is_queued = |row: &OutboxRow| queued.get(&row.position.writer).is_some_and(|id| row.position.id <= *id);
            rows.retain(|row| !is_queued(row) || pass.backlogs.contains(&row.plan));
        }

        let applied = self.apply(page, &rows, &pass.backlogs, &mut pass.also).await;
        let expired = if applied.is_confirmed { applied.understood.len() } else { 0 };
        pass.expired += expired;
        pass.left += unconfirmed - expired;
        pass.after = page.rows.last().map(|row| row.position);
        pass.is_whole = is_last;
        match cursor {
            Cursor::Own(bookmark) => {
                bookmark.advance(&page.rows);
                if expired > 0 && pass.transaction != TransactionContext::InTest {
                    self.confirmed.add(applied.understood, seen_at);
                    self.confirmed.alarms.ring();
                }
            }
            Cursor::Everyones(progress) if applied.is_confirmed => {
                self.confirmed.add(applied.understood, seen_at + GRACE);
                if let Some(last) = pass.after.filter(|_| DB::DIALECT.has_one_writer() && pass.left == 0 && !has_gaps) {
                    progress.done_up_to = last;
                }
            }
            Cursor::Everyones(progress) => {
                progress.queued.extend(applied.understood.iter().map(|row| (row.writer, row.id)));
            }
        }
        Ok(())
    }

    /// Whether another process may have deleted rows of a commit that began at `since`, unseen by our local tiers:
    /// its relay after the grace, and where there is one writer at a time, any of its writers at once.
    fn may_have_missed_rows(&self, since: Instant) -> bool {
        self.shares_stores && (DB::DIALECT.has_one_writer() || since.elapsed() >= GRACE)
    }
}
