//! Finding out what a statement reads.
//!
//! The analysis is a walk over the syntax tree. It accepts only the syntax that it lists, so anything new or unusual is
//! refused. `clauses.rs` walks queries, `from.rs` their `FROM`, `expressions.rs` their expressions and `calls.rs` their
//! functions, and `names.rs` says what a name refers to. On the way, `conditions.rs` weakens each condition to
//! equalities. From those, `pins.rs` finds which rows of each table can change the result.
//!
//! A *block* is one `SELECT`. A *mention* is one occurrence of a table in a `FROM`, and a variable named `read` is
//! usually the index of a mention. A *pin* narrows a mention to the rows that have certain values in one of the table's
//! keys.

mod calls;
mod clauses;
mod conditions;
mod expressions;
mod from;
mod names;
mod output;
mod parse;
mod pins;
mod routes;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use conditions::Condition;
pub(super) use conditions::Operand;
use from::WithQuery;
use output::Output;
pub(super) use pins::{Origin, Pin, Probe};

use super::refusal::{self, Refusal};
use crate::dialect::{Dialect, Grammar, TableInfo, View, ViewBody, functions};
use crate::inspect::QueryCatalog;
use crate::key::TableName;
use crate::registry::QueryTable;

/// A statement has at most this many `SELECT`s, once each use of a view or a `WITH` query is written out.
const MOST_BLOCKS: usize = 2048;

/// One mention of a table in a statement. A self-join has two.
pub(super) struct TableRead {
    pub(super) table: &'static QueryTable,
    /// Only the rows that match one of these can change the result. `None` if any row can.
    pub(super) pins: Option<Vec<Pin>>,
}

/// What a statement that is safe to cache reads.
pub(super) struct Reads {
    /// There is at least one of these, or else a materialized view.
    pub(super) tables: Vec<TableRead>,
    pub(super) materialized_view: Option<TableName>,
    /// Each probe comes after the probes whose results it uses.
    pub(super) probes: Vec<Probe>,
    pub(super) has_secret: bool,
    /// A warning for each column read that is named like a secret, but not declared as either secret or not secret.
    pub(super) undeclared_secrets: Vec<String>,
    /// Why the statement's result can change without a write, if it can.
    pub(super) needs_age: Option<Refusal>,
    /// The definitions and versions of the views and routines that the statement uses, as text to be hashed.
    pub(super) definitions: String,
    /// The statement is pinned by a rule that releases up to 0.1.1 lack, so those releases would give it other marks.
    pub(super) has_new_marks: bool,
}

/// A mention of a table, during the walk.
struct Mention<'a> {
    table: &'static QueryTable,
    info: &'a TableInfo,
    /// The place in [`Walk::blocks`] of the `SELECT` whose `FROM` it is in.
    block: usize,
    /// The `ON` of each join that filters it.
    filters: Condition,
    /// The mention is in the definition of a `WITH` query that has been walked again where it is used. The mentions
    /// from that later walk count instead.
    is_superseded: bool,
    is_read_whole: bool,
    /// An outer join may put NULLs in the place of this table's row.
    may_be_padded: bool,
}

/// One `SELECT`.
struct Block {
    /// The enclosing block, if this block's result matters only for the rows that meet the enclosing block's condition.
    parent: Option<usize>,
    /// Its `WHERE`, and what its joins say of their rows.
    condition: Condition,
    /// If it is an item of its parent's `FROM`, the `ON` of each join that filters it.
    filters: Condition,
    /// The places in [`Walk::mentions`] of its tables and those of its subqueries.
    mentions: Range<usize>,
    /// The block may have an aggregate. Without a `GROUP BY`, it then returns a row even if no row matches.
    may_aggregate: bool,
    /// One row can affect which other rows the block returns, or their values, as under a `LIMIT`. The parent's
    /// conditions on the block's columns therefore cannot be pushed down into it.
    prevents_pushdown: bool,
}

/// The state of the walk over one statement.
struct Walk<'a> {
    dialect: &'static dyn Dialect,
    catalog: &'a QueryCatalog,
    mentions: Vec<Mention<'a>>,
    blocks: Vec<Block>,
    /// The blocks that the walk is inside, outermost first.
    open_blocks: Vec<usize>,
    /// The `WITH` queries that are visible here.
    with_queries: Vec<WithQuery>,
    /// The output of each subquery in an expression, by the subquery's address in the syntax tree.
    subqueries: HashMap<usize, Output>,
    views: Vec<&'a View>,
    /// The name of the innermost view that the walk is inside.
    open_view: Option<&'a TableName>,
    /// The names that expressions use, and those that the statement gives to its own columns.
    used_names: BTreeSet<String>,
    defined_names: BTreeSet<String>,
    /// Those of `used_names` that are compared, converted or renamed.
    operand_names: BTreeSet<String>,
    /// The names and aliases of the items of every `FROM`, each with its mention. On PostgreSQL each stands for a whole row.
    item_names: Vec<(String, Option<usize>)>,
    /// How many of the column names seen so far may refer to an outer query.
    possibly_outer_names: usize,
    /// The versions of the users' routines that it calls.
    routines: BTreeSet<u64>,
    needs_age: Option<Refusal>,
    has_new_marks: bool,
    depth: usize,
}

