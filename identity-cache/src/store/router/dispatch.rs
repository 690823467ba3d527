//! Sending commands to their stores, in pieces that each fit one timeout, and noting which servers fail.

use smallvec::SmallVec;

use super::health::Health;
use super::{Mounted, StoreRouter};
use crate::io_mode::IoMode;
use crate::stats::Count;
use crate::store::command::{Action, Command, Fault, MOST_COMMANDS, Response, StoreId};

/// As [`MOST_COMMANDS`], for the values that are written.
const MOST_BYTES: usize = 4 << 20;

impl StoreRouter {
    /// Sends the commands whose servers are up, and fails the others at once.
    pub(crate) async fn exchange(&self, io_mode: IoMode, commands: &[Command]) -> Vec<Response> {
        self.send(io_mode, commands, Health::is_down).await
    }

    /// Sends one command that no caller waits for. It is not counted, and its failure does not mark the server down.
    pub(crate) async fn send_aside(&self, io_mode: IoMode, command: Command) -> Response {
        let skipped = Response::Failed(Fault::Skipped);
        if self.health(&command.key).is_down() {
            return skipped;
        }
        self.stores[command.key.store.0].client.exchange(io_mode, &[command]).await.pop().unwrap_or(skipped)
    }

    /// Returns a response for each command. Those for a server that `skip` accepts are failed without being sent.
    pub(super) async fn send(&self, io_mode: IoMode, commands: &[Command], skip: fn(&Health) -> bool) -> Vec<Response> {
        let whole = self.stores.len() == 1
            && piece_of(commands) == commands.len()
            && !self.stores[0].servers.iter().any(|server| skip(&server.health));
        if whole {
            return self.send_piece(io_mode, StoreId::DEFAULT, commands).await;
        }
        let mut responses = vec![Response::Failed(Fault::Skipped); commands.len()];
        // A server that times out on one piece is not sent the later pieces, which would each wait as long.
        let mut failed: Vec<&Health> = Vec::new();
        let mut start = 0;
        while start < commands.len() {
            let piece = start..start + piece_of(&commands[start..]);
            start = piece.end;
            for store in self.stores() {
                let usable = |at: &usize| {
                    let key = &commands[*at].key;
                    let health = self.health(&commands[*at].key);
                    key.store == store && !skip(health) && !failed.iter().any(|other| std::ptr::eq(*other, health))
                };
                let places: Vec<usize> = piece.clone().filter(usable).collect();
                let share: Vec<_> = places.iter().map(|at| commands[*at].clone()).collect();
                for (at, response) in places.into_iter().zip(self.send_piece(io_mode, store, &share).await) {
                    if matches!(response, Response::Failed(Fault::TimedOut)) {
                        failed.push(self.health(&commands[at].key));
                        failed.dedup_by(|one, other| std::ptr::eq(*one, *other));
                    }
                    responses[at] = response;
                }
            }
        }
        responses
    }

    async fn send_piece(&self, io_mode: IoMode, store: StoreId, commands: &[Command]) -> Vec<Response> {
        if commands.is_empty() {
            return Vec::new();
        }
        let Mounted { client, servers, .. } = &self.stores[store.0];
        let made_up: SmallVec<[u64; 4]> = servers.iter().map(|server| server.moves_made_up()).collect();
        let mut responses = match io_mode {
            #[cfg(feature = "async")]
            IoMode::Async if let Some(merger) = self.merger_for(commands) => merger.read(commands).await,
            _ => {
                self.meter.count(Count::RoundTrip, "", 1);
                client.exchange(io_mode, commands).await
            }
        };
        responses.resize(commands.len(), Response::Failed(Fault::Unreachable));
        for (server, made_up) in servers.iter().zip(made_up) {
            if server.has_moved_since(made_up) {
                Box::pin(server.void_after_move(io_mode, commands, &mut responses)).await;
            }
            server.note_use();
        }
        let mut any_failed = false;
        for (command, response) in commands.iter().zip(&responses) {
            let Response::Failed(fault) = response else { continue };
            any_failed = true;
            // A full server still serves hits and takes deletes, so it stays in use. A server that fails in any other
            // way may also have refused another process's expiry, and then its entries are stale.
            if !matches!(fault, Fault::Full | Fault::Skipped) {
                self.server(&command.key).fail(*fault);
            }
        }
        self.meter.count(Count::StoreError, "", any_failed.into());
        responses
    }

    /// The merger to send these commands of one store through. A batch goes to one server, so that a server that
    /// hangs delays only its own readers.
    #[cfg(feature = "async")]
    fn merger_for(&self, commands: &[Command]) -> Option<&std::sync::Arc<super::merge::Merger>> {
        let first = &commands.first()?.key;
        let server = self.server_of(first);
        let merger = self.stores[first.store.0].mergers.get(server)?;
        let is_for_server =
            |command: &Command| command.key.shard == first.shard || self.server_of(&command.key) == server;
        (super::merge::is_mergeable(commands) && commands.iter().all(is_for_server)).then_some(merger)
    }
}

/// How many of the first commands make up one piece.
fn piece_of(commands: &[Command]) -> usize {
    let mut bytes = 0;
    let fits = |command: &&Command| {
        let before = bytes;
        if let Action::Put(put) = &command.action {
            bytes += put.value.len();
        }
        before < MOST_BYTES
    };
    commands.iter().take(MOST_COMMANDS).take_while(fits).count()
}
