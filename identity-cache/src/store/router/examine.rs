//! Trying each server out, for a check of the deployment. A failure here does not mark the server down.

use std::time::Duration;

use super::StoreRouter;
use crate::io_mode::IoMode;
use crate::store::command::{Command, Fault, Key, Response, ServerFacts, StoreClient, When};

const PROBE_TTL: Duration = Duration::from_secs(60);

/// What one server turned out to be.
pub(crate) struct Examination {
    pub(crate) server: String,
    pub(crate) trouble: Option<Trouble>,
    pub(crate) facts: ServerFacts,
}

/// Why a server cannot serve as a store.
pub(crate) enum Trouble {
    Failed(Fault),
    NoCompareAndSwap,
}

impl StoreRouter {
    /// `text` is a key that nothing else uses.
    pub(crate) async fn examine(&self, io_mode: IoMode, text: &str) -> Vec<Examination> {
        let mut examinations = Vec::new();
        for store in self.stores() {
            let client = &self.stores[store.0].client;
            for (nth, server) in client.servers().into_iter().enumerate() {
                let shard = (0..client.shards()).find(|shard| client.server_of(*shard) == nth).unwrap_or(0);
                let trouble = try_commands(&**client, io_mode, Key { text: text.into(), store, shard }).await.err();
                let asked = client.clone();
                let facts = match trouble {
                    None => io_mode.unblock(move || asked.facts(nth)).await.unwrap_or_default(),
                    Some(_) => ServerFacts::default(),
                };
                examinations.push(Examination { server, trouble, facts });
            }
        }
        examinations
    }
}

/// Sends each kind of command that fetches and expiries send.
async fn try_commands(client: &dyn StoreClient, io_mode: IoMode, key: Key) -> Result<(), Trouble> {
    let send = async |command| match client.exchange(io_mode, &[command]).await.pop() {
        Some(Response::Failed(Fault::CAS_IS_OFF)) => Err(Trouble::NoCompareAndSwap),
        Some(Response::Failed(fault)) => Err(Trouble::Failed(fault)),
        Some(response) => Ok(response),
        None => Err(Trouble::Failed(Fault::Malformed)),
    };
    let put = |value: &'static str, when| Command::put(key.clone(), value.into(), PROBE_TTL, when);
    send(put("first", When::Absent)).await?;
    let Response::Found(item) = send(Command::get(key.clone())).await? else {
        return Err(Trouble::Failed(Fault::Full));
    };
    let swapped = send(put("second", When::unchanged(&item))).await?;
    let swapped_again = send(put("third", When::unchanged(&item))).await?;
    send(Command::delete(key.clone())).await?;
    match (swapped, swapped_again) {
        (Response::Done, Response::Refused) => Ok(()),
        _ => Err(Trouble::NoCompareAndSwap),
    }
}