pub(super) fn analyze(sql: &str, dialect: &'static dyn Dialect, catalog: &QueryCatalog) -> Result<Reads, Refusal> {
    let query = parse::parse(sql, dialect.grammar())?;
    let mut walk = Walk {
        dialect,
        catalog,
        mentions: Vec::new(),
        blocks: Vec::new(),
        open_blocks: Vec::new(),
        with_queries: Vec::new(),
        subqueries: HashMap::new(),
        views: Vec::new(),
        open_view: None,
        used_names: BTreeSet::new(),
        defined_names: BTreeSet::new(),
        operand_names: BTreeSet::new(),
        item_names: Vec::new(),
        possibly_outer_names: 0,
        routines: BTreeSet::new(),
        needs_age: None,
        has_new_marks: false,
        depth: 0,
    };
    walk.query(&query, names::Context::none())?;
    walk.finish()
}

impl Walk<'_> {
    fn finish(mut self) -> Result<Reads, Refusal> {
        let materialized_view = self.views.iter().find(|view| matches!(view.body, ViewBody::Materialized(_)));
        let materialized_view = materialized_view.map(|view| view.name.clone());
        if self.mentions.is_empty() && materialized_view.is_none() {
            return Err(Refusal::NoTable);
        }
        self.check_names()?;
        // Wherever MySQL needs a date and is given a `TIME`, it adds today's date. The result then depends on the
        // clock.
        let has_time_operand = |mention: &Mention<'_>| {
            let mut operands = self.operand_names.iter().filter_map(|name| mention.info.column(self.dialect, name));
            operands.any(|column| column.base_type == "time")
        };
        if self.mentions.iter().any(has_time_operand) {
            self.note_ageing(Refusal::Clock);
        }
        for mention in &self.mentions {
            let mut read = mention.info.columns.iter().filter(|column| self.reads_column(mention, &column.name));
            if let Some(function) = read.find_map(|column| column.mutable_function.clone()) {
                return Err(Refusal::Function(function));
            }
        }
        let (tables, probes) = self.pin_tables();
        let views = self.views.iter().map(|view| format!("{} {:?} {:?}", view.version, view.body, view.columns));
        let code = self.routines.iter().map(|version| format!("{version} {}", self.catalog.definitions.code_version));
        Ok(Reads {
            has_secret: self.reads_secret(),
            undeclared_secrets: self.undeclared_secrets(),
            definitions: views.chain(code).collect(),
            has_new_marks: self.has_new_marks,
            needs_age: self.needs_age,
            tables,
            materialized_view,
            probes,
        })
    }

    /// Refuses any name that is not a known column or alias, since it may be a function without brackets, or a system
    /// column.
    fn check_names(&self) -> Result<(), Refusal> {
        let is_known = |name: &&String| {
            let is_defined = self.defined_names.iter().any(|defined| self.dialect.same_column(defined, name))
                || (self.dialect.grammar() == Grammar::Postgres
                    && self.item_names.iter().any(|(item, _)| item == *name));
            (is_defined && !functions::is_system_column(name))
                || self.mentions.iter().any(|mention| mention.info.column(self.dialect, name).is_some())
        };
        self.used_names
            .iter()
            .find(|name| !is_known(name))
            .map_or(Ok(()), |name| Err(Refusal::UnknownName(name.clone())))
    }

    /// Whether the statement may read `column` of `mention`. An empty name stands for any column.
    fn reads_column(&self, mention: &Mention<'_>, column: &str) -> bool {
        let is_this = |place: &Option<usize>| place.is_some_and(|place| std::ptr::eq(&self.mentions[place], mention));
        mention.is_read_whole
            || column.is_empty()
            || self.used_names.iter().any(|name| self.dialect.same_column(name, column))
            || self.item_names.iter().any(|(name, place)| is_this(place) && self.used_names.contains(name))
    }

    fn undeclared_secrets(&self) -> Vec<String> {
        let of_table = |mention: &Mention<'_>| {
            let read = mention.info.columns.iter().filter(|column| self.reads_column(mention, &column.name));
            Vec::from_iter(read.filter_map(|column| mention.table.warning_of_secret(&column.name)))
        };
        self.mentions.iter().flat_map(of_table).collect()
    }

    fn reads_secret(&self) -> bool {
        let registry = self.catalog.registry;
        // One table can be known by two names, with its schema and without.
        let of_table = |mention: &Mention<'_>| {
            let is_same = |table: &&QueryTable| {
                self.catalog.tables.get(&table.name).is_some_and(|info| info.name == mention.info.name)
            };
            let mut secrets = registry.query_tables().iter().filter(is_same).flat_map(|table| &table.secret_columns);
            secrets.any(|column| self.reads_column(mention, column))
        };
        let has_secrets = |name: &String| {
            let mut tables = registry.query_tables().iter().filter(|table| table.name.name == *name);
            tables.any(|table| !table.secret_columns.is_empty())
                || registry.secret_fields(&TableName { schema: None, name: name.clone() }).next().is_some()
        };
        // The definition of a materialized view is not analyzed, so assume that it holds every column of its tables.
        let of_view = |view: &&View| {
            has_secrets(&view.name.name)
                || matches!(&view.body, ViewBody::Materialized(tables) if tables.iter().any(has_secrets))
        };
        self.mentions.iter().any(of_table) || self.views.iter().any(of_view)
    }

    /// Notes a reason why the answer can change with no write.
    fn note_ageing(&mut self, why: Refusal) {
        self.needs_age.get_or_insert(why);
    }

    /// Runs `step` one level further down. The limit keeps a long chain of operators from using up the stack.
    fn nested<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T, Refusal>) -> Result<T, Refusal> {
        if self.depth >= parse::DEEPEST || self.blocks.len() > MOST_BLOCKS {
            return Err(Refusal::TooDeep);
        }
        self.depth += 1;
        let outcome = step(self);
        self.depth -= 1;
        outcome
    }
}
