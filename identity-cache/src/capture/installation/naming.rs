//! The list of named tables: where the database keeps it, and how an installation changes it.
//!
//! It is one row in the table of plans, under an id that no trigger names.

use std::collections::BTreeSet;

use diesel::QueryResult;

use crate::capture::Table;
use crate::dialect::{Dialect, Executor, PLANS, TableInfo, Token, tokens};
use crate::error::{Error, Result};
use crate::key::TableName;
use crate::registry::{KeyColumns, NamedTables, Registry, VERSION_DIGITS};

const ID: &str = "'+tables'";

pub(crate) const LATER_LIST: &str =
    "the database's list of named tables is from a later release of identity-cache, which this one cannot read";

/// What an installation is to change in the list.
#[derive(Debug, Clone, Default)]
pub(crate) enum Naming {
    #[default]
    Keep,
    Add(Vec<Table>),
    Remove(Vec<String>),
}

/// The stored text of the list. It is empty if there is none.
pub(crate) async fn read_list(db: &mut dyn Executor, plans_table: &str) -> QueryResult<String> {
    let rows = db.texts(&format!("SELECT p.body FROM {plans_table} p WHERE p.id = {ID}")).await?;
    Ok(rows.into_iter().map(|[text]| text).collect())
}

/// An SQL expression for the list's version: the first digits of its stored text, which are a hash of the rest.
pub(crate) fn list_version() -> String {
    format!("(SELECT substr(p.body, 1, {VERSION_DIGITS}) FROM {PLANS} p WHERE p.id = {ID})")
}

/// The statements that store `list`. They update the row in place, so a reader never finds an existing list missing.
pub(super) fn write_list(dialect: &dyn Dialect, plans_table: &str, list: &NamedTables) -> Vec<String> {
    let text = dialect.literal(&list.to_text());
    vec![
        dialect.insert_if_absent(plans_table, &format!("{ID}, ''")),
        format!("UPDATE {plans_table} SET {} = {text} WHERE id = {ID}", dialect.quote("body")),
    ]
}

/// The tables that `name` can mean: an unqualified table with exactly that name, or else `schema.table`, split at the
/// first dot.
pub(crate) fn readings(name: &str) -> impl Iterator<Item = TableName> {
    let qualified =
        name.split_once('.').map(|(schema, name)| TableName { schema: Some(schema.into()), name: name.into() });
    [TableName { schema: None, name: name.into() }].into_iter().chain(qualified)
}

impl Naming {
    /// Whether it takes `table` off the list.
    pub(super) fn removes(&self, table: &TableName) -> bool {
        matches!(self, Self::Remove(names) if names.iter().any(|name| readings(name).any(|reading| reading == *table)))
    }

    /// `list` with this change, and with the keys that its tables have now.
    pub(crate) async fn applied_to(
        &self,
        mut list: NamedTables,
        db: &mut dyn Executor,
        dialect: &dyn Dialect,
    ) -> Result<NamedTables> {
        list.0.retain(|named| !self.removes(&named.table));
        let added = if let Self::Add(tables) = self { &tables[..] } else { &[] };
        if added.iter().any(|table| table.name.contains('\0')) {
            return Err(Error::Invalid("a table's name cannot hold a NUL".into()));
        }
        let listed = list.0.iter().map(|named| named.table.clone());
        let names: BTreeSet<_> = listed.chain(added.iter().flat_map(|table| readings(&table.name))).collect();
        if names.is_empty() {
            return Ok(list);
        }
        let described = dialect.describe(db, &names).await?;
        for table in added {
            let found = readings(&table.name).find_map(|name| described.get_key_value(&name));
            let (name, info) = found.ok_or_else(|| no_such_table(&table.name))?;
            add(&mut list, name, table, info, dialect)?;
        }
        for named in &mut list.0 {
            // A table that is missing may be in the middle of a migration.
            let Some(info) = described.get(&named.table) else { continue };
            for lost in named.secret_columns.iter().filter(|name| info.column(dialect, name).is_none()) {
                let table = &named.table;
                tracing::warn!("`{table}` has no column `{lost}`; if that has been renamed, name it as secret again");
            }
            let of_models = Registry::of_models().secret_fields(&named.table);
            let secrets = Vec::from_iter(of_models.map(String::from).chain(named.secret_columns.iter().cloned()));
            let is_usable = |name: &String| {
                info.column(dialect, name)
                    .is_some_and(|column| column.equality.is_some() && column.mutable_function.is_none())
                    && !secrets.iter().any(|secret| dialect.same_column(secret, name))
            };
            let is_usable = |key: &KeyColumns| !key.is_empty() && key.iter().all(is_usable);
            let in_primary_key = info.columns.iter().filter(|column| column.in_primary_key);
            let primary_key = Vec::from_iter(in_primary_key.map(|column| column.name.clone()));
            let unique_keys = listed_keys(db, dialect, info, &dialect.unique_keys(&info.name)).await?;
            named.unique_keys = unique_keys.into_iter().chain([primary_key.clone()]).filter(is_usable).collect();
            let mut other_keys = listed_keys(db, dialect, info, &dialect.referring_keys(&info.name)).await?;
            other_keys.extend(lowered_columns(db, dialect, info).await?);
            other_keys.extend(named.chosen_keys.iter().cloned());
            named.keys = other_keys.into_iter().filter(is_usable).chain(named.unique_keys.iter().cloned()).collect();
            named.primary_key = Some(primary_key).filter(is_usable).unwrap_or_default();
        }
        Ok(list)
    }
}

