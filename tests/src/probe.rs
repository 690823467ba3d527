//! Counts a connection's queries, and stages races at them.

use std::sync::{Arc, Mutex};

use diesel::connection::{Instrumentation, InstrumentationEvent};

type Hook = (String, Box<dyn FnOnce() + Send>);

#[derive(Default)]
struct State {
    queries: Vec<String>,
    before: Vec<Hook>,
    after: Vec<Hook>,
}

#[derive(Clone, Default)]
pub struct Probe(Arc<Mutex<State>>);

impl Probe {
    /// The queries since the last call, with names unquoted.
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap().queries)
    }

    /// Runs `step` once, just before the next query that contains `text`.
    pub fn before(&self, text: &str, step: impl FnOnce() + Send + 'static) {
        self.0.lock().unwrap().before.push((text.into(), Box::new(step)));
    }

    /// Runs `step` once, when the next query that contains `text` has been answered.
    pub fn after(&self, text: &str, step: impl FnOnce() + Send + 'static) {
        self.0.lock().unwrap().after.push((text.into(), Box::new(step)));
    }

    pub fn has_staged_steps(&self) -> bool {
        let state = self.0.lock().unwrap();
        !state.before.is_empty() || !state.after.is_empty()
    }
}

impl Instrumentation for Probe {
    fn on_connection_event(&mut self, event: InstrumentationEvent<'_>) {
        let (query, starting) = match event {
            InstrumentationEvent::StartQuery { query, .. } => (query, true),
            InstrumentationEvent::FinishQuery { query, .. } => (query, false),
            _ => return,
        };
        let sql = query.to_string().replace(['"', '`'], "");
        // A pool's check of a connection, and Diesel's lookup of a custom type.
        if matches!(sql.split(" --").next(), Some("SELECT 1" | "SELECT ?" | "SELECT $1"))
            || sql.contains("pg_type.typarray")
        {
            return;
        }
        let mut state = self.0.lock().unwrap();
        let hooks = if starting { &mut state.before } else { &mut state.after };
        let due = hooks.iter().position(|(text, _)| sql.contains(text)).map(|at| hooks.remove(at));
        state.queries.extend(starting.then_some(sql));
        drop(state);
        if let Some((_, step)) = due {
            step();
        }
    }
}

/// Whether it is one of the queries by which a session is understood, which read no table.
pub fn concerns_session(sql: &str) -> bool {
    ["PRAGMA ", "SELECT now()", "SELECT changes()", "SELECT 'a' LIKE", "SHOW GLOBAL"]
        .iter()
        .any(|start| sql.starts_with(start))
        || ["@@", "current_setting(", "FROM pg_settings", "identity_cache_memory"].iter().any(|part| sql.contains(part))
}
