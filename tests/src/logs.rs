//! Collects what the library logs on the calling thread.

use std::fmt::Write;
use std::sync::{Arc, Mutex};

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

struct Collector(Arc<Mutex<Vec<String>>>);

impl Collector {
    fn note(&self, metadata: &Metadata<'_>, fields: impl FnOnce(&mut dyn tracing::field::Visit)) {
        let mut line = format!("{} {}", metadata.level(), if metadata.is_span() { metadata.name() } else { "" });
        fields(&mut |field: &Field, value: &dyn std::fmt::Debug| write!(line, " {field}={value:?}").unwrap());
        self.0.lock().unwrap().push(line);
    }
}

impl Subscriber for Collector {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("identity_cache")
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        self.note(span.metadata(), |visit| span.record(visit));
        Id::from_u64(1)
    }

    fn event(&self, event: &Event<'_>) {
        self.note(event.metadata(), |visit| event.record(visit));
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

/// The spans and events of `work`, a line each, starting with the level.
pub fn during(work: impl FnOnce()) -> Vec<String> {
    // With one subscriber alive, tracing asks only the thread that first reaches a call site.
    static SECOND: std::sync::OnceLock<tracing::Dispatch> = std::sync::OnceLock::new();
    SECOND.get_or_init(|| tracing::Dispatch::new(Collector(Arc::default())));
    let lines = Arc::<Mutex<Vec<String>>>::default();
    tracing::subscriber::with_default(Collector(lines.clone()), work);
    std::mem::take(&mut *lines.lock().unwrap())
}

pub fn warnings(work: impl FnOnce()) -> Vec<String> {
    during(work).into_iter().filter(|line| !line.starts_with("DEBUG")).collect()
}
