//! Which rows of each table can change a statement's result.
//!
//! A row matters only if, with some rows of the other tables, it meets the condition of its block and the `ON` of each
//! join that filters it.
//!
//! That holds under outer joins too, although there a row also decides whether the other side's row is padded with
//! NULLs. No equality holds for NULL, so if the padded row meets a weakened condition, the joined row meets it as well.

use std::sync::Arc;

use super::conditions::{Condition, Operand};
use super::names::ColumnRef;
use super::routes::{Breadth, Route, Search, Step, Template};
use super::{TableRead, Walk};
use crate::dialect::Equality;
use crate::entry::Keyspace;

/// A statement runs at most this many probes. It depends on the whole of any table that would need more.
const MOST_PROBES: usize = 16;

/// No join is followed in a statement that has more mentions of tables than this.
const MOST_MENTIONS: usize = 64;

/// A set of rows of one table: those in which each column of one key holds one of the values given for it.
#[derive(Clone)]
pub(in crate::query) struct Pin {
    /// The keyspace of that key's marks.
    pub(in crate::query) marks: &'static Keyspace,
    pub(in crate::query) columns: Vec<(Equality, Origin)>,
}

impl Pin {
    /// The indexes of the probes that supply this pin's values.
    pub(in crate::query) fn probes(&self) -> impl Iterator<Item = usize> {
        self.columns
            .iter()
            .filter_map(|(_, origin)| if let Origin::Probed { probe, .. } = origin { Some(*probe) } else { None })
    }
}

/// Where the values for one column of a [`Pin`] come from.
#[derive(Clone)]
pub(in crate::query) enum Origin {
    Operands(Arc<[Operand]>),
    Probed { probe: usize, column: usize },
}

/// A small query that follows one step of a join. It selects the join columns from some rows of one table, and their
/// values pin the next table.
pub(in crate::query) struct Probe {
    /// The rows that the probe reads. If they are found through a unique index on a function, the pin takes its values
    /// from this probe's own result.
    pub(in crate::query) pin: Pin,
    /// The mark of the whole table that the probe reads.
    pub(in crate::query) table_mark: &'static Keyspace,
    pub(in crate::query) columns: Vec<String>,
    /// `FROM … WHERE …`
    pub(in crate::query) rows: Template,
}

impl Walk<'_> {
    pub(super) fn pin_tables(&mut self) -> (Vec<TableRead>, Vec<Probe>) {
        let mut of_blocks: Vec<Condition> = Vec::with_capacity(self.blocks.len());
        for block in &self.blocks {
            let inherited = block.parent.map_or_else(Condition::always, |parent| of_blocks[parent].and(&block.filters));
            let inherited = if block.prevents_pushdown { inherited.without(&block.mentions) } else { inherited };
            of_blocks.push(block.condition.and(&inherited));
        }
        let counted = self.mentions.iter().enumerate().filter(|(_, mention)| !mention.is_superseded);
        let follows_joins = counted.clone().count() <= MOST_MENTIONS;
        let mut routed = Vec::new();
        for (read, mention) in counted {
            let Condition(alternatives) = of_blocks[mention.block].and(&mention.filters);
            let direct: Option<Vec<_>> = alternatives.iter().map(|facts| Search::direct(self, facts, read)).collect();
            let is_narrow =
                direct.as_ref().is_some_and(|routes| routes.iter().all(|route| route.breadth == Breadth::Single));
            let narrowest = || alternatives.iter().map(|facts| Search::narrowest(self, facts, read)).collect();
            let followed: Option<Vec<_>> = (follows_joins && !is_narrow).then(narrowest).flatten();
            let is_gain = |route: &Route| route.breadth < Breadth::OfValue && route.joined_columns() > 0;
            let followed = followed.filter(|routes| direct.is_none() || routes.iter().any(is_gain));
            routed.push((mention.table, followed.is_none(), followed.or(direct)));
        }

        let (mut reads, mut probes, mut has_new_marks) = (Vec::new(), Vec::new(), false);
        for (table, is_direct, routes) in &routed {
            // If one mention of a table depends on the whole table, probes for its other mentions would be wasted.
            let is_useful = routed.iter().all(|(other, _, routes)| routes.is_some() || !std::ptr::eq(*other, *table));
            let routes = routes.as_ref().filter(|_| is_useful);
            let pins = routes
                .and_then(|routes| routes.iter().map(|route| self.pin(route, &mut probes)).collect::<Option<Vec<_>>>());
            has_new_marks |= pins.is_some() && !is_direct;
            reads.push(TableRead { table, pins });
        }
        self.has_new_marks |= has_new_marks;
        (reads, probes)
    }

    /// Turns `route` into a pin, and adds the probes that it needs to `probes`. `None` if that would exceed
    /// `MOST_PROBES`.
    fn pin(&self, route: &Route, probes: &mut Vec<Probe>) -> Option<Pin> {
        let mut columns = Vec::new();
        for (equality, step) in &route.steps {
            let origin = match step {
                Step::Operands(operands) => Origin::Operands(operands.clone()),
                Step::Through(source, column) => self.probed(source, *column, probes)?,
                Step::OwnRow(column) => self.probed(route, *column, probes)?,
            };
            columns.push((*equality, origin));
        }
        Some(Pin { marks: route.key, columns })
    }

    /// Finds or adds the probe of the rows that `route` leads to, and makes it select `column`. Columns of the same
    /// rows share one probe.
    fn probed(&self, route: &Route, column: ColumnRef, probes: &mut Vec<Probe>) -> Option<Origin> {
        let rows = self.rows_of(route);
        let place = match probes.iter().position(|probe| probe.rows == rows) {
            Some(place) => place,
            None => {
                let is_pinned_by_own_result = route.steps.iter().any(|(_, step)| matches!(step, Step::OwnRow(_)));
                let pin = if is_pinned_by_own_result {
                    Pin { marks: route.key, columns: Vec::new() }
                } else {
                    self.pin(route, probes)?
                };
                let place = Some(probes.len()).filter(|place| *place < MOST_PROBES)?;
                let table_mark = &self.mentions[route.read].table.table_mark;
                probes.push(Probe { pin, table_mark, columns: Vec::new(), rows });
                if is_pinned_by_own_result {
                    probes[place].pin = self.pin(route, probes)?;
                }
                place
            }
        };
        let (name, columns) = (self.probed_column(column), &mut probes[place].columns);
        let column = columns.iter().position(|known| *known == name).unwrap_or_else(|| {
            columns.push(name);
            columns.len() - 1
        });
        Some(Origin::Probed { probe: place, column })
    }

    fn rows_of(&self, route: &Route) -> Template {
        let routes = route.with_sources();
        let table =
            |route: &&Route| format!("{} t{}", self.dialect.table(&self.mentions[route.read].table.name), route.read);
        let tables = Vec::from_iter(routes.iter().map(table)).join(", ");
        let tests = Vec::from_iter(routes.iter().flat_map(|route| &route.tests));
        Template {
            sql: format!(
                "FROM {tables} WHERE {}",
                Vec::from_iter(tests.iter().map(|test| test.sql.as_str())).join(" AND ")
            ),
            binds: tests.iter().flat_map(|test| test.binds.iter().copied()).collect(),
        }
    }
}
