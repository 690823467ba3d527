//! PostgreSQL's views, routines and unique indexes on functions.

use std::collections::BTreeSet;

use diesel::QueryResult;

use super::Postgres;
use super::catalog::table_id;
use crate::dialect::{Definitions, Executor, Routine, Token, UniqueCall, View, ViewBody, tokens};
use crate::key::TableName;

/// Common table expressions that list every function and operator as `code`, and the built-in names as `built_in`. The
/// catalog marks every aggregate as immutable, so its transition and final functions are checked instead. A user's
/// function counts as immutable only if its default arguments are constants, since those are evaluated in the calling
/// query.
///
/// Correlated subqueries are avoided, since their estimated cost would trigger JIT compilation.
const CODE: &str = "
    WITH functions AS (
      SELECT p.oid, p.xmin, p.pronamespace, p.proname, p.prokind IN ('a', 'w') AS aggregates, p.prolang, p.prosrc, p.proconfig,
        p.provolatile = 'i' AND (p.oid < 16384 OR coalesce(p.proargdefaults::text, '') !~ '[{](?!CONST )')
        AND p.oid NOT IN (SELECT a.aggfnoid FROM pg_aggregate a, unnest(ARRAY[a.aggtransfn, a.aggfinalfn]) part(id)
          JOIN pg_proc step ON step.oid = part.id AND step.provolatile <> 'i') AS is_immutable
      FROM pg_proc p WHERE p.prorettype <> 'trigger'::regtype AND NOT starts_with(p.proname, 'identity_cache_')),
    code AS (
      SELECT f.oid >= 16384 AS is_own, f.pronamespace AS schema, f.proname AS name, f.oid AS function, f.is_immutable,
        f.aggregates, f.prolang, f.oid || ':' || f.xmin AS version, f.prosrc, f.proconfig FROM functions f
      UNION ALL SELECT o.oid >= 16384, o.oprnamespace, o.oprname, f.oid, f.is_immutable, false, f.prolang,
        o.oid || ':' || f.xmin, '', NULL FROM pg_operator o JOIN functions f ON f.oid = o.oprcode),
    built_in AS (
      SELECT name, bool_and(is_immutable) AS is_immutable, bool_or(aggregates) AS aggregates
      FROM code WHERE NOT is_own AND schema = 'pg_catalog'::regnamespace GROUP BY 1)";

/// The query that is appended to [`CODE`]. Its first row has an empty schema, and lists the built-in names. The other
/// rows are the users' routines. Their last column has the source and settings of immutable routines, which are
/// searched for the names of other schemas.
const ROUTINES: &str = "
    SELECT '', string_agg(name, ' ' ORDER BY name) FILTER (WHERE is_immutable), '', '',
      string_agg(name, ' ' ORDER BY name) FILTER (WHERE aggregates) FROM built_in
    UNION ALL SELECT n.nspname::text, c.name::text,
      concat(bool_or(n.nspname = ANY(current_schemas(true)))::int,
        bool_and(c.is_immutable AND coalesce(has_function_privilege(c.function, 'EXECUTE'), false))::int,
        bool_or(b.is_immutable IS FALSE)::int, bool_or(c.aggregates)::int, bool_and(g.lanname IN ('c', 'internal'))::int),
      sum(hashtext(c.version))::text,
      string_agg(concat_ws(' ', c.prosrc, c.proconfig, called.schemas), ' ')
        FILTER (WHERE c.is_immutable AND g.lanname <> 'c')
    FROM code c JOIN pg_namespace n ON n.oid = c.schema JOIN pg_language g ON g.oid = c.prolang
    LEFT JOIN (SELECT d.objid, string_agg(used.pronamespace::regnamespace::text, ' ') AS schemas
      FROM pg_depend d JOIN pg_proc used ON used.oid = d.refobjid
      WHERE d.classid = 'pg_proc'::regclass AND d.refclassid = 'pg_proc'::regclass GROUP BY 1) called ON called.objid = c.function
    LEFT JOIN built_in b ON b.name = c.name WHERE c.is_own GROUP BY 1, 2";

/// The query that is appended to `wanted(ids)`. It lists the materialized views on the search path or in those tables'
/// schemas, the views built on the tables or on the materialized views, and the tables' unique indexes on an
/// expression. Printing a definition locks its tables, so `$may_wait` is evaluated first and can set a lock timeout.
///
/// A view can be selected only while its owner may select what it reads.
const VIEWS: &str = "
    above(id) AS (
      SELECT unnest((SELECT ids FROM wanted))
      UNION SELECT c.oid FROM pg_rewrite r JOIN pg_class c ON c.oid = r.ev_class AND c.relkind = 'm'
      WHERE pg_table_is_visible(c.oid)
        OR c.relnamespace IN (SELECT relnamespace FROM pg_class, wanted WHERE oid = ANY(wanted.ids))
      UNION SELECT r.ev_class FROM above JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = id
      JOIN pg_rewrite r ON d.classid = 'pg_rewrite'::regclass AND r.oid = d.objid AND r.rulename = '_RETURN')
    SELECT n.nspname::text, c.relname::text, pg_table_is_visible(c.oid)::int::text,
      CASE WHEN NOT has_table_privilege(c.oid, 'SELECT') OR NOT has_schema_privilege(n.oid, 'USAGE') THEN 'closed'
           WHEN c.relkind = 'm' THEN 'materialized'
           WHEN EXISTS (SELECT FROM pg_depend d WHERE d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
             AND CASE WHEN d.refclassid = 'pg_class'::regclass THEN NOT has_table_privilege(c.relowner, d.refobjid, 'SELECT') END)
             THEN 'closed'
           ELSE 'view' END,
      CASE WHEN c.relkind = 'v' THEN CASE WHEN $may_wait THEN pg_get_viewdef(c.oid) END ELSE (
        WITH RECURSIVE below(id) AS (
          SELECT c.oid UNION SELECT d.refobjid FROM below JOIN pg_rewrite w ON w.ev_class = below.id
          JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid AND d.refclassid = 'pg_class'::regclass)
        SELECT json_agg(relname ORDER BY relname)::text FROM pg_class WHERE oid = ANY(ARRAY(SELECT id FROM below))) END,
      r.oid || ':' || r.xmin,
      (SELECT json_agg(attname ORDER BY attnum)::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0)
    FROM above JOIN pg_class c ON c.oid = id AND c.relkind IN ('v', 'm') JOIN pg_namespace n ON n.oid = c.relnamespace
    JOIN pg_rewrite r ON r.ev_class = c.oid AND r.rulename = '_RETURN'
    UNION ALL SELECT n.nspname::text, c.relname::text, '', 'index',
      CASE WHEN $may_wait THEN pg_get_expr(i.indexprs, i.indrelid) END, '', ''
    FROM wanted JOIN pg_index i ON i.indrelid = ANY(wanted.ids) JOIN pg_class c ON c.oid = i.indrelid
    JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE i.indisunique AND i.indisvalid AND i.indnkeyatts = 1 AND i.indexprs IS NOT NULL AND i.indpred IS NULL
    ORDER BY 1, 2, 5";

