//! The commands that run until they are stopped: `tail` and `relay`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use identity_cache::admin::{Change, ChangeKind};
use serde_json::{Map, Value, json};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::arguments::Store;
use crate::database::Database;
use crate::failure::{Failure, Result};
use crate::install::installed_status;
use crate::output::Output;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Whether SIGTERM or SIGINT has come. A second one ends the process at once.
struct StopSignal(Arc<AtomicBool>);

impl StopSignal {
    fn listen() -> Result<Self> {
        let has_come = Arc::new(AtomicBool::new(false));
        for signal in [SIGTERM, SIGINT] {
            signal_hook::flag::register_conditional_shutdown(signal, 128 + signal, has_come.clone())
                .and_then(|_| signal_hook::flag::register(signal, has_come.clone()))
                .map_err(|error| {
                    Failure::new(format!("signals cannot be caught: {error}"), "run this outside a sandbox")
                })?;
        }
        Ok(Self(has_come))
    }

    /// Sleeps for one interval, and says whether to go on.
    fn pause(&self) -> bool {
        std::thread::sleep(POLL_INTERVAL);
        !self.0.load(Ordering::SeqCst)
    }
}

pub fn tail(database: &mut Database, names: &[String], output: Output) -> Result {
    let stop = StopSignal::listen()?;
    let captured = installed_status(database)?.tables;
    let mut wanted = Vec::new();
    for name in names {
        let unknown = || Failure::new(format!("`{name}` is not captured"), "spell it as `identity-cache status` does");
        wanted.push(&captured.iter().find(|table| table.is_called(name)).ok_or_else(unknown)?.name);
    }
    let mut tail = database.admin().tail()?;
    eprintln!("Following the change log.");
    while stop.pause() {
        for change in tail.poll()? {
            if wanted.is_empty() || change.kind == ChangeKind::Gap || wanted.contains(&&change.table) {
                show_change(&change, output)?;
            }
        }
    }
    Ok(())
}

fn show_change(change: &Change, output: Output) -> Result {
    let Change { table, kind, old, new, .. } = change;
    let keys = if new.is_empty() { old } else { new };
    let key = |(place, (column, value)): (usize, &(String, String))| match old.get(place) {
        Some((_, before)) if before != value => format!("{column} = {before} -> {value}"),
        _ => format!("{column} = {value}"),
    };
    let details = match kind {
        ChangeKind::Table => "any row".into(),
        ChangeKind::Gap => "changes are missing here".into(),
        _ => Vec::from_iter(keys.iter().enumerate().map(key)).join(", "),
    };
    let object = |keys: &[(String, String)]| -> Map<_, _> {
        keys.iter().map(|(column, value)| (column.clone(), Value::from(value.as_str()))).collect()
    };
    let (now, kind) = (jiff::Timestamp::now(), format!("{kind:?}").to_lowercase());
    let json = json!({ "seen": now.to_string(), "table": table, "kind": kind, "old": object(old), "new": object(new) });
    output.show(json, &format!("{}  {kind:<6}  {table}  {details}", now.strftime("%H:%M:%S")))
}

pub fn relay(database: &mut Database, store: &Store, output: Output) -> Result {
    let stop = StopSignal::listen()?;
    let cache = store.cache()?;
    let relay = output.while_waiting("starting", || database.start_relay(&cache))?;
    output.show(json!({ "relay": "running" }), "The relay is running.")?;
    while stop.pause() {}
    relay.stop();
    output.show(json!({ "relay": "stopped" }), "The relay has stopped.")
}
