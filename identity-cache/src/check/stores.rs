//! Checking the stores. It writes and deletes one key on each server.

use super::{Report, Topic};
use crate::cache::Cache;
use crate::io_mode::IoMode;
use crate::store::{Examination, Fault, RedisFacts, Trouble};

pub(super) async fn check(cache: &Cache, io_mode: IoMode, report: &mut Report) {
    let entries = cache.entries();
    if cache.has_private_stores() {
        let finding = match cache.tiers().for_all() {
            Some(_) => "there is none, and each process follows the change log by itself",
            None => "it is in this process's memory, which is right only if there is no other process",
        };
        return report.ok(Topic::Store, finding);
    }
    let key = entries.namespace.prefix(&format!("~check:{}", uuid::Uuid::new_v4().simple()));
    for Examination { server, trouble, facts } in entries.shared.router.examine(io_mode, &key).await {
        if let Some(trouble) = trouble {
            let (problem, cure) = describe(trouble);
            report.error(Topic::Store, format!("{server} {problem}"), cure);
            continue;
        }
        let version = facts.version.map(|version| format!(", version {version},")).unwrap_or_default();
        report.ok(Topic::Store, format!("{server}{version} takes reads, fills and expiries"));
        facts.redis.inspect(|facts| check_redis(&server, facts, report));
    }
}

fn describe(trouble: Trouble) -> (String, &'static str) {
    match trouble {
        Trouble::NoCompareAndSwap => ("does not compare and swap".into(), "start memcached without `-C`"),
        Trouble::Failed(Fault::Unauthorized) => {
            ("refuses the password, or its certificate is not trusted".into(), "mend the URL's password or `ca_file`")
        }
        Trouble::Failed(Fault::Full) => ("is full, and stores nothing".into(), "let it evict, or give it more memory"),
        Trouble::Failed(Fault::IS_CLUSTER) => {
            ("is in cluster mode".into(), "write `redis+cluster://` in the URL, or `rediss+cluster://` with TLS")
        }
        Trouble::Failed(Fault::Refused { command, reason }) => {
            (format!("refuses `{command}` ({reason})"), "use a primary, with the ACL that docs/stores.md gives")
        }
        Trouble::Failed(Fault::Malformed) => {
            ("does not answer as such a store does".into(), "check the URL's scheme and port")
        }
        Trouble::Failed(Fault::Unreachable | Fault::Closed | Fault::TimedOut | Fault::Skipped) => {
            ("cannot be reached".into(), "check the URL, the network and the cache's `timeout`")
        }
    }
}

fn check_redis(server: &str, facts: &RedisFacts, report: &mut Report) {
    if !facts.tells_its_run {
        let problem =
            format!("{server} hides `INFO`, so a snapshot or a lagging replica could bring back expired entries");
        report.warning(
            Topic::Store,
            problem,
            "allow `INFO`, or turn persistence off and call `cache.clear()` after a failover",
        );
    } else if facts.is_persistent {
        report.ok(Topic::Store, format!("{server} saves its data, to no use: the cache starts cold after a restart"));
    }
    if facts.never_evicts {
        let problem = format!("{server} never evicts, so it will fill up or grow without bound");
        report.warning(Topic::Store, problem, "set `maxmemory`, and `maxmemory-policy allkeys-lru`");
    }
}
