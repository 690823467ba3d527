//! Finding out which entries of a keyspace a store holds.

use std::collections::HashSet;

use super::envelope::{Content, Envelope, Opened};
use super::{Entries, Keyspace, Scope};
use crate::error::Result;
use crate::io_mode::IoMode;
use crate::key::{Values, is_sound, parse};
use crate::store::{Command, Response};

const AT_ONCE: usize = 200;

impl Entries {
    /// The lookups behind up to `limit` of the keys that this build can read.
    pub(crate) async fn stored(
        &self,
        io_mode: IoMode,
        keyspace: &Keyspace,
        scope: Scope,
        limit: usize,
    ) -> Result<Vec<Values>> {
        let router = &self.shared.router;
        let store = router.store_of(&keyspace.name.table);
        let texts = router.scan(io_mode, store, self.namespace.prefix(&keyspace.stem), limit).await?;
        let mut lookups = HashSet::new();
        for texts in texts.chunks(AT_ONCE) {
            let get = |text: &String| {
                let main = text.split('#').next().unwrap_or_default();
                Command::get(router.locate(store, main).beside(text.as_str().into()))
            };
            // Anyone can put a key into a shared server. Skip malformed keys, which could inject a command into the
            // protocol.
            let commands: Vec<_> = texts.iter().filter(|text| is_sound(text)).map(get).collect();
            for response in router.exchange(io_mode, &commands).await {
                if let Response::Found(item) = response
                    && let Opened::Known(envelope) = Envelope::open(&item.value)
                    && matches!(envelope.content, Content::Value { .. })
                    && scope.accepts(keyspace, envelope.schema_hash)
                {
                    lookups.extend(std::str::from_utf8(envelope.spelling).ok().and_then(parse));
                }
            }
        }
        Ok(lookups.into_iter().collect())
    }
}
