//! Weakening conditions to equalities.
//!
//! A condition is weakened to an `OR` of alternatives, each an `AND` of equalities. Whatever else it says, such as a
//! `NOT`, a range or `IS NULL`, counts as true. So a row that passes the real condition passes the weakened one. As in
//! SQL, no equality holds for NULL.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use sqlparser::ast::{BinaryOperator, Expr, InTarget, Query, Value as Literal};

use super::Walk;
use super::calls::only_argument;
use super::names::{ColumnRef, NameScope};
use super::output::Output;
use super::parse::DEEPEST;
use crate::dialect::Grammar;
use crate::key::Value;

/// A condition with more alternatives than this is weakened further.
const MOST_ALTERNATIVES: usize = 100;

/// What a column is compared with.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::query) enum Operand {
    Literal(Value),
    /// The bound value at this position.
    Bound(usize),
    /// Each element of the bound array at this position.
    Elements(usize),
}

/// `function(column) = operand`, or `function(column) = function(operand)`.
#[derive(Clone)]
pub(super) struct Call {
    pub(super) function: String,
    /// The function is the database's built-in `lower`.
    pub(super) is_lower: bool,
    pub(super) column: ColumnRef,
    pub(super) operand: Operand,
    pub(super) is_on_both_sides: bool,
}

/// One equality, or some that hold together.
#[derive(Clone)]
pub(super) enum Fact {
    /// Two columns are equal. They are kept in the order in which they were written, because SQLite chooses the
    /// collation by that order.
    Linked(ColumnRef, ColumnRef),
    Among(ColumnRef, Arc<[Operand]>),
    Call(Box<Call>),
    /// These facts hold for the *witness*: the row of a subquery that makes its `EXISTS` or `IN` true.
    OfWitness(Arc<[Fact]>),
    /// These facts hold if the mention at this index has a real row, and not the NULLs of an outer join.
    IfPresent(usize, Arc<[Fact]>),
}

impl Fact {
    /// The mentions that must have a row for this equality to hold.
    pub(super) fn reads(&self) -> impl Iterator<Item = usize> + use<> {
        let columns = match self {
            Self::Linked(one, other) => [Some(*one), Some(*other)],
            Self::Among(column, _) => [Some(*column), None],
            Self::Call(call) => [Some(call.column), None],
            Self::OfWitness(_) | Self::IfPresent(..) => [None, None],
        };
        columns.into_iter().flatten().map(|column| column.read)
    }

    /// This fact without anything that it says about `mentions`, or `None` if nothing is left. Nested lists of facts
    /// are shared, so `done` memoizes the result for each list by its address.
    fn without(&self, mentions: &Range<usize>, done: &mut HashMap<usize, Arc<[Self]>>) -> Option<Self> {
        let mut rest = |facts: &Arc<[Self]>| {
            let address = Arc::as_ptr(facts).addr();
            done.get(&address).cloned().unwrap_or_else(|| {
                let rest: Arc<[Self]> = facts.iter().filter_map(|fact| fact.without(mentions, done)).collect();
                done.insert(address, rest.clone());
                rest
            })
        };
        match self {
            Self::OfWitness(facts) => Some(Self::OfWitness(rest(facts))),
            Self::IfPresent(read, facts) => (!mentions.contains(read)).then(|| Self::IfPresent(*read, rest(facts))),
            _ => (!self.reads().any(|read| mentions.contains(&read))).then(|| self.clone()),
        }
    }
}

/// A weakened condition. It holds if all the facts of one of its alternatives do. There is at least one alternative.
#[derive(Clone)]
pub(super) struct Condition(pub(super) Vec<Vec<Fact>>);

impl Condition {
    pub(super) fn always() -> Self {
        Self(vec![Vec::new()])
    }

    fn of(facts: impl IntoIterator<Item = Fact>) -> Self {
        Self(vec![facts.into_iter().collect()])
    }

    pub(super) fn and(&self, other: &Self) -> Self {
        if self.0.len() * other.0.len() > MOST_ALTERNATIVES {
            return if self.0.len() <= other.0.len() { self } else { other }.clone();
        }
        Self(self.0.iter().flat_map(|ours| other.0.iter().map(move |theirs| [&ours[..], theirs].concat())).collect())
    }

    fn or(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        if self.0.len() > MOST_ALTERNATIVES || self.0.iter().any(Vec::is_empty) { Self::always() } else { self }
    }

    /// The facts of the condition's only alternative. Empty if it has several.
    fn certain_facts(&self) -> Arc<[Fact]> {
        if let [only] = &self.0[..] { only[..].into() } else { [].into() }
    }

    /// A condition that says: this condition's certain facts hold whenever one of the mentions in `reads` has a real
    /// row.
    pub(super) fn if_present(&self, reads: impl IntoIterator<Item = usize>) -> Self {
        let facts = self.certain_facts();
        let reads = BTreeSet::from_iter(reads.into_iter().filter(|_| !facts.is_empty()));
        Self::of(reads.into_iter().map(|read| Fact::IfPresent(read, facts.clone())))
    }

    pub(super) fn without(&self, mentions: &Range<usize>) -> Self {
        let done = &mut HashMap::new();
        Self(
            self.0.iter().map(|facts| facts.iter().filter_map(|fact| fact.without(mentions, done)).collect()).collect(),
        )
    }
}

