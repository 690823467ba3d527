//! Finding the settings in which a session differs from a usual one.
//!
//! Any setting is assumed to affect query results unless it is listed as harmless, so the server is asked for its full
//! list of settings. That is slow, and is done once for each server version. The list is turned into a *test*: an SQL
//! expression that names the settings with unusual values, and is part of the query for a session's settings.

use diesel::QueryResult;
use parking_lot::Mutex;

use super::Executor;
use crate::io_mode::BoxFuture;

/// The reason for not caching a session whose settings could not be tested.
pub(super) const UNLISTED: &str = "the server's settings cannot be listed";

/// Stands for a test until the server's settings are known.
const NO_TEST: &str = "NULL";

/// Reads a server's settings, and returns an SQL expression for a text that names the unusual ones.
type WriteTest = for<'a> fn(&'a mut dyn Executor) -> BoxFuture<'a, Option<String>>;

/// The tests for one kind of database.
pub(super) struct SettingTests {
    write: WriteTest,
    /// The query stays prepared.
    is_prepared: bool,
    /// Each server version with its test. The most recently used comes last, and is tried first for the next session.
    by_version: Mutex<Vec<(String, String)>>,
}

impl SettingTests {
    pub(super) const fn new(write: WriteTest, is_prepared: bool) -> Self {
        Self { write, is_prepared, by_version: Mutex::new(Vec::new()) }
    }

    /// Runs the query that `query_with` builds around a test. Its first column must be the server's version. Returns
    /// the row, and whether the test could be included.
    pub(super) async fn read<const N: usize>(
        &self,
        db: &mut dyn Executor,
        query_with: impl Fn(&str) -> String,
    ) -> QueryResult<([String; N], bool)> {
        let guess = self.by_version.lock().last().cloned();
        let mut has_failed = false;
        if let Some((version, test)) = guess {
            match self.row::<N>(db, &query_with(&test)).await {
                Ok(row) if row[0] == version => return Ok((row, true)),
                Ok(_) => {}
                // The test may name a setting that this server lacks.
                Err(_) => has_failed = true,
            }
        }
        let untested = self.row::<N>(db, &query_with(NO_TEST)).await?;
        let version = untested[0].clone();
        let known = self.by_version.lock().extract_if(.., |(known, _)| *known == version).next();
        let test = match known.filter(|_| !has_failed) {
            Some((_, test)) => test,
            None => match (self.write)(db).await {
                Some(test) => test,
                None => return Ok((untested, false)),
            },
        };
        let Ok(row) = self.row(db, &query_with(&test)).await else { return Ok((untested, false)) };
        self.by_version.lock().push((version, test));
        Ok((row, true))
    }

    async fn row<const N: usize>(&self, db: &mut dyn Executor, sql: &str) -> QueryResult<[String; N]> {
        if self.is_prepared { db.prepared_text_row(sql).await } else { db.text_row(sql).await }
    }
}

/// Whether `name` matches one of `patterns`, which have blanks between them. A pattern may start or end with `*`.
pub(super) fn is_listed(patterns: &str, name: &str) -> bool {
    patterns.split_whitespace().any(|pattern| match (pattern.strip_prefix('*'), pattern.strip_suffix('*')) {
        (Some(_), Some(_)) => name.contains(pattern.trim_matches('*')),
        (Some(end), None) => name.ends_with(end),
        (None, Some(start)) => name.starts_with(start),
        (None, None) => name == pattern,
    })
}
