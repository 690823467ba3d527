//! SQLite's sessions.

use diesel::QueryResult;

use super::Sqlite;
use crate::dialect::session::{DIRTY_READS, SHADOWED, is_call, substitute};
use crate::dialect::{Diagnostics, Executor, Question, SessionOverride, Sessions, Settings, TransactionRules};
use crate::io_mode::BoxFuture;
use crate::key::TableName;

/// The queries for the pragmas that change what a query returns, each with its usual answer. `case_sensitive_like`
/// cannot be read, and so is tried.
const USUAL: [(&str, &str); 4] = [
    ("SELECT 'a' LIKE 'A'", "1"),
    ("PRAGMA full_column_names", "0"),
    ("PRAGMA reverse_unordered_selects", "0"),
    ("PRAGMA short_column_names", "1"),
];

impl Sessions for Sqlite {
    fn transaction_rules(&self) -> TransactionRules {
        TransactionRules {
            errors_abort: false,
            scripts_are_transactions: false,
            implicit_commits: false,
            savepoints_begin: true,
            settings_readable_inside: false,
            // SQLite refuses to let a reader write if another has written since it read.
            begin_writing: "BEGIN IMMEDIATE",
            restart: None,
        }
    }

    /// Sets a busy timeout if there is none. Without one, SQLite fails at once when another connection, such as the
    /// relay's, has the file locked.
    fn prepare_for_sharing<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, QueryResult<()>> {
        Box::pin(async {
            if db.text_row("PRAGMA busy_timeout").await? == ["0"] {
                db.script("PRAGMA busy_timeout = 5000").await?;
            }
            Ok(())
        })
    }

    fn in_transaction<'a>(&self, db: &'a mut dyn Executor) -> BoxFuture<'a, bool> {
        Box::pin(async {
            db.script("BEGIN; ROLLBACK").await.is_err_and(|error| !crate::error::is_rollback_by_database(&error))
        })
    }

    /// Pragmas are asked one by one. As functions in a query they would read the file, and so lock it.
    fn settings<'a>(
        &self,
        db: &'a mut dyn Executor,
        tables: &'a [TableName],
        _: &'a [String],
    ) -> BoxFuture<'a, QueryResult<Settings>> {
        Box::pin(async {
            let attached: Vec<[String; 3]> = db.texts("PRAGMA database_list").await?;
            let file_of =
                |schema: &str| attached.iter().find(|[_, name, _]| name == schema).map(|[.., file]| file.clone());
            let mut settings =
                Settings { database: file_of("main").unwrap_or_default(), utc: true, ..Settings::default() };
            if db.text_row("PRAGMA read_uncommitted").await? == ["1"] {
                settings.unfit = Some(DIRTY_READS);
            }
            for (query, usual) in USUAL {
                if db.texts(query).await?.iter().any(|[answer]| answer != usual) {
                    settings.formats += query;
                    settings.refuses_unscoped = true;
                }
            }
            if file_of("temp").is_some() {
                let temporary = db.texts("SELECT name FROM temp.sqlite_master WHERE type IN ('table', 'view')").await?;
                let hides = |[name]: &[String; 1]| {
                    tables.iter().any(|table| table.schema.is_none() && table.name.eq_ignore_ascii_case(name))
                };
                settings.unfit = settings.unfit.or(temporary.iter().any(hides).then_some(SHADOWED));
            }
            Ok(settings)
        })
    }

    fn needs_rechecking(&self) -> bool {
        false
    }

    fn session_override(&self, _: &Settings, now: Option<&Settings>) -> Option<SessionOverride> {
        let committed_only = || SessionOverride {
            enter: "PRAGMA read_uncommitted = 0".into(),
            leave: "PRAGMA read_uncommitted = 1".into(),
        };
        (now?.unfit == Some(DIRTY_READS)).then(committed_only)
    }

    fn diagnostics<'a>(&self, db: &'a mut dyn Executor, _: &'a Settings) -> BoxFuture<'a, QueryResult<Diagnostics>> {
        Box::pin(async {
            let [changed] = db.prepared_text_row("SELECT changes()").await?;
            Ok(Diagnostics { changed_rows: changed.parse().ok(), ..Diagnostics::default() })
        })
    }

    fn answer_from(&self, question: &Question, saved: &Diagnostics) -> Option<String> {
        substitute(&question.sql, self, |tokens| is_call(tokens, "changes").then_some(3).zip(saved.changed_rows))
    }
}
