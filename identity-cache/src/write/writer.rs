//! The steps of a helper's write to one table. Nothing here depends on the model's type.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use diesel::QueryResult;
use diesel::result::Error as DieselError;

use super::cascade::{Image, cascades_of, everything_below, follow_delete};
use super::inserted_value::listed;
use crate::capture::Changes;
use crate::database::{AnyRow, Backend, CHUNK, Fragment, Pick, Sql, SqlExecutor, query_values};
use crate::dialect::{OnChange, RowLock};
use crate::error::{Error, Result};
use crate::expiry_plan::ExpiryPlan;
use crate::key::{Value, Values};
use crate::model::Schema;
use crate::session::{Cascades, SessionConnection};

/// Which rows a write is for.
pub(crate) enum Rows<'a, DB> {
    Matching(&'a [String], Values),
    Passing(Box<Fragment<'a, DB>>),
}

/// A callback that builds the caller's model from a row's columns, starting at the given index.
pub(super) type Keep<'a, DB> = dyn FnMut(&AnyRow<'_, DB>, usize) -> QueryResult<()> + Send + 'a;

/// An insert that is known to conflict with the row to update. The update is then run as `INSERT … ON CONFLICT`,
/// because only the database knows what `excluded` holds once defaults and triggers have been applied.
pub(super) struct Conflict<'a, DB> {
    pub(super) insert: &'a Fragment<'a, DB>,
    pub(super) target: &'a [String],
}

/// Carries out a write helper on one table, and queues the expiries that it needs.
pub(super) struct Writer<'w, 'l, DB> {
    pub(super) conn: &'w mut SessionConnection<'l, DB>,
    pub(super) schema: &'static Schema,
    plan: Option<&'static Arc<ExpiryPlan>>,
    cascades: Arc<Cascades>,
    /// The columns that are read from each row, with the primary key first.
    pub(super) layout: Image,
    pub(super) changes: Changes,
}

impl<'w, 'l, DB: Backend> Writer<'w, 'l, DB> {
    /// `cascading` says whether foreign keys can carry the write to other tables with no capture trigger to record it.
    /// The writer then follows those keys itself.
    pub(super) async fn new(
        conn: &'w mut SessionConnection<'l, DB>,
        schema: &'static Schema,
        cascading: bool,
    ) -> Result<Self> {
        if conn.doubts_key(schema) {
            conn.check_key(schema).await?;
        }
        let cascades = if cascading {
            cascades_of(conn, &schema.table).await?
        } else {
            Arc::new((schema.table.clone(), Vec::new()))
        };
        let plan = conn.session.cache.registry().plan_of(&schema.table);
        let needed = schema.primary_key.iter().chain(plan.iter().flat_map(|plan| &plan.columns));
        let layout = Image::of(needed, &cascades.1, &cascades.0);
        Ok(Self { conn, schema, plan, cascades, layout, changes: Changes::default() })
    }