impl Walk<'_> {
    /// The weakened form of `expr`, which has been walked.
    pub(super) fn condition(&mut self, expr: &Expr, scope: &NameScope<'_>) -> Condition {
        let condition = self.weaken(expr, scope, self.depth);
        self.has_new_marks |= condition.0.iter().flatten().flat_map(Fact::reads).any(|read| !scope.has_table(read));
        condition
    }

    fn weaken(&self, expr: &Expr, scope: &NameScope<'_>, depth: usize) -> Condition {
        let part = |part| self.weaken(part, scope, depth + 1);
        match expr {
            _ if depth > DEEPEST => Condition::always(),
            Expr::Nested(inner) => part(inner),
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => part(left).and(&part(right)),
            Expr::BinaryOp { left, op: BinaryOperator::Or, right } => part(left).or(part(right)),
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => {
                let one_way = |one, other| {
                    self.among(one, std::slice::from_ref(other), scope)
                        .or_else(|| self.call(one, other, scope))
                        .or_else(|| self.in_subquery(one, subquery_of(other)?, scope))
                };
                let linked = || self.link(self.as_column(left, Some(scope))?, self.as_column(right, Some(scope))?);
                Condition::of(linked().or_else(|| one_way(left, right)).or_else(|| one_way(right, left)))
            }
            Expr::In { expr, target: InTarget::List(list), negated: false, .. } => {
                Condition::of(self.among(expr, list, scope))
            }
            Expr::In { expr, target: InTarget::Subquery(subquery), negated: false, .. } => {
                Condition::of(self.in_subquery(expr, subquery, scope))
            }
            Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. } => {
                Condition::of(match (self.as_column(left, Some(scope)), self.as_operand(right), &**right) {
                    (Some(column), Some(Operand::Bound(array)), _) => {
                        Some(Fact::Among(column, [Operand::Elements(array)].into()))
                    }
                    (_, _, Expr::Subquery(subquery)) => self.in_subquery(left, subquery, scope),
                    _ => None,
                })
            }
            Expr::Exists { subquery, negated: false } => {
                let block = self.output_of(subquery).and_then(|output| output.block).map(|block| &self.blocks[block]);
                let block = block.filter(|block| !block.may_aggregate);
                Condition::of(block.map(|block| Fact::OfWitness(block.condition.certain_facts())))
            }
            _ => Condition::always(),
        }
    }

    fn output_of(&self, subquery: &Query) -> Option<&Output> {
        self.subqueries.get(&std::ptr::from_ref(subquery).addr())
    }

    /// The fact that two columns are equal, if they are of the same kind. Columns of different kinds are compared after
    /// a conversion, which can make different values equal.
    fn link(&self, left: ColumnRef, right: ColumnRef) -> Option<Fact> {
        (self.column_info(left).equality? == self.column_info(right).equality?).then_some(Fact::Linked(left, right))
    }

    fn in_subquery(&self, column: &Expr, subquery: &Query, scope: &NameScope<'_>) -> Option<Fact> {
        let output = self.output_of(subquery)?;
        let linked = self.link(self.as_column(column, Some(scope))?, output.only_source()?)?;
        let of_subquery = self.blocks[output.block?].condition.certain_facts();
        Some(Fact::OfWitness(of_subquery.iter().cloned().chain([linked]).collect()))
    }

    fn among(&self, column: &Expr, values: &[Expr], scope: &NameScope<'_>) -> Option<Fact> {
        let operands: Option<Arc<[_]>> = values.iter().map(|value| self.as_operand(value)).collect();
        Some(Fact::Among(self.as_column(column, Some(scope))?, operands?))
    }

    fn call(&self, of_column: &Expr, value: &Expr, scope: &NameScope<'_>) -> Option<Fact> {
        let (function, column) = self.as_call(of_column)?;
        let argument = self.as_call(value).filter(|(other, _)| *other == function).map(|(_, argument)| argument);
        let column = self.as_column(column, Some(scope))?;
        let is_built_in =
            self.catalog.definitions.routines.get(&(None, function.clone())).is_none_or(|own| own.is_compiled);
        let is_lower = function == "lower" && is_built_in;
        // A function other than `lower` may return a value for NULL, so the equality could hold for a row that an outer
        // join has padded.
        if !is_lower && (!scope.has_table(column.read) || self.mentions[column.read].may_be_padded) {
            return None;
        }
        Some(Fact::Call(Box::new(Call {
            column,
            is_lower,
            operand: self.as_operand(argument.unwrap_or(value))?,
            is_on_both_sides: argument.is_some(),
            function,
        })))
    }

    /// The name of the function and its argument, if `expr` is a call with one.
    fn as_call<'e>(&self, expr: &'e Expr) -> Option<(String, &'e Expr)> {
        match expr {
            Expr::Nested(inner) => self.as_call(inner),
            Expr::Function(function) if let Some((None, name)) = self.function_name(&function.name) => {
                Some((name, only_argument(function)?))
            }
            _ => None,
        }
    }

    fn as_operand(&self, expr: &Expr) -> Option<Operand> {
        let literal = match expr {
            Expr::Nested(inner) => return self.as_operand(inner),
            Expr::Value(literal) => &literal.value,
            _ => return None,
        };
        Some(match literal {
            Literal::Placeholder(name) => {
                Operand::Bound(name.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1)?)
            }
            Literal::Number(digits, false) => Operand::Literal(Value::Int(digits.to_string().parse().ok()?)),
            Literal::SingleQuotedString(text) if self.dialect.grammar() == Grammar::Sqlite => {
                Operand::Literal(Value::LooseText(text.clone()))
            }
            Literal::SingleQuotedString(text) => Operand::Literal(Value::Text(text.clone())),
            _ => return None,
        })
    }
}

fn subquery_of(expr: &Expr) -> Option<&Query> {
    match expr {
        Expr::Nested(inner) => subquery_of(inner),
        Expr::Subquery(subquery) => Some(subquery),
        _ => None,
    }
}
