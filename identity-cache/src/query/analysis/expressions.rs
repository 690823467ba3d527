//! The walk over expressions, which finds their subqueries and refuses whatever can change without a write.

use sqlparser::ast::{
    AccessExpr, BinaryOperator, CastKind, Expr, Ident, InTarget, OrderByExpr, OrderBySort, Query, SearchModifier,
    Subscript, UnaryOperator, Value as Literal, WindowFrameBound, WindowSpec,
};

use super::names::{Context, Resolved};
use super::output::Output;
use super::refusal::require;
use super::{Refusal, Walk};
use crate::dialect::Grammar;
use crate::dialect::functions::{
    TypeKind, kind_of_type, may_be_relative_time, needs_no_brackets, reads_only_the_clock,
};

impl Walk<'_> {
    pub(super) fn all<'e>(
        &mut self,
        expressions: impl IntoIterator<Item = &'e Expr>,
        context: Context<'_>,
    ) -> Result<(), Refusal> {
        expressions.into_iter().try_for_each(|expr| self.expression(expr, context))
    }

    pub(super) fn expression(&mut self, expr: &Expr, context: Context<'_>) -> Result<(), Refusal> {
        self.nested(|walk| walk.parts(expr, context))
    }

    /// As [`expression`](Self::expression), for a `WHERE`. MySQL's full-text `MATCH … AGAINST` is accepted only here,
    /// as a condition. Whether a row matches depends on that row alone, but its score depends on the server's
    /// statistics.
    pub(super) fn test(&mut self, expr: &Expr, context: Context<'_>) -> Result<(), Refusal> {
        use SearchModifier::{InBooleanMode, InNaturalLanguageMode};
        match expr {
            Expr::Nested(inner) => self.nested(|walk| walk.test(inner, context)),
            Expr::BinaryOp { left, op: BinaryOperator::And | BinaryOperator::Or, right } => {
                self.nested(|walk| walk.test(left, context).and_then(|()| walk.test(right, context)))
            }
            Expr::MatchAgainst {
                columns,
                match_value,
                opt_search_modifier: None | Some(InBooleanMode | InNaturalLanguageMode),
            } => {
                for column in columns {
                    self.name(&Vec::from_iter(column.0.iter().filter_map(|part| part.as_ident().cloned())), context)?;
                }
                self.literal(&match_value.value)
            }
            _ => self.expression(expr, context),
        }
    }

    /// As [`expression`](Self::expression), for a select list or an `ORDER BY`. A bare column there is returned or
    /// sorted as it is stored, and so is not added to `operand_names`.
    pub(super) fn output(&mut self, expr: &Expr, context: Context<'_>) -> Result<(), Refusal> {
        match expr {
            Expr::Identifier(name) => self.name(std::slice::from_ref(name), context),
            Expr::CompoundIdentifier(path) => self.name(path, context),
            _ => self.expression(expr, context),
        }
    }

    fn parts(&mut self, expr: &Expr, context: Context<'_>) -> Result<(), Refusal> {
        let operands: Vec<&Expr> = match expr {
            Expr::Identifier(name) => {
                self.operand_names.insert(self.normalize(name));
                return self.output(expr, context);
            }
            Expr::CompoundIdentifier(path) => {
                self.operand_names.extend(path.last().map(|name| self.normalize(name)));
                return self.output(expr, context);
            }
            Expr::Value(literal) => return self.literal(&literal.value),
            Expr::TypedString(typed) => {
                require(!matches!(kind_of_type(&typed.data_type.to_string()), TypeKind::Other), "a cast")?;
                return self.literal(&typed.value.value);
            }
            Expr::Function(function) => return self.function(function, context),
            Expr::Exists { subquery, negated: _ } => return self.subquery(subquery, context).map(drop),
            // In a scalar subquery, a second row is an error or takes the place of the first. So outer conditions
            // cannot be pushed down into it.
            Expr::Subquery(subquery) => {
                return self.subquery(subquery, context).map(|output| self.stop_conditions_at(&output));
            }
            Expr::QualifiedWildcard(item, _) => return self.whole_row(item),
            Expr::Prefixed { prefix, value } if prefix.value.starts_with('_') => vec![value],
            Expr::Nested(inner) => return self.expression(inner, context),
            Expr::CompoundFieldAccess { root, access_chain } => {
                for access in access_chain {
                    match access {
                        AccessExpr::Subscript(Subscript::Index { index }) => self.expression(index, context)?,
                        AccessExpr::Subscript(Subscript::Slice { lower_bound, upper_bound, stride: None }) => {
                            self.all(lower_bound.iter().chain(upper_bound), context)?;
                        }
                        _ => return Err(Refusal::Unsupported("an expression")),
                    }
                }
                return self.expression(root, context);
            }
            Expr::Tuple(items) => return self.all(items, context),
            Expr::Array(array) => return self.all(&array.elem, context),
            Expr::GroupingSets(sets) | Expr::Cube(sets) | Expr::Rollup(sets) => {
                return self.all(sets.iter().flatten(), context);
            }
            Expr::Case { operand, conditions, else_result, .. } => {
                let arms = conditions.iter().flat_map(|arm| [&arm.condition, &arm.result]);
                return self.all(arms.chain(operand.as_deref()).chain(else_result.as_deref()), context);
            }
            Expr::BinaryOp { left, op: BinaryOperator::And | BinaryOperator::Or, right } => {
                return self.all([&**left, right], context);
            }
            Expr::AnyOp { left, compare_op: op, right, is_some: _ } if let Expr::Subquery(subquery) = &**right => {
                self.check_operator(op, [left, right], context)?;
                self.subquery(subquery, context)?;
                vec![left]
            }
            Expr::BinaryOp { left, op, right }
            | Expr::AnyOp { left, compare_op: op, right, is_some: _ }
            | Expr::AllOp { left, compare_op: op, right } => {
                self.check_operator(op, [left, right], context)?;
                vec![left, right]
            }
            Expr::UnaryOp { op, expr } => {
                use UnaryOperator::{BitwiseNot, Minus, Not, Plus};
                require(matches!(op, Plus | Minus | Not | BitwiseNot), "an operator")?;
                vec![expr]
            }
            Expr::In { expr, target, negated: _, global: false } => {
                match target {
                    InTarget::List(list) => self.all(list, context)?,
                    InTarget::Subquery(subquery) => drop(self.subquery(subquery, context)?),
                    _ => return Err(Refusal::Unsupported("an `IN`")),
                }
                vec![expr]
            }
            Expr::Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, data_type, format: None } => {
                self.check_cast(expr, data_type, context)?;
                vec![expr]
            }
            Expr::IsFalse(expr)
            | Expr::IsNotFalse(expr)
            | Expr::IsTrue(expr)
            | Expr::IsNotTrue(expr)
            | Expr::IsNull(expr)
            | Expr::IsNotNull(expr)
            | Expr::IsUnknown(expr)
            | Expr::IsNotUnknown(expr)
            | Expr::Collate { expr, collation: _ }
            | Expr::Extract { expr, field: _, syntax: _ }
            | Expr::Ceil { expr, field: _ }
            | Expr::Floor { expr, field: _ } => vec![expr],
            Expr::Interval(interval) => vec![&interval.value],
            Expr::IsDistinctFrom(left, right)
            | Expr::IsNotDistinctFrom(left, right)
            | Expr::AtTimeZone { timestamp: left, time_zone: right }
            | Expr::Position { expr: left, r#in: right } => vec![left, right],
            Expr::Between { expr, low, high, negated: _ } => vec![expr, low, high],
            Expr::Like { expr, pattern, escape_char, negated: _, any: false }
            | Expr::ILike { expr, pattern, escape_char, negated: _, any: false }
            | Expr::SimilarTo { expr, pattern, escape_char, negated: _ } => {
                [&**expr, pattern].into_iter().chain(escape_char.as_deref()).collect()
            }
            Expr::Substring { expr, substring_from, substring_for, special: _, shorthand: _ } => {
                [&**expr].into_iter().chain(substring_from.as_deref()).chain(substring_for.as_deref()).collect()
            }
            Expr::Trim { expr, trim_what, trim_characters, trim_where: _ } => {
                [&**expr].into_iter().chain(trim_what.as_deref()).chain(trim_characters.iter().flatten()).collect()
            }
            _ => return Err(Refusal::Unsupported("an expression")),
        };
        // Every operator that gets here binds more tightly than `AND`. If an operand is an `AND` or `OR` without
        // brackets, the parser has misjudged a precedence, and the conditions around it cannot be trusted.
        let is_logical =
            |part: &&Expr| matches!(part, Expr::BinaryOp { op: BinaryOperator::And | BinaryOperator::Or, .. });
        require(!operands.iter().any(is_logical), "an expression")?;
        self.all(operands, context)
    }

    /// Walks a subquery in an expression, and records its output for `conditions.rs`.
    pub(super) fn subquery(&mut self, query: &Query, context: Context<'_>) -> Result<Output, Refusal> {
        let output = self.query(query, context)?;
        self.subqueries.insert(std::ptr::from_ref(query).addr(), output.clone());
        Ok(output)
    }

    fn name(&mut self, path: &[Ident], context: Context<'_>) -> Result<(), Refusal> {
        let Some(last) = path.last() else { return Ok(()) };
        if path.len() == 1 && last.quote_style.is_none() && needs_no_brackets(&last.value) {
            if !reads_only_the_clock(&last.value, self.dialect.grammar()) {
                return Err(Refusal::Function(last.value.clone()));
            }
            self.note_ageing(Refusal::ClockFunction(last.value.clone()));
            return Ok(());
        }
        let resolved = self.resolve(path, context.scope);
        let first_own = self.open_blocks.last().map_or(0, |block| self.blocks[*block].mentions.start);
        self.possibly_outer_names +=
            usize::from(!matches!(resolved, Resolved::Column(column) if column.read >= first_own));
        match resolved {
            Resolved::NoSuchColumn => return Err(Refusal::UnknownName(last.value.clone())),
            Resolved::Uncertain if path.len() > 1 => self.check_not_a_call(&self.normalize(last))?,
            Resolved::Uncertain | Resolved::Column(_) => {}
        }
        self.used_names.insert(self.normalize(last));
        Ok(())
    }

    fn literal(&mut self, literal: &Literal) -> Result<(), Refusal> {
        if matches!(literal, Literal::Placeholder(name) if !name.starts_with('$') || self.open_view.is_some()) {
            return Err(Refusal::Variable);
        }
        let is_relative = literal.clone().into_string().is_some_and(|text| may_be_relative_time(&text));
        if is_relative && self.dialect.grammar() == Grammar::Postgres {
            self.note_ageing(Refusal::Clock);
        }
        Ok(())
    }

    pub(super) fn window(&mut self, window: &WindowSpec, context: Context<'_>) -> Result<(), Refusal> {
        let WindowSpec { partition_by, order_by, window_frame, window_name: _ } = window;
        let bounds = window_frame.iter().flat_map(|frame| [&frame.start_bound].into_iter().chain(&frame.end_bound));
        let distances = bounds.filter_map(|bound| match bound {
            WindowFrameBound::CurrentRow => None,
            WindowFrameBound::Preceding(distance) | WindowFrameBound::Following(distance) => distance.as_deref(),
        });
        self.all(partition_by.iter().chain(distances), context)?;
        self.order(order_by, context)
    }

    pub(super) fn order(&mut self, order: &[OrderByExpr], context: Context<'_>) -> Result<(), Refusal> {
        for OrderByExpr { expr, options, with_fill } in order {
            require(with_fill.is_none() && !matches!(options.sort, Some(OrderBySort::Using(_))), "an order")?;
            self.output(expr, context)?;
        }
        Ok(())
    }
}
