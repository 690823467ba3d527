//! Finds a *route* in one alternative of a condition: a chain of equalities from the statement's values to the rows of
//! one table.
//!
//! If the equalities give values for one of the table's keys, the route is direct. Otherwise it may lead through other
//! tables, whose rows are then read by a probe. A probe has to find every row that the statement can reach, so it
//! repeats the statement's own comparisons. It infers `a = c` from `a = b AND b = c` only for columns whose equality is
//! exact, that is, independent of type and collation.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use super::Walk;
use super::conditions::{Call, Fact, Operand};
use super::names::ColumnRef;
use crate::dialect::{BIND, Equality};
use crate::entry::Keyspace;
use crate::key::Value;

/// With more equalities than this, no join is followed.
const MOST_FACTS: usize = 256;

/// SQL text, with one of the statement's bound values for each [`BIND`].
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::query) struct Template {
    pub(in crate::query) sql: String,
    /// For each placeholder, the position of its value among the statement's bound values.
    pub(in crate::query) binds: Vec<usize>,
}

/// Where the values of one column of a key come from.
pub(super) enum Step {
    Operands(Arc<[Operand]>),
    /// From this column of the rows that another route leads to.
    Through(Rc<Route>, ColumnRef),
    /// From this column of the route's own row, which a unique index on a function identifies.
    OwnRow(ColumnRef),
}

pub(super) struct Route {
    pub(super) read: usize,
    pub(super) key: &'static Keyspace,
    /// One for each column of the key.
    pub(super) steps: Vec<(Equality, Step)>,
    /// The conditions of the `WHERE` of a probe that reads this route's rows.
    pub(super) tests: Vec<Template>,
    pub(super) breadth: Breadth,
}

/// How many rows a route is likely to lead to, from the fewest to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Breadth {
    /// One row for each of the statement's values: every key on the way is unique.
    Single,
    /// The rows that share a non-unique key with a `Single` row, such as the children of one parent.
    OfSingle,
    /// The rows that have one of the statement's values in a non-unique key. They may be all the rows of a tenant.
    OfValue,
    OfMany,
}

impl Route {
    pub(super) fn joined_columns(&self) -> usize {
        self.steps.iter().filter(|(_, step)| !matches!(step, Step::Operands(_))).count()
    }

    /// This route, and those that it leads through.
    pub(super) fn with_sources<'r>(&'r self) -> Vec<&'r Self> {
        let mut by_read = BTreeMap::new();
        let mut to_visit = vec![self];
        while let Some(route) = to_visit.pop() {
            if by_read.insert(route.read, route).is_none() {
                let source =
                    |(_, step): &'r (_, Step)| if let Step::Through(source, _) = step { Some(&**source) } else { None };
                to_visit.extend(route.steps.iter().filter_map(source));
            }
        }
        by_read.into_values().collect()
    }
}

/// What a route is needed for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// Only the route's marks are needed. Equal values fold to the same cache key however they were compared, so any
    /// chain of equalities can be used.
    Marks,
    Probe,
}

/// The search for routes within one alternative.
pub(super) struct Search<'w> {
    walk: &'w Walk<'w>,
    equalities: Vec<&'w Fact>,
    /// The routes to the tables that a probe can read, by their mentions.
    sources: BTreeMap<usize, Rc<Route>>,
}

impl<'w> Search<'w> {
    /// The route to `read` that the plain equalities among `facts` give.
    pub(super) fn direct(walk: &'w Walk<'w>, facts: &'w [Fact], read: usize) -> Option<Route> {
        let equalities = facts.iter().filter(|fact| matches!(fact, Fact::Linked(..) | Fact::Among(..))).collect();
        Self { walk, equalities, sources: BTreeMap::new() }.by_keys(read, Purpose::Marks).next()
    }

    /// The narrowest route to `read` that all of `facts` give.
    pub(super) fn narrowest(walk: &'w Walk<'w>, facts: &'w [Fact], read: usize) -> Option<Route> {
        let mut search = Self { walk, equalities: equalities_of(facts, read)?, sources: BTreeMap::new() };
        let mut others = BTreeSet::from_iter(search.equalities.iter().flat_map(|fact| fact.reads()));
        others.remove(&read);
        loop {
            let mut found = Vec::from_iter(others.iter().filter_map(|other| search.route(*other, Purpose::Probe)));
            let narrowest = found.iter().map(|route| route.breadth).min();
            // While other tables can still be reached by `Single` routes, go on: they may give `read` a narrower route.
            let is_final = |route: &Route| route.breadth == Breadth::Single || narrowest != Some(Breadth::Single);
            let route = search.route(read, Purpose::Marks).filter(is_final);
            if route.is_some() || found.is_empty() {
                return route;
            }
            found.retain(|route| Some(route.breadth) == narrowest);
            for route in found {
                others.remove(&route.read);
                search.sources.insert(route.read, route.into());
            }
        }
    }

