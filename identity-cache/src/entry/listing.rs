//! Finding out which entries of a family a store holds.

use std::collections::HashSet;

use super::envelope::{Content, Envelope, Opened};
use super::{Entries, Family, Scope};
use crate::error::Result;
use crate::front::Front;
use crate::key::{Values, is_sound, parse};
use crate::store::{Command, Reply};

const AT_ONCE: usize = 200;

impl Entries {
    /// The lookups behind up to `limit` of the keys that this build can read.
    pub(crate) async fn stored(
        &self,
        front: Front,
        family: &Family,
        scope: Scope,
        limit: usize,
    ) -> Result<Vec<Values>> {
        let fleet = &self.shared.fleet;
        let store = fleet.store_of(&family.name.table);
        let texts = fleet.scan(front, store, self.namespace.prefix(&family.stem), limit).await?;
        let mut lookups = HashSet::new();
        for texts in texts.chunks(AT_ONCE) {
            let get = |text: &String| {
                let main = text.split('#').next().unwrap_or_default();
                Command::get(fleet.locate(store, main).beside(text.as_str().into()))
            };
            // Anyone can put a key into a shared server, and it must not become a command.
            let commands: Vec<_> = texts.iter().filter(|text| is_sound(text)).map(get).collect();
            for reply in fleet.exchange(front, &commands).await {
                if let Reply::Found(item) = reply
                    && let Opened::Known(envelope) = Envelope::open(&item.value)
                    && matches!(envelope.content, Content::Value { .. })
                    && scope.accepts(family, envelope.shape)
                {
                    lookups.extend(std::str::from_utf8(envelope.spelling).ok().and_then(parse));
                }
            }
        }
        Ok(lookups.into_iter().collect())
    }
}