/// A wait that is far shorter than `deadlock_timeout` cannot make a migration the victim of a deadlock.
const BRIEF_WAIT: &str = "set_config('lock_timeout', '50ms', true) IS NOT NULL";

pub(super) async fn read(
    db: &mut dyn Executor,
    tables: &[TableName],
    is_in_transaction: bool,
) -> QueryResult<Definitions> {
    let mut definitions = Definitions::default();
    add_routines(&mut definitions, db.texts(&format!("{CODE}{ROUTINES}")).await?);

    let ids = Vec::from_iter(tables.iter().map(table_id)).join(", ");
    // No lock timeout is set inside the application's transaction: it would stay in force, and hitting it would abort
    // the transaction.
    let views = VIEWS.replace("$may_wait", if is_in_transaction { "true" } else { BRIEF_WAIT });
    let sql = format!("WITH RECURSIVE wanted(ids) AS MATERIALIZED (SELECT ARRAY[{ids}]::oid[]), {views}");
    let rows = match db.texts(&sql).await {
        Ok(rows) => rows,
        Err(error) => {
            db.script("SELECT 1").await.map_err(|_| error)?;
            return Ok(Definitions { is_partial: true, ..definitions });
        }
    };
    for [schema, name, is_visible, kind, sql, version, columns] in rows {
        let name = TableName { schema: Some(schema), name };
        let body = match kind.as_str() {
            "index" => {
                definitions.unique_calls.extend(unique_call(name, &sql));
                continue;
            }
            "view" => ViewBody::Sql(sql),
            "materialized" => ViewBody::Materialized(serde_json::from_str(&sql).unwrap_or_default()),
            _ => ViewBody::Closed,
        };
        let columns = serde_json::from_str(&columns).unwrap_or_default();
        definitions.views.push(View { name, is_visible: is_visible == "1", body, columns, version });
    }
    Ok(definitions)
}

fn add_routines(definitions: &mut Definitions, mut rows: Vec<[String; 5]>) {
    for [_, immutable, _, _, aggregates] in rows.extract_if(.., |[schema, ..]| schema.is_empty()) {
        (definitions.immutable_built_ins, definitions.built_in_aggregates) = (immutable, aggregates);
    }
    let is_in_name = |letter: char| letter.is_alphanumeric() || letter == '_';
    let bodies = rows.iter().map(|[.., body]| body.to_lowercase()).collect::<Vec<_>>();
    let mentioned: BTreeSet<_> = bodies.iter().flat_map(|body| body.split(|letter| !is_in_name(letter))).collect();
    for [schema, name, flags, version, _] in rows {
        let [is_visible, is_immutable, has_mutable_namesake, may_aggregate, is_compiled] =
            std::array::from_fn(|place| flags.as_bytes().get(place) == Some(&b'1'));
        let version = version.parse::<i64>().unwrap_or(0).cast_unsigned();
        let routine = Routine { is_immutable, has_mutable_namesake, may_aggregate, is_compiled, version };
        if is_visible || schema.to_lowercase().split(|letter| !is_in_name(letter)).all(|word| mentioned.contains(word))
        {
            definitions.code_version = definitions.code_version.wrapping_add(version);
        }
        if is_visible {
            definitions.add_routine((None, name.clone()), routine);
        }
        definitions.add_routine((Some(schema), name), Routine { has_mutable_namesake: false, ..routine });
    }
}

/// `None` unless `expression` is `f(column)`, or `f((column)::text)` as the server prints it for a `varchar`.
fn unique_call(table: TableName, expression: &str) -> Option<UniqueCall> {
    const OPEN: Token<'_> = Token::Mark(b'(');
    const CLOSE: Token<'_> = Token::Mark(b')');
    const COLON: Token<'_> = Token::Mark(b':');
    let (function, column) = match Vec::from_iter(tokens(expression, &Postgres))[..] {
        [function, OPEN, column, CLOSE] => (function, column),
        [function, OPEN, OPEN, column, CLOSE, COLON, COLON, Token::Word("text"), CLOSE] => (function, column),
        _ => return None,
    };
    Some(UniqueCall { table, function: function.name(&Postgres)?, column: column.name(&Postgres)? })
}
