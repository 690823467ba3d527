//! Getting hits before the database has been reached.
//!
//! An entry is valid only for sessions with the settings that loaded it, and a process that cannot connect does not
//! know its own settings. So connected pools post their scope in the store. If two pools of one namespace post
//! different scopes, the notice records a dispute instead, and a process that starts without its database gets no hits.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::{CacheUse, Profile, SourceState};
use crate::entry::{Entries, LONGEST_TTL, Scope};
use crate::io_mode::IoMode;

const NOTICE: &str = "scope";
const DISPUTED: &[u8] = b"several";
/// A deploy that changes the settings causes a dispute, which must not last for good.
const DISPUTE_TTL: Duration = Duration::from_secs(3600);

/// Leaves the scope of `source` for processes that start while the database is down.
pub(crate) async fn post_scope(entries: &Entries, source: &SourceState, io_mode: IoMode) {
    let Some(home) = source.home.get() else { return };
    let Ok(Profile { cache_use: CacheUse::Fill, scope, .. }) = Profile::of(home, home) else { return };
    // Another role may lack the right to read what this one has cached.
    let ours = [scope.bits(), xxh3_64(home.role.as_bytes())].map(u64::to_be_bytes).concat();
    match entries.notice(io_mode, NOTICE).await {
        None => entries.post_notice(io_mode, NOTICE, ours.into(), LONGEST_TTL).await,
        Some(posted) if posted == ours || posted == DISPUTED => {}
        Some(_) => entries.post_notice(io_mode, NOTICE, DISPUTED.into(), DISPUTE_TTL).await,
    }
}

/// The scope that this namespace's pools agree on.
pub(crate) async fn posted_scope(entries: &Entries, io_mode: IoMode) -> Option<Scope> {
    let posted: [u8; 16] = entries.notice(io_mode, NOTICE).await?[..].try_into().ok()?;
    Some(Scope::from_bits(u64::from_be_bytes(*posted.first_chunk()?)))
}
