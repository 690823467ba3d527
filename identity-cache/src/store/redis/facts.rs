//! Asking Redis about its version and its configuration.

use std::sync::Arc;
use std::time::Instant;

use redis::cmd;

use super::resp::query;
use crate::io_mode::IoMode;
use crate::store::command::{RedisFacts, ServerFacts};
use crate::store::net::Pool;

pub(super) async fn ask(primaries: &[Arc<Pool>]) -> ServerFacts {
    let mut version = None;
    let mut facts = RedisFacts { tells_its_run: true, ..RedisFacts::default() };
    for pool in primaries {
        let Ok(mut connection) = pool.dial(IoMode::Blocking).await else { continue };
        connection.deadline = Instant::now() + pool.timeout;
        let info: String = query(&mut connection, "INFO", &cmd("INFO")).await.unwrap_or_default();
        let field = |name: &str| info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        // Managed services often forbid this one.
        let snapshots: Vec<String> =
            query(&mut connection, "CONFIG", cmd("CONFIG").arg("GET").arg("save")).await.unwrap_or_default();
        version = field("valkey_version").or(field("redis_version")).map(String::from).or(version);
        facts.tells_its_run &= field("run_id").is_some();
        facts.is_persistent |=
            field("aof_enabled") == Some("1") || snapshots.get(1).is_some_and(|when| !when.is_empty());
        facts.never_evicts |= field("maxmemory_policy") == Some("noeviction") || field("maxmemory") == Some("0");
    }
    ServerFacts { version, redis: Some(facts) }
}
