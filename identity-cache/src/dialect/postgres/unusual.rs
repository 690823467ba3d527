//! The settings of PostgreSQL that may change an answer.

use super::Postgres;
use crate::dialect::unusual::{SettingTests, is_listed};
use crate::dialect::{Executor, Syntax};

/// Settings that cannot change a query's result: they affect only planning, time and memory limits, logging, writes or
/// maintenance.
const HARMLESS: &str = "
    enable_* geqo* jit* *_cost *parallel* *_collapse_limit constraint_exclusion cursor_tuple_fraction effective_*
    plan_cache_mode recursive_worktable_factor synchronize_seqscans io_*
    *_timeout *_mem *_buffers hash_mem_multiplier tcp_* client_connection_check_interval
    application_name client_min_messages debug_* log_* trace_* escape_string_warning exit_on_error stats_fetch_consistency
    *transaction_deferrable *transaction_isolation *transaction_read_only synchronous_commit commit_siblings wal_*
    backend_flush_after check_function_bodies createrole_self_grant default_statistics_target default_table*
    default_toast_compression file_copy_method gin_pending_list_limit icu_validation_level local_preload_libraries
    maintenance_* *password* scram_iterations temp_tablespaces vacuum_*";

/// Settings that the query for a session's settings already reads by name.
const READ_APART: &str = "bytea_output client_encoding DateStyle default_text_search_config extra_float_digits
    IntervalStyle lc_monetary lc_numeric lc_time search_path TimeZone";

pub(super) static TESTS: SettingTests = SettingTests::new(|db| Box::pin(write_test(db)), true);

/// A setting is usual if it has its built-in value. An extension's settings are left out, since they reach an answer
/// only through functions that are not immutable, and no query that calls one is cached.
async fn write_test(db: &mut dyn Executor) -> Option<String> {
    let listing = "SELECT name, CASE name WHEN 'timezone_abbreviations' THEN 'Default' ELSE boot_val END
        FROM pg_settings WHERE context = 'user' AND strpos(name, '.') = 0 ORDER BY name COLLATE \"C\"";
    let mut settings: Vec<[String; 2]> = db.texts(listing).await.ok()?;
    settings.retain(|[name, _]| !is_listed(HARMLESS, name) && !is_listed(READ_APART, name));
    let test = |setting: &[String; 2]| {
        let [name, usual] = setting.each_ref().map(|text| Postgres.literal(text));
        format!("{name} || '=' || nullif(current_setting({name}, true), {usual})")
    };
    Some(format!("array_to_string(ARRAY[{}]::text[], ' ')", Vec::from_iter(settings.iter().map(test)).join(", ")))
}
