//! The walk over expressions, which finds their subqueries and refuses whatever can change without a write.

use sqlparser::ast::{
    AccessExpr, BinaryOperator, CastKind, DataType, Expr, Function, FunctionArg, FunctionArgExpr,
    FunctionArgumentClause, FunctionArguments, Ident, InTarget, OrderByExpr, OrderBySort, Subscript, UnaryOperator,
    Value as Literal, WindowFrameBound, WindowSpec, WindowType,
};

use super::names::{Context, Resolved};
use super::refusal::require;
use super::{Refusal, Walk};
use crate::dialect::functions::{TypeKind, is_immutable, kind_of_type, may_be_relative_time, needs_no_brackets};
use crate::dialect::{Equality, Grammar};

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

    /// As [`expression`](Self::expression), where a column by itself is returned or sorted as it is stored.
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
            Expr::Subquery(subquery) | Expr::Exists { subquery, negated: _ } => return self.query(subquery, context),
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
            Expr::BinaryOp { left, op, right }
            | Expr::AnyOp { left, compare_op: op, right, is_some: _ }
            | Expr::AllOp { left, compare_op: op, right } => {
                if !self.is_immutable_operator(op, [left, right], context) {
                    return Err(Refusal::Operator(op.to_string()));
                }
                // `%` is accepted only beside a number, and pg_trgm overloads it for texts.
                if *op != BinaryOperator::Modulo {
                    self.check_not_overloaded(&op.to_string())?;
                }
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
                    InTarget::Subquery(subquery) => self.query(subquery, context)?,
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
        // Nothing here binds more loosely than `AND`. If one stands below it unbracketed, the parser has misjudged
        // a precedence, and the conditions around it could not be trusted.
        let is_logical =
            |part: &&Expr| matches!(part, Expr::BinaryOp { op: BinaryOperator::And | BinaryOperator::Or, .. });
        require(!operands.iter().any(is_logical), "an expression")?;
        self.all(operands, context)
    }

    fn name(&mut self, path: &[Ident], context: Context<'_>) -> Result<(), Refusal> {
        let Some(last) = path.last() else { return Ok(()) };
        if path.len() == 1 && last.quote_style.is_none() && needs_no_brackets(&last.value) {
            return Err(Refusal::Function(last.value.clone()));
        }
        // On PostgreSQL, `products.f` can call a function `f`.
        match self.resolve(path, context.scope) {
            Resolved::NoSuchColumn => return Err(Refusal::UnknownName(last.value.clone())),
            Resolved::Uncertain if path.len() > 1 => self.check_not_overloaded(&self.normalize(last))?,
            Resolved::Uncertain | Resolved::Column(_) => {}
        }
        self.used_names.insert(self.normalize(last));
        Ok(())
    }

    /// Which routine a name stands for depends on types that are not known here, so any that has it counts.
    fn check_not_overloaded(&self, name: &str) -> Result<(), Refusal> {
        if self.catalog.mutable_routines.contains(name) { Err(Refusal::Function(name.into())) } else { Ok(()) }
    }

    fn literal(&self, literal: &Literal) -> Result<(), Refusal> {
        let is_relative = literal.clone().into_string().is_some_and(|text| may_be_relative_time(&text));
        match literal {
            Literal::Placeholder(name) if !name.starts_with('$') => Err(Refusal::Variable),
            _ if is_relative && self.dialect.grammar() == Grammar::Postgres => Err(Refusal::Clock),
            _ => Ok(()),
        }
    }

    fn check_cast(&self, value: &Expr, target: &DataType, context: Context<'_>) -> Result<(), Refusal> {
        let is_dated = self.as_column(value, context.scope).is_some_and(|column| self.column_info(column).is_dated);
        match kind_of_type(&target.to_string()) {
            TypeKind::Plain => Ok(()),
            TypeKind::Time
                if is_dated || matches!(value, Expr::Value(one) if !matches!(one.value, Literal::Placeholder(_))) =>
            {
                Ok(())
            }
            TypeKind::Time => Err(Refusal::Clock),
            TypeKind::Other => Err(Refusal::Unsupported("a cast")),
        }
    }

    fn is_immutable_operator(&self, operator: &BinaryOperator, operands: [&Expr; 2], context: Context<'_>) -> bool {
        use BinaryOperator::*;
        let is_number = |operand: &Expr| {
            matches!(operand, Expr::Value(literal) if matches!(literal.value, Literal::Number(..)))
                || self
                    .as_column(operand, context.scope)
                    .is_some_and(|column| self.column_info(column).equality == Some(Equality::Number))
        };
        match operator {
            // Between texts it is pg_trgm's test, which a setting steers.
            Modulo => self.dialect.grammar() != Grammar::Postgres || operands.into_iter().any(is_number),
            Plus | Minus | Multiply | Divide | MyIntegerDivide | StringConcat | Gt | Lt | GtEq | LtEq | Spaceship
            | Eq | NotEq | Is | IsNot | Glob | BitwiseOr | BitwiseAnd | PGBitwiseShiftLeft | PGBitwiseShiftRight
            | PGExp | PGOverlap | PGRegexMatch | PGRegexIMatch | PGRegexNotMatch | PGRegexNotIMatch | PGStartsWith
            | Arrow | LongArrow | HashArrow | HashLongArrow | AtAt | AtArrow | ArrowAt | Question | QuestionAnd
            | QuestionPipe | HashMinus | AndLt | AndGt => true,
            _ => false,
        }
    }

    fn function(&mut self, function: &Function, context: Context<'_>) -> Result<(), Refusal> {
        let Function { name, uses_odbc_syntax, parameters, args, within_group, filter, over, null_treatment: _ } =
            function;
        let bare = name.0.first().and_then(|part| part.as_ident()).filter(|bare| bare.quote_style.is_none());
        let called = bare.filter(|_| name.0.len() == 1).map_or("", |bare| bare.value.as_str());
        let first_column = match args {
            FunctionArguments::List(list) => match list.args.first() {
                Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(first))) => self.as_column(first, context.scope),
                _ => None,
            },
            _ => None,
        };
        let first_column = first_column.map(|column| self.column_info(column));
        let takes_date = called.eq_ignore_ascii_case("date") && first_column.is_some_and(|column| column.is_dated);
        if !takes_date && !is_immutable(called, self.dialect.grammar()) {
            return Err(Refusal::Function(name.to_string()));
        }
        self.check_not_overloaded(&called.to_ascii_lowercase())?;
        require(!uses_odbc_syntax && *parameters == FunctionArguments::None, "a call")?;
        match args {
            FunctionArguments::None => {}
            FunctionArguments::Subquery(subquery) => self.query(subquery, context)?,
            FunctionArguments::List(list) => {
                for argument in &list.args {
                    match argument {
                        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => self.expression(expr, context)?,
                        FunctionArg::Unnamed(FunctionArgExpr::Wildcard) => {}
                        _ => return Err(Refusal::Unsupported("an argument")),
                    }
                }
                for clause in &list.clauses {
                    let FunctionArgumentClause::OrderBy(order) = clause else {
                        return Err(Refusal::Unsupported("an argument"));
                    };
                    self.order(order, context)?;
                }
            }
        }
        self.order(within_group, context)?;
        self.all(filter.as_deref(), context)?;
        match over {
            Some(WindowType::WindowSpec(window)) => self.window(window, context),
            Some(WindowType::NamedWindow(_)) | None => Ok(()),
        }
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
