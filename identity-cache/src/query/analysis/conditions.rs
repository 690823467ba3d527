//! From conditions to the values that they pin a table to.
//!
//! A condition is weakened to alternatives that each consist of equalities. Whatever else it says, such as a `NOT`,
//! a range or `IS NULL`, counts as true. So a row that passes the real condition passes the weakened one, and no
//! equality holds for NULL.

use std::sync::Arc;

use sqlparser::ast::{BinaryOperator, Expr, InTarget, Value as Literal};

use super::Walk;
use super::names::{ColumnRef, NameScope};
use super::parse::DEEPEST;
use crate::dialect::{Equality, Grammar};
use crate::entry::Keyspace;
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

/// The rows of a table that have, in each column of one of its keys, one of some values.
#[derive(Clone)]
pub(in crate::query) struct Pin {
    /// The marks of that key.
    pub(in crate::query) marks: &'static Keyspace,
    pub(in crate::query) columns: Vec<(Equality, Arc<[Operand]>)>,
}

/// One equality.
#[derive(Clone)]
enum Fact {
    Linked(ColumnRef, ColumnRef),
    Among(ColumnRef, Arc<[Operand]>),
}

/// It holds if all the facts of one of its alternatives do. There is at least one alternative.
#[derive(Clone)]
pub(super) struct Condition(Vec<Vec<Fact>>);

impl Condition {
    pub(super) fn always() -> Self {
        Self(vec![Vec::new()])
    }

    fn of(fact: Option<Fact>) -> Self {
        Self(vec![fact.into_iter().collect()])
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
}

impl Walk<'_> {
    /// The weakened form of `expr`.
    pub(super) fn condition(&self, expr: &Expr, scope: &NameScope<'_>) -> Condition {
        self.weaken(expr, scope, self.depth)
    }

    fn weaken(&self, expr: &Expr, scope: &NameScope<'_>, depth: usize) -> Condition {
        let part = |part| self.weaken(part, scope, depth + 1);
        match expr {
            _ if depth > DEEPEST => Condition::always(),
            Expr::Nested(inner) => part(inner),
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => part(left).and(&part(right)),
            Expr::BinaryOp { left, op: BinaryOperator::Or, right } => part(left).or(part(right)),
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => Condition::of(
                self.link(left, right, scope)
                    .or_else(|| self.among(left, std::slice::from_ref(right), scope))
                    .or_else(|| self.among(right, std::slice::from_ref(left), scope)),
            ),
            Expr::In { expr, target: InTarget::List(list), negated: false, .. } => {
                Condition::of(self.among(expr, list, scope))
            }
            Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. } => {
                Condition::of(match (self.as_column(left, Some(scope)), self.as_operand(right)) {
                    (Some(column), Some(Operand::Bound(array))) => {
                        Some(Fact::Among(column, [Operand::Elements(array)].into()))
                    }
                    _ => None,
                })
            }
            _ => Condition::always(),
        }
    }

    /// Columns of different kinds are compared after a conversion, which can make unlike values equal.
    fn link(&self, left: &Expr, right: &Expr, scope: &NameScope<'_>) -> Option<Fact> {
        let left = self.as_column(left, Some(scope))?;
        let right = self.as_column(right, Some(scope))?;
        (self.column_info(left).equality? == self.column_info(right).equality?).then_some(Fact::Linked(left, right))
    }

    fn among(&self, column: &Expr, values: &[Expr], scope: &NameScope<'_>) -> Option<Fact> {
        let operands: Option<Arc<[_]>> = values.iter().map(|value| self.as_operand(value)).collect();
        Some(Fact::Among(self.as_column(column, Some(scope))?, operands?))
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

    /// Records that only the rows of this mention of a table which can meet `condition` matter.
    pub(super) fn pin(&mut self, read: usize, condition: &Condition) {
        self.reads[read].0.pins = condition.0.iter().map(|facts| self.narrowest_pin(read, facts)).collect();
    }

    fn narrowest_pin(&self, read: usize, facts: &[Fact]) -> Option<Pin> {
        self.reads[read].0.table.key_marks.iter().find_map(|marks| {
            let pinned = |name: &String| {
                let column = self.column_of(read, name)?;
                Some((self.column_info(column).equality?, values_of(column, facts)?))
            };
            Some(Pin { marks, columns: marks.name.columns.iter().map(pinned).collect::<Option<_>>()? })
        })
    }
}

/// The shortest list that `facts` say the value of `column` is in, directly or through other columns.
fn values_of(column: ColumnRef, facts: &[Fact]) -> Option<Arc<[Operand]>> {
    let mut equal = vec![column];
    let next = |equal: &[ColumnRef]| {
        facts.iter().find_map(|fact| match fact {
            Fact::Linked(one, other) if equal.contains(one) && !equal.contains(other) => Some(*other),
            Fact::Linked(one, other) if equal.contains(other) && !equal.contains(one) => Some(*one),
            _ => None,
        })
    };
    while let Some(linked) = next(&equal) {
        equal.push(linked);
    }
    let lists = facts.iter().filter_map(|fact| match fact {
        Fact::Among(column, operands) if equal.contains(column) => Some(operands),
        _ => None,
    });
    lists.min_by_key(|operands| (matches!(operands[..], [Operand::Elements(_)]), operands.len())).cloned()
}
