//! What a cached query can name besides tables: views, functions and operators.

#![cfg_attr(not(feature = "queries"), allow(dead_code))]

use std::collections::BTreeMap;

use crate::key::TableName;

/// A view, or a materialized one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct View {
    /// Its name in the catalog, with its schema.
    pub(crate) name: TableName,
    /// A statement can name it without its schema.
    pub(crate) is_visible: bool,
    pub(crate) body: ViewBody,
    /// The names of its columns, in order. Empty where its `CREATE VIEW` gives them.
    pub(crate) columns: Vec<String>,
    /// Changes when it is replaced, even by the same text. Empty where the database does not tell.
    pub(crate) version: String,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum ViewBody {
    /// Its `SELECT`, or on SQLite its `CREATE VIEW`.
    Sql(String),
    /// A materialized view, with the names of the tables that it is computed from.
    Materialized(Vec<String>),
    /// This role may not select it, or may not see its definition.
    Closed,
}

/// All of the users' own functions or operators that share one name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Routine {
    /// Each is declared immutable, and this role may call it.
    pub(crate) is_immutable: bool,
    /// A built-in function or operator of the same name is not immutable.
    pub(crate) has_mutable_namesake: bool,
    pub(crate) may_aggregate: bool,
    /// None is written in SQL or a procedural language.
    pub(crate) is_compiled: bool,
    /// Changes with their definitions.
    pub(crate) version: u64,
}

impl Routine {
    /// Combines two overloads of one name, assuming that a call may resolve to either.
    pub(super) fn and(self, other: Self) -> Self {
        Self {
            is_immutable: self.is_immutable && other.is_immutable,
            has_mutable_namesake: self.has_mutable_namesake || other.has_mutable_namesake,
            may_aggregate: self.may_aggregate || other.may_aggregate,
            is_compiled: self.is_compiled && other.is_compiled,
            version: self.version.wrapping_add(other.version),
        }
    }
}

/// How a statement names a routine: its schema if it gives one, and its name or an operator's symbol.
pub(crate) type RoutineName = (Option<String>, String);

/// A unique index on a function of one column, such as `canonical(name)`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct UniqueCall {
    /// As the catalog names it.
    pub(crate) table: TableName,
    pub(crate) function: String,
    pub(crate) column: String,
}

/// What one database has defined.
#[derive(Debug, Clone, Default)]
pub struct Definitions {
    pub(crate) views: Vec<View>,
    pub(crate) routines: BTreeMap<RoutineName, Routine>,
    /// Changes with any routine that an immutable one may call.
    pub(crate) code_version: u64,
    /// The database's own functions and operators that its catalog calls immutable, with blanks between them.
    pub(crate) immutable_built_ins: String,
    /// The names of the built-in aggregates and window functions, separated by spaces.
    pub(crate) built_in_aggregates: String,
    pub(crate) unique_calls: Vec<UniqueCall>,
    /// A table was locked, so the views and the indexes are missing.
    pub(crate) is_partial: bool,
}

impl Definitions {
    pub(super) fn add_routine(&mut self, name: RoutineName, routine: Routine) {
        self.routines.entry(name).and_modify(|known| *known = known.and(routine)).or_insert(routine);
    }

    /// Whether a view that both have has another query in `self` than in `earlier`.
    pub(crate) fn has_redefined_view(&self, earlier: &Self) -> bool {
        let differs = |now: &View, before: &View| {
            now.name == before.name
                && matches!((&now.body, &before.body), (ViewBody::Sql(one), ViewBody::Sql(other)) if one != other)
        };
        self.views.iter().any(|now| earlier.views.iter().any(|before| differs(now, before)))
    }
}