    /// The narrowest route to `read` from the sources found so far. A tie goes to the key with the fewest probed
    /// columns, since the number of marks is the product of the columns' numbers of values.
    fn route(&self, read: usize, purpose: Purpose) -> Option<Route> {
        let all = self.by_keys(read, purpose).chain(self.by_unique_call(read));
        all.min_by_key(|route| (route.breadth, route.joined_columns()))
    }

    fn key_columns(&self, read: usize, key: &Keyspace) -> Option<Vec<(Equality, ColumnRef)>> {
        let column = |name: &String| {
            let column = self.walk.column_of(read, name)?;
            Some((self.walk.column_info(column).equality?, column))
        };
        key.name.columns.iter().map(column).collect()
    }

    /// A route for each key whose columns all have known values, in the order of the table's keys.
    fn by_keys(&self, read: usize, purpose: Purpose) -> impl Iterator<Item = Route> {
        let table = self.walk.mentions[read].table;
        table.key_marks.iter().filter_map(move |key| {
            let (mut steps, mut tests) = (Vec::new(), Vec::new());
            for (equality, column) in self.key_columns(read, key)? {
                let (step, test) = self.step(column, purpose)?;
                steps.push((equality, step));
                tests.push(test);
            }
            let of_source =
                |(_, step): &(_, Step)| if let Step::Through(source, _) = step { Some(source.breadth) } else { None };
            let breadth =
                match (steps.iter().filter_map(of_source).max(), table.unique_keys.contains(&key.name.columns)) {
                    (None | Some(Breadth::Single), true) => Breadth::Single,
                    (Some(Breadth::Single), false) => Breadth::OfSingle,
                    (None, false) => Breadth::OfValue,
                    (Some(_), _) => Breadth::OfMany,
                };
            Some(Route { read, key, steps, tests, breadth })
        })
    }

    /// A route through a unique index on a function, such as `lower(email)`. The mark of the matching row is enough:
    /// until that row changes, no other row can take its value in the index.
    fn by_unique_call(&self, read: usize) -> Option<Route> {
        let mention = &self.walk.mentions[read];
        let is_unique = |call: &&Call| {
            let column = self.walk.column_info(call.column);
            let mut indexes = self.walk.catalog.definitions.unique_calls.iter();
            call.column.read == read
                && column.equality.is_some()
                && indexes.any(|index| {
                    (&index.table, &index.function, &index.column) == (&mention.info.name, &call.function, &column.name)
                })
        };
        let call = self.calls().find(is_unique)?;
        let mut keys = mention.table.key_marks.iter();
        let (key, columns) = keys.find_map(|key| Some((key, self.key_columns(read, key)?)))?;
        let steps = columns.into_iter().map(|(equality, column)| (equality, Step::OwnRow(column))).collect();
        Some(Route { read, key, steps, tests: vec![self.call_test(call)], breadth: Breadth::Single })
    }