fn no_such_table(name: &str) -> Error {
    Error::Invalid(format!("there is no table `{name}`; run the migrations first, and spell it as the database does"))
}

/// Puts `table` on the list as `name`. Keys and column declarations from earlier calls are kept, since another build
/// may rely on them.
fn add(list: &mut NamedTables, name: &TableName, table: &Table, info: &TableInfo, dialect: &dyn Dialect) -> Result<()> {
    if info.is_view() {
        return Err(Error::Invalid(format!(
            "`{name}` is a view or a foreign table; name the tables behind a view, and queries on it are cached"
        )));
    }
    let column = |column: &String| {
        info.column(dialect, column).ok_or_else(|| Error::Invalid(format!("`{name}` has no column `{column}`")))
    };
    let named = list.entry(name);
    for secret in &table.secret_columns {
        named.secret_columns.insert(column(secret)?.name.clone());
    }
    for plain in &table.plain_columns {
        named.plain_columns.insert(column(plain)?.name.clone());
    }
    for key in &table.keys {
        let mut columns = BTreeSet::new();
        for column in key.iter().map(column) {
            let column = column?;
            let objection = match named.secret_columns.contains(&column.name) {
                true => Some("it is secret"),
                false => column.equality.is_none().then_some("queries cannot be pinned to its type or collation"),
            };
            if let Some(why) = objection {
                return Err(Error::Invalid(format!("`{}` cannot be in a key of `{name}`: {why}", column.name)));
            }
            columns.insert(column.name.clone());
        }
        if columns.is_empty() {
            return Err(Error::Invalid(format!("a key of `{name}` has no column")));
        }
        named.chosen_keys.insert(columns.into_iter().collect());
    }
    Ok(())
}

/// The keys that `query` lists, one row for each key part. A key that contains an expression is left out.
async fn listed_keys(
    db: &mut dyn Executor,
    dialect: &dyn Dialect,
    table: &TableInfo,
    query: &str,
) -> QueryResult<Vec<KeyColumns>> {
    let parts: Vec<[String; 2]> = db.texts(query).await?;
    let column = |[_, name]: &[String; 2]| Some(table.column(dialect, name)?.name.clone());
    let key = |parts: &[[String; 2]]| parts.iter().map(column).collect::<Option<BTreeSet<_>>>();
    Ok(parts.chunk_by(|one, next| one[0] == next[0]).filter_map(key).map(Vec::from_iter).collect())
}

/// A key for each column that has an index on `lower(column)`.
async fn lowered_columns(
    db: &mut dyn Executor,
    dialect: &dyn Dialect,
    table: &TableInfo,
) -> QueryResult<Vec<KeyColumns>> {
    let mut keys = Vec::new();
    for [sql] in db.texts(&dialect.indexed_expressions(&table.name)).await? {
        let words = Vec::from_iter(tokens(&sql, dialect).filter(|token| *token != Token::Mark(b'(')));
        let lowered = words.windows(2).filter(|pair| pair[0].is("lower")).filter_map(|pair| pair[1].name(dialect));
        keys.extend(lowered.filter_map(|name| Some(vec![table.column(dialect, &name)?.name.clone()])));
    }
    Ok(keys)
}
