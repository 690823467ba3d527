//! The ids that a lookup or a page last found in this process.
//!
//! Their rows are asked for beside the index's entry, on the chance that they are still right. That saves a
//! round trip, and a wrong guess costs only the bytes.

use bytes::Bytes;

use crate::cache::Cache;
use crate::database::Backend;
use crate::local::LocalKey;
use crate::model::{Decoder, Encoder, Id, Load, put_id, take_id};

/// The ids that a lookup gave last time, whose rows are asked for along with the index entry.
#[derive(Default)]
pub(super) struct Hint {
    /// `None` if no hint is kept.
    key: Option<LocalKey>,
    ids: Option<Bytes>,
}

impl Hint {
    pub(super) fn under(key: Option<LocalKey>, cache: &Cache) -> Self {
        Self { ids: key.as_ref().and_then(|key| cache.hints().get(key)), key }
    }

    pub(super) fn ids<DB: Backend, M: Load<DB>>(&self) -> Option<Vec<Id<M>>> {
        Decoder::new(self.ids.as_ref()?).list(take_id::<DB, M>).ok()
    }

    /// Whether the hint held exactly the ids of `found`. If not, it is replaced by those ids, or dropped if there are
    /// none or more than `most`.
    pub(super) fn holds<DB: Backend, M: Load<DB>>(
        &mut self,
        found: &[(Id<M>, u64)],
        most: usize,
        cache: &Cache,
    ) -> bool {
        let mut actual = Vec::new();
        let is_useful = self.key.is_some()
            && (1..=most).contains(&found.len())
            && Encoder::new(&mut actual).list(found, |(id, _), out| put_id::<DB, M>(id, out)).is_ok();
        self.update(is_useful.then_some(actual), cache)
    }

    fn update(&mut self, actual: Option<Vec<u8>>, cache: &Cache) -> bool {
        if actual.as_deref() == self.ids.as_deref() {
            return actual.is_some();
        }
        match (self.key.take(), actual) {
            (Some(key), Some(actual)) => cache.hints().insert(key, actual.into()),
            (Some(key), None) => _ = cache.hints().remove(&key),
            (None, _) => {}
        }
        false
    }
}