    fn calls(&self) -> impl Iterator<Item = &'w Call> {
        self.equalities.iter().filter_map(|fact| if let Fact::Call(call) = fact { Some(&**call) } else { None })
    }

    /// Where the values of `column` come from, and the SQL condition by which a probe selects those values.
    fn step(&self, column: ColumnRef, purpose: Purpose) -> Option<(Step, Template)> {
        let equal = self.equal_to(column, purpose);
        let lists = self.equalities.iter().filter_map(|fact| match fact {
            Fact::Among(column, operands) if equal.contains(column) => Some(operands),
            _ => None,
        });
        if let Some(operands) =
            lists.min_by_key(|operands| (matches!(operands[..], [Operand::Elements(_)]), operands.len()))
        {
            return Some((Step::Operands(operands.clone()), self.among_test(column, operands)));
        }
        // A text folds to the same cache key as its lower case, so `lower(column) = value` pins the column too.
        let is_lowered = |call: &&Call| {
            call.is_lower
                && (call.column == column || (purpose == Purpose::Marks && equal.contains(&call.column)))
                && matches!(self.walk.column_info(column).equality, Some(Equality::Text | Equality::Loose))
        };
        if let Some(call) = self.calls().find(is_lowered) {
            return Some((Step::Operands([call.operand.clone()].into()), self.call_test(call)));
        }
        let as_written = self.links().filter(|pair| pair.contains(&column));
        let pairs = as_written.chain(equal.iter().map(|other| [column, *other]));
        let through = pairs.filter_map(|pair| {
            let other = pair.into_iter().find(|other| other.read != column.read)?;
            Some((self.sources.get(&other.read)?, other, pair))
        });
        let (source, other, [left, right]) =
            through.min_by_key(|(source, ..)| (source.breadth, source.with_sources().len()))?;
        let sql = format!("{} = {}", self.walk.probed_column(left), self.walk.probed_column(right));
        Some((Step::Through(source.clone(), other), Template { sql, binds: Vec::new() }))
    }

    fn links(&self) -> impl Iterator<Item = [ColumnRef; 2]> {
        self.equalities
            .iter()
            .filter_map(|fact| if let Fact::Linked(one, other) = fact { Some([*one, *other]) } else { None })
    }

    /// `column`, and those that it equals, directly or through others.
    fn equal_to(&self, column: ColumnRef, purpose: Purpose) -> Vec<ColumnRef> {
        let is_usable = |pair: &[ColumnRef; 2]| {
            purpose == Purpose::Marks || pair.iter().all(|one| self.walk.column_info(*one).is_exact)
        };
        let mut equal = vec![column];
        while let Some([one, other]) =
            self.links().filter(is_usable).find(|[one, other]| equal.contains(one) != equal.contains(other))
        {
            equal.push(if equal.contains(&one) { other } else { one });
        }
        equal
    }

    fn among_test(&self, column: ColumnRef, operands: &[Operand]) -> Template {
        let mut binds = Vec::new();
        let list = Vec::from_iter(operands.iter().map(|operand| written(operand, &mut binds))).join(", ");
        let column = self.walk.probed_column(column);
        let sql = match operands {
            [Operand::Elements(_)] => format!("{column} = ANY({list})"),
            [_] => format!("{column} = {list}"),
            _ => format!("{column} IN ({list})"),
        };
        Template { sql, binds }
    }

    fn call_test(&self, call: &Call) -> Template {
        let mut binds = Vec::new();
        // `lower` is left unquoted, because MySQL takes a quoted name for that of a stored function.
        let function = if call.is_lower { call.function.clone() } else { self.walk.dialect.quote(&call.function) };
        let operand = written(&call.operand, &mut binds);
        let value = if call.is_on_both_sides { format!("{function}({operand})") } else { operand };
        Template { sql: format!("{function}({}) = {value}", self.walk.probed_column(call.column)), binds }
    }
}

impl Walk<'_> {
    /// How a probe names `column`.
    pub(super) fn probed_column(&self, column: ColumnRef) -> String {
        format!("t{}.{}", column.read, self.dialect.quote(&self.column_info(column).name))
    }
}

/// The SQL for `operand`. A literal is written as a literal and not bound, since the database gives a literal the
/// column's type. Only quotes need escaping: the parser has refused any backslash that could be an escape.
fn written(operand: &Operand, binds: &mut Vec<usize>) -> String {
    match operand {
        Operand::Literal(Value::Int(number)) => number.to_string(),
        Operand::Literal(text) => format!("'{}'", text.as_text().unwrap_or_default().replace('\'', "''")),
        Operand::Bound(position) | Operand::Elements(position) => {
            binds.push(*position);
            BIND.into()
        }
    }
}

/// The equalities that hold if `facts` do and the mention at `read` has a row. `None` if they are too many.
fn equalities_of(facts: &[Fact], read: usize) -> Option<Vec<&Fact>> {
    let mut equalities = Vec::new();
    let mut present = BTreeSet::from([read]);
    let mut waiting = Vec::from_iter(facts);
    let mut opened = BTreeSet::new();
    while let Some(place) =
        waiting.iter().position(|fact| !matches!(fact, Fact::IfPresent(read, _) if !present.contains(read)))
    {
        match waiting.remove(place) {
            Fact::OfWitness(facts) | Fact::IfPresent(_, facts) => {
                if opened.insert(Arc::as_ptr(facts).addr()) {
                    waiting.extend(facts.iter());
                }
            }
            equality if equalities.iter().any(|known: &&Fact| is_same_equality(known, equality)) => {}
            equality => {
                present.extend(equality.reads());
                equalities.push(equality);
            }
        }
        if equalities.len() > MOST_FACTS {
            return None;
        }
    }
    Some(equalities)
}

/// Detects duplicates, which arise because an inner join's `ON` is recorded once for each of its tables.
fn is_same_equality(one: &Fact, other: &Fact) -> bool {
    match (one, other) {
        (Fact::Linked(left, right), Fact::Linked(other_left, other_right)) => {
            (left, right) == (other_left, other_right)
        }
        (Fact::Among(column, operands), Fact::Among(other, other_operands)) => {
            (column, operands) == (other, other_operands)
        }
        _ => false,
    }
}
