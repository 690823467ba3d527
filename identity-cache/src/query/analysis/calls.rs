//! Which functions, operators and casts give a result that follows from their arguments.
//!
//! Overloads are resolved by argument types, which are not known here. So a call is accepted only if every routine of
//! that name is acceptable.

use sqlparser::ast::{
    BinaryOperator, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause, FunctionArguments,
    ObjectName, Value as Literal, WindowType,
};

use super::names::Context;
use super::refusal::require;
use super::{Refusal, Walk};
use crate::dialect::functions::{TypeKind, is_aggregate, is_immutable, kind_of_type, lists, reads_only_the_clock};
use crate::dialect::{Equality, Grammar, Routine};

impl Walk<'_> {
    fn own_routine(&self, schema: Option<&str>, name: &str) -> Option<Routine> {
        self.catalog.definitions.routines.get(&(schema.map(String::from), name.into())).copied()
    }

    /// Whether every routine called `name` is immutable. Also records the version of any user-defined one. `is_listed`
    /// says that this crate's own list accepts the built-in routines of that name, which may depend on the session
    /// settings that a scope covers.
    fn accept_routine(&mut self, schema: Option<&str>, name: &str, is_listed: bool) -> bool {
        let Some(own) = self.own_routine(schema, name) else {
            return schema.is_none() && (is_listed || lists(&self.catalog.definitions.immutable_built_ins, name));
        };
        // An extension's compiled overload of a listed name, such as `=` or `lower` for its own types, is taken to mean
        // what the built-in one does. So its version is not recorded.
        self.routines.extend((!is_listed || !own.is_compiled).then_some(own.version));
        own.is_immutable && (is_listed || !own.has_mutable_namesake)
    }

    /// On PostgreSQL, `products.f` can call a function `f`.
    pub(super) fn check_not_a_call(&mut self, name: &str) -> Result<(), Refusal> {
        let is_safe = self.dialect.grammar() != Grammar::Postgres || self.accept_routine(None, name, true);
        if is_safe { Ok(()) } else { Err(Refusal::Function(name.into())) }
    }

    /// The schema and the name of a function, as the catalog has them. A built-in one has no schema.
    pub(super) fn function_name(&self, written: &ObjectName) -> Option<(Option<String>, String)> {
        let is_quoted = written.0.last()?.as_ident()?.quote_style.is_some();
        let name = self.table_name(written).ok()?;
        match self.dialect.grammar() {
            Grammar::Postgres => Some((name.schema.filter(|schema| schema != "pg_catalog"), name.name)),
            Grammar::Mysql => Some((name.schema, name.name.to_ascii_lowercase())),
            Grammar::Sqlite => (!is_quoted).then_some((name.schema, name.name)),
        }
    }

    /// Refuses a function that is unsafe to cache. Otherwise returns whether it may be an aggregate.
    pub(super) fn check_function(&mut self, written: &ObjectName) -> Result<bool, Refusal> {
        let refusal = || Refusal::Function(written.to_string());
        let (schema, name) = self.function_name(written).ok_or_else(refusal)?;
        let grammar = self.dialect.grammar();
        let is_listed = schema.is_none() && is_immutable(&name, grammar);
        let is_clock = schema.is_none() && !is_listed && reads_only_the_clock(&name, grammar);
        if !self.accept_routine(schema.as_deref(), &name, is_listed || is_clock) {
            return Err(refusal());
        }
        if is_clock {
            self.note_ageing(Refusal::ClockFunction(written.to_string()));
        }
        Ok(is_aggregate(&name)
            || lists(&self.catalog.definitions.built_in_aggregates, &name)
            || self.own_routine(schema.as_deref(), &name).is_some_and(|own| own.may_aggregate))
    }

    pub(super) fn function(&mut self, function: &Function, context: Context<'_>) -> Result<(), Refusal> {
        let Function { name, uses_odbc_syntax, parameters, args, within_group, filter, over, null_treatment: _ } =
            function;
        let dated_argument = only_argument(function).and_then(|only| self.as_column(only, context.scope));
        let takes_date = dated_argument.is_some_and(|column| self.column_info(column).is_dated)
            && self.function_name(name) == Some((None, "date".into()))
            && self.accept_routine(None, "date", true);
        let may_aggregate = !takes_date && self.check_function(name)?;
        require(!uses_odbc_syntax && *parameters == FunctionArguments::None, "a call")?;
        let possibly_outer_names = self.possibly_outer_names;
        match args {
            FunctionArguments::None => {}
            FunctionArguments::Subquery(subquery) => drop(self.subquery(subquery, context)?),
            FunctionArguments::List(list) => {
                self.arguments(&list.args, context)?;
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
        // An aggregate of an outer query's columns belongs to that query.
        let reach = if self.possibly_outer_names > possibly_outer_names { usize::MAX } else { 1 };
        for block in self.open_blocks.iter().rev().take(reach) {
            self.blocks[*block].may_aggregate |= may_aggregate && over.is_none();
        }
        if let (Some(_), Some(block)) = (over, self.open_blocks.last()) {
            self.blocks[*block].prevents_pushdown = true;
        }
        match over {
            Some(WindowType::WindowSpec(window)) => self.window(window, context),
            Some(WindowType::NamedWindow(_)) | None => Ok(()),
        }
    }

    pub(super) fn arguments(&mut self, arguments: &[FunctionArg], context: Context<'_>) -> Result<(), Refusal> {
        arguments.iter().try_for_each(|argument| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => self.expression(expr, context),
            FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(item)) => self.whole_row(item),
            FunctionArg::Unnamed(FunctionArgExpr::Wildcard) => Ok(()),
            _ => Err(Refusal::Unsupported("an argument")),
        })
    }

    pub(super) fn check_operator(
        &mut self,
        operator: &BinaryOperator,
        operands: [&Expr; 2],
        context: Context<'_>,
    ) -> Result<(), Refusal> {
        use BinaryOperator::*;
        let is_number = |operand: &Expr| {
            matches!(operand, Expr::Value(literal) if matches!(literal.value, Literal::Number(..)))
                || self
                    .as_column(operand, context.scope)
                    .is_some_and(|column| self.column_info(column).equality == Some(Equality::Number))
        };
        let is_postgres = self.dialect.grammar() == Grammar::Postgres;
        let symbol = operator.to_string();
        let is_accepted = match operator {
            // On PostgreSQL, `%` between texts can be pg_trgm's similarity test, whose result depends on a setting.
            Modulo if !is_postgres || operands.into_iter().any(is_number) => true,
            Plus | Minus | Multiply | Divide | MyIntegerDivide | StringConcat | Gt | Lt | GtEq | LtEq | Spaceship
            | Eq | NotEq | Is | IsNot | Glob | BitwiseOr | BitwiseAnd | PGBitwiseShiftLeft | PGBitwiseShiftRight
            | PGExp | PGOverlap | PGRegexMatch | PGRegexIMatch | PGRegexNotMatch | PGRegexNotIMatch | PGStartsWith
            | Arrow | LongArrow | HashArrow | HashLongArrow | AtAt | AtArrow | ArrowAt | Question | QuestionAnd
            | QuestionPipe | HashMinus | AndLt | AndGt => self.accept_routine(None, &symbol, true),
            _ => is_postgres && self.accept_routine(None, &symbol, false),
        };
        if is_accepted { Ok(()) } else { Err(Refusal::Operator(symbol)) }
    }

    pub(super) fn check_cast(&mut self, value: &Expr, target: &DataType, context: Context<'_>) -> Result<(), Refusal> {
        let is_dated = self.as_column(value, context.scope).is_some_and(|column| self.column_info(column).is_dated);
        let is_literal = matches!(value, Expr::Value(one) if !matches!(one.value, Literal::Placeholder(_)));
        let target = target.to_string();
        match kind_of_type(&target) {
            TypeKind::Plain => {}
            TypeKind::Time if is_dated || is_literal => {}
            TypeKind::Time => self.note_ageing(Refusal::Clock),
            TypeKind::Other => {
                // A cast of a literal or bound value is accepted to `regconfig`, or to the type of a text-like column
                // of a mentioned table. Such a type is an enum or a kind of text, and that table's fingerprint covers
                // it.
                let mut columns = self.mentions.iter().flat_map(|mention| &mention.info.columns);
                let is_of_a_column =
                    columns.any(|column| column.declared_type == target && column.equality == Some(Equality::Text));
                let is_known = is_of_a_column || target.eq_ignore_ascii_case("regconfig");
                require(is_known && matches!(value, Expr::Value(_)), "a cast")?;
            }
        }
        Ok(())
    }
}

/// The argument of a plain call that has just one.
pub(super) fn only_argument(function: &Function) -> Option<&Expr> {
    let FunctionArguments::List(list) = &function.args else { return None };
    let [FunctionArg::Unnamed(FunctionArgExpr::Expr(only))] = &list.args[..] else { return None };
    Some(only).filter(|_| function.over.is_none() && function.filter.is_none())
}
