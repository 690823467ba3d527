//! What a check has found.

use std::fmt;

/// What [`check`](crate::capture::check) found. It prints as a line for each finding, and one for each cure.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    findings: Vec<Finding>,
}

/// One thing that a check looked at.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// How much it matters.
    pub severity: Severity,
    /// What it is about.
    pub topic: Topic,
    /// What was found. It holds no password and no row content, and its wording may change.
    pub message: String,
    /// What to do about it. `None` if nothing is wrong.
    pub cure: Option<String>,
}

/// How much a [`Finding`] matters, from least to most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Severity {
    /// Nothing is wrong.
    Ok,
    /// Something is not cached, or could go stale after a fault.
    Warning,
    /// The cache cannot be used, or is giving stale answers now.
    Error,
}

/// What a [`Finding`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Topic {
    /// The connection and its settings.
    Session,
    /// Whether a pooler such as PgBouncer stands before the database.
    Pooler,
    /// The rights of the connection's role.
    Rights,
    /// Capture's triggers and tables.
    Triggers,
    /// The models and their tables: row-level security, views, and queries that are not safe to cache.
    Tables,
    /// Logical replication of capture's tables.
    Publication,
    /// Whether rows can be lost with nothing to show it.
    Durability,
    /// How long writes wait for a relay.
    Relay,
    /// A store's version, permissions and persistence.
    Store,
}

impl Report {
    /// Every finding, including those that are not problems.
    #[must_use]
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    /// Whether no finding is an [error](Severity::Error).
    #[must_use]
    pub fn is_ok(&self) -> bool {
        self.findings.iter().all(|finding| finding.severity < Severity::Error)
    }

    pub(super) fn ok(&mut self, topic: Topic, message: impl Into<String>) {
        self.findings.push(Finding { severity: Severity::Ok, topic, message: message.into(), cure: None });
    }

    pub(super) fn warning(&mut self, topic: Topic, message: impl Into<String>, cure: &str) {
        self.problem(Severity::Warning, topic, message, cure);
    }

    pub(super) fn error(&mut self, topic: Topic, message: impl Into<String>, cure: &str) {
        self.problem(Severity::Error, topic, message, cure);
    }

    pub(super) fn problem(&mut self, severity: Severity, topic: Topic, message: impl Into<String>, cure: &str) {
        self.findings.push(Finding { severity, topic, message: message.into(), cure: Some(cure.into()) });
    }

    /// Adds a message that is worded for a log, where the cure follows the first semicolon.
    pub(super) fn logged(&mut self, severity: Severity, topic: Topic, text: &str) {
        let (message, cure) = text.split_once("; ").unwrap_or((text, "see docs/troubleshooting.md"));
        self.problem(severity, topic, message, cure);
    }

    /// Says that all is well with `topic`, unless something has been found about it.
    pub(super) fn ok_otherwise(&mut self, topic: Topic, message: impl Into<String>) {
        if self.findings.iter().all(|finding| finding.topic != topic) {
            self.ok(topic, message);
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.findings.iter().try_for_each(|finding| writeln!(f, "{finding}"))
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let severity = format!("{:?}", self.severity).to_lowercase();
        let topic = format!("{:?}", self.topic).to_lowercase();
        write!(f, "{severity:<8} {topic:<12} {}", self.message)?;
        self.cure.iter().try_for_each(|cure| write!(f, "\n{:<22}cure: {cure}", ""))
    }
}
