//! The variables of MySQL and MariaDB that may change an answer.

use crate::dialect::Executor;
use crate::dialect::unusual::{SettingTests, is_listed};

/// Variables that cannot change a query's result: they affect only planning, time and memory limits, logging, writes,
/// maintenance or the server as a whole.
const HARMLESS: &str = "
    optimizer_* join_* mrr_* range_* histogram_* analyze_* eq_range_index_dive_limit expensive_subquery_limit
    in_predicate_conversion_threshold max_length_for_sort_data max_rowid_filter_size max_seeks_for_key use_stat_tables
    big_tables sql_buffer_result internal_tmp_* temptable_* tmp* max_tmp_* max_heap_table_size secondary_engine_*
    *timeout* *_buffer_size *_buff_size *_block_size *_prealloc_size *cache* *connection_memory* *_time *_mem_* deadlock_*
    net_* tcp_* max_allowed_packet max_join_size sql_big_selects sql_safe_updates
    *log* performance_schema* profiling* session_track_* explain_* show_* print_* note_verbosity sql_notes sql_warnings
    end_markers_in_json lc_messages* max_digest_length max_error_count min_examined_row_limit sql_quote_show_create
    information_schema_stats_expiry terminology_use_previous userstat debug* core_file
    innodb_* aria_* myisam_* rocksdb_* alter_algorithm old_alter_table auto_increment_* column_compression_* *_checks
    concurrent_insert *delay* low_priority_updates flush keep_files_on_create *storage_engine* *encrypt_* default_table_encryption
    explicit_defaults_for_timestamp restrict_fk_* select_into_* sql_generate_* sql_if_exists sql_require_* sync_*
    system_versioning_alter_history system_versioning_insert_history updatable_views_with_limit xa_*
    autocommit completion_type transaction_* tx_* character_set_server character_set_database collation_server
    collation_database
    *slave* *replica* *master* *gtid* rpl_* rbr_* source_* wsrep_* report_* server_* *read_only*
    admin_* *auth* *password* *ssl* *tls* sha256_* *_roles* automatic_sp_privileges *proxy* secure_* require_secure_* persist*
    partial_revokes keyring_* auto_generate_certs local_infile skip_* offline_mode
    *_dir *dir *_file *_files_* *file_system have_* version* *port socket bind_address hostname build_id license protocol_*
    init_* large_* lock* *thread* max_connect* *max_connections max_user_connections max_prepared_stmt_count mysqlx_*
    event_scheduler ft_* ngram_* plugin_* allow_suspicious_udfs character_set_system lower_case_table_names system_time_zone";

/// Variables that the query for a session's settings already reads by name.
const READ_APART: &str = "character_set_client character_set_connection character_set_results div_precision_increment
    lc_time_names sql_auto_is_null sql_select_limit system_versioning_asof time_zone";

const MARIADB_MODE: &str =
    "'STRICT_TRANS_TABLES,ERROR_FOR_DIVISION_BY_ZERO,NO_AUTO_CREATE_USER,NO_ENGINE_SUBSTITUTION'";
const MYSQL_MODE: &str = "'ONLY_FULL_GROUP_BY,STRICT_TRANS_TABLES,NO_ZERO_IN_DATE,NO_ZERO_DATE,\
    ERROR_FOR_DIVISION_BY_ZERO,NO_ENGINE_SUBSTITUTION'";

/// The variables that are known to change query results, each with its built-in default on MariaDB and on MySQL. They
/// are compared with that default, so that a server-wide change is noticed too. Any other variable is compared with its
/// global value.
const BUILT_IN: [(&str, &str, &str); 6] = [
    ("collation_connection", "COLLATION(_utf8mb4'a')", "COLLATION(_utf8mb4'a')"),
    ("default_regex_flags", "''", "''"),
    ("default_week_format", "0", "0"),
    ("group_concat_max_len", "1048576", "1024"),
    ("max_sort_length", "1024", "1024"),
    ("sql_mode", MARIADB_MODE, MYSQL_MODE),
];

pub(super) static TESTS: SettingTests = SettingTests::new(|db| Box::pin(write_test(db)), false);

async fn write_test(db: &mut dyn Executor) -> Option<String> {
    let variables: Vec<[String; 2]> = db.texts("SHOW GLOBAL VARIABLES").await.ok()?;
    // `sql_select_limit` may have cut the list short. `wait_timeout` comes near its end, so the list is used only if
    // that is there.
    variables.iter().find(|[name, _]| name == "wait_timeout")?;
    let is_mariadb = variables.iter().any(|[name, value]| name == "version" && value.contains("MariaDB"));
    let counts = |name: &&String| {
        // A dot marks a variable of a component, which is the server's alone.
        let is_plain = name.bytes().all(|byte| byte == b'_' || byte.is_ascii_alphanumeric());
        is_plain && !is_listed(HARMLESS, name) && !is_listed(READ_APART, name)
    };
    let test = |name: &String| {
        let usual = match BUILT_IN.iter().find(|(known, ..)| known == name) {
            Some((_, on_mariadb, on_mysql)) => if is_mariadb { on_mariadb } else { on_mysql }.to_string(),
            None => format!("@@global.{name}"),
        };
        format!(", IF(@@{name} <=> {usual}, NULL, CONCAT_WS('=', '{name}', @@{name}))")
    };
    let tests: String = variables.iter().map(|[name, _]| name).filter(counts).map(test).collect();
    Some(format!("CONCAT_WS(' ', NULL{tests})"))
}
