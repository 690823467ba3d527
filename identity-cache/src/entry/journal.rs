//! A record of what this process has expired, kept while it publishes that for other processes.

use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};

use super::watch::KeyHash;

/// Past this many keys, a journal says only that anything may have expired.
const MOST_KEYS: usize = 8192;

/// What has been expired in some span of time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Expired {
    Keys(Vec<KeyHash>),
    Anything,
}

/// Records expiries for as long as it lives.
pub(crate) struct Journal(Mutex<Expired>);

impl Journal {
    /// What has been expired since the last call.
    pub(crate) fn take(&self) -> Expired {
        std::mem::replace(&mut self.0.lock(), Expired::Keys(Vec::new()))
    }
}

/// The journals of one cache: one for each database whose changes it publishes.
#[derive(Default)]
pub(crate) struct Journals(RwLock<Vec<Weak<Journal>>>);

impl Journals {
    pub(crate) fn start(&self) -> Arc<Journal> {
        let journal = Arc::new(Journal(Expired::Keys(Vec::new()).into()));
        let mut all = self.0.write();
        all.retain(|known| known.strong_count() > 0);
        all.push(Arc::downgrade(&journal));
        journal
    }

    /// Adds `keys` to every live journal. `None` means that anything may have expired.
    pub(super) fn record(&self, keys: Option<impl ExactSizeIterator<Item = KeyHash> + Clone>) {
        for journal in self.0.read().iter().filter_map(Weak::upgrade) {
            match (&mut *journal.0.lock(), keys.clone()) {
                (Expired::Keys(known), Some(keys)) if known.len() + keys.len() <= MOST_KEYS => known.extend(keys),
                (expired, _) => *expired = Expired::Anything,
            }
        }
    }
}
