//! Reading an outbox, a page at a time.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use diesel::QueryResult;

use crate::capture::Changes;
use crate::capture::feed::apply::decode;
use crate::capture::feed::{Feed, GRACE, Pass, TransactionContext};
use crate::capture::installation::stored_plan;
use crate::database::Backend;
use crate::dialect::{Bookmark, OutboxRow, OutboxRowId, PAGE, Page};
use crate::entry::Invalidation;

/// Once a pass has read a full page, a table with this many outbox rows in that pass has a backlog. The table is
/// expired whole and its other rows are skipped, so that it cannot delay the expiry of writes to other tables.
const BACKLOG: usize = PAGE / 4;

/// Where outbox ids can restart, new rows may get ids below a writer's bookmark and be missed. The bookmark is
/// therefore forgotten after this long.
const BOOKMARK_LIFETIME: Duration = Duration::from_secs(5);

/// Whose outbox rows a pass reads, and where it resumes.
pub(crate) enum Cursor<'a> {
    /// Only the rows that the reading connection has written.
    Own(&'a mut Bookmark),
    Everyones(&'a mut Progress),
}

/// What a reader of everyone's rows carries from one pass to the next.
#[derive(Default)]
pub(crate) struct Progress {
    /// For each writer, the id of the last row whose expiry has been queued while a store is down. Those rows stay in
    /// the outbox, and sending them again would make each pass slower than the last.
    queued: HashMap<i64, i64>,
    /// Where ids are in commit order, every row up to here is confirmed.
    done_up_to: OutboxRowId,
}

/// How the expiry of some rows went.
struct Applied {
    /// The rows whose plan this release can follow.
    understood: Vec<OutboxRowId>,
    /// The stores confirmed every expiry. Otherwise the rest are queued.
    is_confirmed: bool,
}

impl Pass {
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
    /// Continues `pass` to the end of the outbox, or for at most `most_pages` pages.
    ///
    /// It keeps reading while a store is down, and queues the keys for that store. Their rows stay in the outbox.
    pub(crate) async fn run(&mut self, mut cursor: Cursor<'_>, pass: &mut Pass, most_pages: usize) -> QueryResult<()> {
        if self.leaves_outbox {
            pass.is_complete = true;
            return Ok(());
        }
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
            if pass.is_complete {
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
            pass.also.push(Invalidation::LocalTiers);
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
        pass.is_complete = is_last;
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

    /// Expires `rows` of `page`, and the page's moves, in every namespace. A row whose plan is in `backlogs` expires
    /// its whole table. The invalidations in `also` go to this cache's namespace only.
    async fn apply(
        &mut self,
        page: &Page,
        rows: &[&OutboxRow],
        backlogs: &[String],
        also: &mut Vec<Invalidation>,
    ) -> Applied {
        let moves = self.confirmed.unconfirmed(&page.moves);
        let plan_ids: BTreeSet<&str> = rows.iter().chain(&moves).map(|row| row.plan.as_str()).collect();
        let plans: Vec<_> = plan_ids.into_iter().filter_map(|id| Some((id, stored_plan::known(id)?))).collect();
        let mut changes = Changes::default();
        let mut add = |row: &OutboxRow| {
            let (_, plan) = plans.iter().find(|(id, _)| *id == row.plan)?;
            match backlogs.contains(&row.plan) {
                true => changes.table(plan),
                false => decode(plan, row.old.as_deref(), row.new.as_deref(), &mut changes),
            }
            Some(row.position)
        };
        let understood = rows.iter().filter_map(|row| add(row)).collect();
        // Moves are expired here too, and left for their own writers to delete.
        moves.iter().for_each(|row| _ = add(row));
        if page.moves.len() == PAGE {
            // The list of moves is full, so there may be more that were not read.
            plans.iter().for_each(|(_, plan)| changes.table(plan));
        }
        Applied { understood, is_confirmed: self.expire_changes(&changes, &page.namespaces, also).await }
    }

    /// Whether another process may have deleted the rows of a commit that began at `since`, before our local tiers saw
    /// them. Its relay can do so after `GRACE`, and on a single-writer database any of its writers can do so at once.
    fn may_have_missed_rows(&self, since: Instant) -> bool {
        self.shares_stores && (DB::DIALECT.has_one_writer() || since.elapsed() >= GRACE)
    }
}
