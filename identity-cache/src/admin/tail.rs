//! Following the change log, for a person to read.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::Admin;
use crate::capture::feed::unpack;
use crate::capture::installation::stored_plan;
use crate::dialect::{LogCursor, LogPage, LogReader, PLANS};
use crate::error::Result;
use crate::expiry_plan::ExpiryPlan;
use crate::io_mode::block_on;
use crate::key::{Readable, parse};

/// A reader of the change log, from [`Admin::tail`].
#[derive(Debug)]
pub struct Tail<'c> {
    admin: Admin<'c>,
    database: String,
    cursor: Option<LogCursor>,
}

/// One recorded change.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The table's name. Empty for [`ChangeKind::Gap`].
    pub table: String,
    /// What has happened.
    pub kind: ChangeKind,
    /// Each key column with the value that the row had, written for people to read. Empty for an insert.
    pub old: Vec<(String, String)>,
    /// Each key column with the value that the row has now. Empty for a delete.
    pub new: Vec<(String, String)>,
}

/// What a [`Change`] is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// A row has been inserted.
    Insert,
    /// A row has been updated.
    Update,
    /// A row has been deleted.
    Delete,
    /// Any row may have changed, as after a bulk write or a clear.
    Table,
    /// Changes are missing from the log, or cannot be read.
    Gap,
}

impl Change {
    fn gap() -> Self {
        Self { table: String::new(), kind: ChangeKind::Gap, old: Vec::new(), new: Vec::new() }
    }

    fn of(plan: &ExpiryPlan, old: Option<&str>, new: Option<&str>) -> Self {
        let keys = |image: Option<&str>| {
            let values = image.and_then(parse).unwrap_or_default();
            plan.keys().iter().cloned().zip(values.iter().map(|value| Readable(value).to_string())).collect()
        };
        let kind = match (old, new) {
            (None, Some(_)) => ChangeKind::Insert,
            (Some(_), Some(_)) => ChangeKind::Update,
            (Some(_), None) => ChangeKind::Delete,
            (None, None) => ChangeKind::Table,
        };
        Self { table: plan.table.to_string(), kind, old: keys(old), new: keys(new) }
    }
}

impl<'c> Admin<'c> {
    /// Starts at the end of the log. Like any reader, it trims the log when that is due.
    ///
    /// # Errors
    /// [`Error::Capture`](crate::Error::Capture) if the database has no log.
    pub fn tail(mut self) -> Result<Tail<'c>> {
        let database = block_on(self.name_of_log())?;
        let mut tail = Tail { admin: self, database, cursor: None };
        // Read twice: the first read may restart triggers that had stopped recording, and the second then finds a gap
        // that the caller should not see.
        for _ in 0..2 {
            block_on(tail.read())?;
        }
        Ok(tail)
    }
}

impl Tail<'_> {
    /// The changes that have been committed since the last call, oldest first. Identical log records are returned only
    /// once.
    pub fn poll(&mut self) -> Result<Vec<Change>> {
        let mut page = block_on(self.read())?;
        if page.changes.iter().any(|change| stored_plan::known(&change.plan).is_none()) {
            block_on(stored_plan::load(&mut *self.admin.db, PLANS))?;
        }
        page.changes.sort_by_key(|change| Reverse(change.age_milliseconds));
        let mut seen = HashSet::new();
        let mut changes = Vec::from_iter((!page.is_complete).then(Change::gap));
        for change in page.changes.iter().filter(|change| seen.insert((&change.plan, &change.old, &change.new))) {
            match stored_plan::known(&change.plan) {
                Some(plan) => unpack(change, |old, new| changes.push(Change::of(&plan, old, new))),
                None => changes.push(Change::gap()),
            }
        }
        Ok(changes)
    }

    async fn read(&mut self) -> Result<LogPage> {
        let (db, log) = (&mut *self.admin.db, self.admin.dialect.change_log());
        let mut cleanup_sql = Vec::new();
        let reader = LogReader { db, database: &self.database, cleanup_sql: Some(&mut cleanup_sql) };
        let page = log.read(reader, self.cursor.as_ref()).await;
        for statement in cleanup_sql.iter().rev() {
            db.script(statement).await?;
        }
        let page = page?;
        if page.is_trim_due {
            // A read-only role cannot trim, and leaves trimming to the application's relays.
            let _ = log.trim(db, &page.cursor).await;
        }
        self.cursor = Some(page.cursor.clone());
        Ok(page)
    }
}