    fn key<'r>(&self, row: &'r [Value]) -> &'r [Value] {
        &row[..self.schema.primary_key.len().min(row.len())]
    }

    pub(super) fn keys<'r>(&self, rows: &'r [Values]) -> Vec<&'r [Value]> {
        rows.iter().map(|row| self.key(row)).collect()
    }

    /// Reads the current values of `rows` from the database, under `lock`. The caller's copy of a row may be stale.
    pub(super) async fn read(&mut self, rows: &Rows<'_, DB>, lock: RowLock) -> QueryResult<Vec<Values>> {
        let mut sql = Sql::read("SELECT ");
        sql.names(&self.layout.columns).push(" FROM ").table(&self.schema.table).push(" WHERE ");
        match rows {
            Rows::Matching(columns, values) => sql.matching(columns, &[values]),
            Rows::Passing(test) => sql.fragment(&**test),
        };
        sql.push(DB::DIALECT.lock_clause(lock));
        query_values(self.conn, &sql).await
    }

    /// Reads rows back after a write, so that changes made by the application's triggers are seen too.
    async fn reread(
        &mut self,
        keys: &[Values],
        mut model: Option<(&Fragment<'_, DB>, &mut Keep<'_, DB>)>,
    ) -> QueryResult<Vec<Values>> {
        if let Some((selection, keep)) = model.take_if(|_| self.schema.is_joined) {
            let pick = Pick { model: Some((selection, &self.schema.columns)), columns: &[] };
            let keys = self.keys(keys);
            self.schema.written.run(self.conn, &pick, &keys, &mut |_, row| keep(row, 0)).await?;
        }
        let mut rows = Vec::new();
        let width = self.layout.columns.len();
        for chunk in self.keys(keys).chunks(CHUNK) {
            let mut sql = Sql::read("SELECT ");
            sql.names(&self.layout.columns);
            if let Some((selection, _)) = &model {
                sql.push(", ").fragment(*selection);
            }
            sql.push(" FROM ").table(&self.schema.table).push(" WHERE ").matching(&self.schema.primary_key, chunk);
            sql.push(DB::DIALECT.lock_clause(RowLock::Latest));
            let mut sink = |row: &AnyRow<'_, DB>| {
                rows.push(row.values(0..width));
                model.as_mut().map_or(Ok(()), |(_, keep)| keep(row, width))
            };
            self.conn.query(&sql, &mut sink).await?;
        }
        Ok(rows)
    }

    pub(super) fn unknown_key(&self) -> Error {
        Error::Invalid(format!(
            "the database does not say which primary key it gave the row of `{}`, so the write was undone; \
             give the key as a value, or write with Diesel and call `expire`",
            self.schema.table
        ))
    }

    pub(super) async fn update(
        &mut self,
        old: &[Values],
        assignments: &Fragment<'_, DB>,
        conflict: Option<Conflict<'_, DB>>,
        model: Option<(&Fragment<'_, DB>, &mut Keep<'_, DB>)>,
    ) -> Result<()> {
        let assigned = listed(assignments)?;
        let key = &self.schema.primary_key;
        if assigned.is_empty() {
            return Err(DieselError::QueryBuilderError(Box::new(diesel::result::EmptyChangeset)).into());
        }
        let moves = key.iter().any(|column| assigned.contains(column));
        let one_by_one = moves && !DB::DIALECT.has_returning();
        let mut keys = if moves { Vec::new() } else { old.to_vec() };
        for chunk in self.keys(old).chunks(if one_by_one { 1 } else { CHUNK }) {
            let mut sql = Sql::write("");
            match &conflict {
                Some(Conflict { insert, target }) => {
                    sql.fragment(*insert).push(" ON CONFLICT (").names(target).push(") DO UPDATE")
                }
                None => sql.push("UPDATE ").table(&self.schema.table),
            };
            sql.push(" SET ").fragment(assignments);
            let mut variables = Vec::new();
            // MySQL has no `RETURNING` here, but it assigns from left to right. So these last assignments copy the new
            // primary key into user variables.
            for (at, column) in key.iter().enumerate().filter(|_| one_by_one) {
                variables.push(format!("@identity_cache_{at}"));
                sql.push(", ").name(column).push(&format!(" = (@identity_cache_{at} := ")).name(column).push(")");
            }
            if conflict.is_none() {
                sql.push(" WHERE ").matching(key, chunk);
            }
            if one_by_one {
                self.conn.execute(&sql).await?;
                keys.extend(query_values(self.conn, Sql::read("SELECT ").one_off().push(&variables.join(", "))).await?);
            } else if moves {
                keys.extend(query_values(self.conn, sql.push(" RETURNING ").names(key)).await?);
            } else {
                self.conn.execute(&sql).await?;
            }
        }
        let new = self.reread(&keys, model).await?;
        if new.len() != old.len() {
            return Err(self.unknown_key());
        }
        self.record(old, &new);
        let (root, foreign_keys) = &*self.cascades;
        for foreign in foreign_keys.iter().filter(|key| key.parent == *root && key.on_update != OnChange::Nothing) {
            let referenced = |rows: &[Values]| -> HashSet<(Values, Values)> {
                rows.iter().map(|row| (self.key(row).into(), self.layout.pick(row, &foreign.references))).collect()
            };
            if referenced(old) != referenced(&new) {
                everything_below(self.conn.session.cache.registry(), foreign_keys, foreign, &mut self.changes);
            }
        }
        Ok(())
    }

    pub(super) async fn delete(&mut self, old: Vec<Values>) -> QueryResult<()> {
        self.record(&old, &[]);
        let deleted_rows = Image { columns: self.layout.columns.clone(), rows: old };
        follow_delete(self.conn, &self.cascades, &deleted_rows, &mut self.changes).await?;
        for chunk in self.keys(&deleted_rows.rows).chunks(CHUNK) {
            let mut sql = Sql::write("DELETE FROM ");
            sql.table(&self.schema.table).push(" WHERE ").matching(&self.schema.primary_key, chunk);
            self.conn.execute(&sql).await?;
        }
        Ok(())
    }

    /// Adds the changed rows to `changes`. Old and new rows are paired by primary key, so that an entry is not expired
    /// if none of the columns that it depends on has changed.
    pub(super) fn record(&mut self, old: &[Values], new: &[Values]) {
        let Some(plan) = self.plan else { return };
        let mut after: HashMap<_, _> =
            new.iter().map(|row| (self.key(row), self.layout.pick(row, &plan.columns))).collect();
        for row in old {
            let new = after.remove(self.key(row));
            self.changes.row(plan, Some(&self.layout.pick(row, &plan.columns)), new.as_deref());
        }
        after.values().for_each(|new| self.changes.row(plan, None, Some(new)));
    }
}
