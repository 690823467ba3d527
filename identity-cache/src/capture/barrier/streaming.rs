//! Writes that are reported before they have committed.
//!
//! diesel-async reports a statement when its first rows arrive, and a statement that returns many rows has not ended by
//! then. So each pass asks the server what is running, and reads keep waiting for such a write until the server no
//! longer lists it.

use std::time::{Duration, Instant};

use super::reach::Reached;
use crate::dialect::RunningStatement;

/// If the server cannot be asked, a write is taken to run for this long.
const LONGEST_UNSEEN: Duration = Duration::from_secs(10);

/// A write whose rows may still be arriving.
#[derive(Clone)]
pub(crate) struct Streaming {
    /// The start of its SQL, by which the server's list of running statements is searched.
    pub(crate) prefix: String,
    pub(crate) reported: Instant,
}

/// The [`Streaming`] writes with one text, which a barrier has not yet seen to end.
#[derive(Clone)]
pub(super) struct Unfinished {
    /// The most recent of these writes.
    pub(super) write: Streaming,
    pub(super) reached: Reached,
    /// The ids of the running statements that could be these writes, and that the server has listed every time it was
    /// asked. `None` until it has been asked.
    candidates: Option<Vec<String>>,
    /// The server's last list had a statement whose text matches, and not only statements whose text it hides.
    pub(super) is_certain: bool,
}

impl Unfinished {
    pub(super) fn new(write: Streaming, reached: Reached) -> Self {
        Self { write, reached, candidates: None, is_certain: false }
    }

    pub(super) fn is_same_write(&self, other: &Self) -> bool {
        self.write.reported == other.write.reported && self.write.prefix == other.write.prefix
    }

    /// Narrows the candidates to those in `running`, the server's statements at `asked` or just after. Returns whether
    /// this write may still be running.
    pub(super) fn is_among(&mut self, running: Option<&[RunningStatement]>, asked: Instant) -> bool {
        let age = asked.saturating_duration_since(self.write.reported);
        let Some(running) = running else { return age < LONGEST_UNSEEN };
        let could_be_this = |one: &&RunningStatement| {
            self.candidates.as_ref().is_none_or(|earlier| earlier.contains(&one.id))
                && one
                    .shown
                    .as_ref()
                    .is_none_or(|(text, running_for)| text.starts_with(&self.write.prefix) && *running_for >= age)
        };
        let found: Vec<_> = running.iter().filter(could_be_this).collect();
        self.is_certain = found.iter().any(|one| one.shown.is_some());
        !self.candidates.insert(found.into_iter().map(|one| one.id.clone()).collect()).is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hidden_statement_counts_until_it_ends_and_later_ones_do_not() {
        let reported = Instant::now();
        let asked = reported + Duration::from_secs(1);
        let new = || Unfinished::new(Streaming { prefix: "UPDATE a".into(), reported }, Reached::All);
        let hidden = |id: &str| RunningStatement { id: id.into(), shown: None };
        let shown = |text: &str, seconds| RunningStatement {
            id: "1".into(),
            shown: Some((text.into(), Duration::from_secs(seconds))),
        };

        let mut write = new();
        assert!(write.is_among(Some(&[hidden("1")]), asked) && !write.is_certain);
        assert!(write.is_among(Some(&[hidden("1"), hidden("2")]), asked));
        assert!(!write.is_among(Some(&[hidden("2")]), asked));

        assert!(new().is_among(Some(&[shown("UPDATE a SET", 2)]), asked));
        assert!(!new().is_among(Some(&[shown("UPDATE a SET", 0), shown("UPDATE b", 2)]), asked));
        assert!(new().is_among(None, asked) && !new().is_among(None, reported + LONGEST_UNSEEN));
    }
}
