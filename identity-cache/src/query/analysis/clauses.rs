//! The walk over queries and their clauses.
//!
//! The parser's structs are taken apart field by field, so that a field which it gains later is a compile error here.

use sqlparser::ast::{
    Distinct, Expr, GroupByExpr, GroupByWithModifier, LimitClause, NamedWindowExpr, OrderBy, OrderByExpr, OrderByKind,
    Query, Select, SelectFlavor, SelectItem, SelectItemQualifiedWildcardKind, SetExpr,
};

use super::conditions::Condition;
use super::from::From;
use super::names::{Context, Item, NameScope};
use super::output::Output;
use super::refusal::require;
use super::{Block, Refusal, Walk};

impl Walk<'_> {
    pub(super) fn query(&mut self, query: &Query, context: Context<'_>) -> Result<Output, Refusal> {
        let Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch,
            locks,
            for_clause,
            settings,
            format_clause,
            pipe_operators,
        } = query;
        if !locks.is_empty() {
            return Err(Refusal::Lock);
        }
        let is_standard = for_clause.is_none() && settings.is_none() && format_clause.is_none();
        require(is_standard && pipe_operators.is_empty(), "a clause")?;
        let visible = self.with_queries.len();
        with.iter().try_for_each(|with| self.with(with))?;
        let order = match order_by {
            None => &[][..],
            Some(OrderBy { kind: OrderByKind::Expressions(order), interpolate: None }) => order,
            Some(_) => return Err(Refusal::Unsupported("an order")),
        };
        let output = match &**body {
            SetExpr::Select(select) => self.nested(|walk| walk.select(select, order, context))?,
            _ => {
                let output = self.body(body, context)?;
                self.order(order, Context::none())?;
                output
            }
        };
        let limits = match limit_clause {
            None => [None, None],
            Some(LimitClause::LimitOffset { limit, offset, limit_by }) => {
                require(limit_by.is_empty(), "a limit")?;
                [limit.as_ref(), offset.as_ref().map(|offset| &offset.value)]
            }
            Some(LimitClause::OffsetCommaLimit { offset, limit }) => [Some(limit), Some(offset)],
        };
        self.all(limits.into_iter().flatten().chain(fetch.iter().flat_map(|fetch| &fetch.quantity)), Context::none())?;
        if limit_clause.is_some() || fetch.is_some() {
            self.stop_conditions_at(&output);
        }
        self.with_queries.truncate(visible);
        Ok(output)
    }

    fn body(&mut self, body: &SetExpr, context: Context<'_>) -> Result<Output, Refusal> {
        self.nested(|walk| match body {
            SetExpr::Select(select) => walk.select(select, &[], context),
            SetExpr::Query(query) => walk.query(query, context),
            SetExpr::SetOperation { left, right, op: _, set_quantifier: _ } => {
                let first = walk.body(left, context)?;
                walk.body(right, context)?;
                Ok(first.into_names())
            }
            SetExpr::Values(values) => {
                walk.all(values.rows.iter().flat_map(|row| &row.content), context)?;
                Ok(Output::default())
            }
            _ => Err(Refusal::NotAQuery),
        })
    }

    fn select(&mut self, select: &Select, order: &[OrderByExpr], outer: Context<'_>) -> Result<Output, Refusal> {
        let Select {
            distinct,
            projection,
            from: tables,
            selection,
            group_by: GroupByExpr::Expressions(groups, group_modifiers),
            having,
            named_window,
            select_modifiers,
            lateral_views,
            connect_by,
            cluster_by,
            distribute_by,
            sort_by,
            top: None,
            exclude: None,
            into: None,
            prewhere: None,
            qualify: None,
            value_table_mode: None,
            flavor: SelectFlavor::Standard,
            select_token: _,
            optimizer_hints: _,
            top_before_distinct: _,
            window_before_qualify: _,
        } = select
        else {
            return Err(Refusal::Unsupported("a clause"));
        };
        let foreign_clauses =
            lateral_views.len() + connect_by.len() + cluster_by.len() + distribute_by.len() + sort_by.len();
        let asks_server = select_modifiers.as_ref().is_some_and(|asks| asks.sql_calc_found_rows || asks.sql_no_cache);
        let has_plain_groups = group_modifiers.iter().all(|modifier| *modifier == GroupByWithModifier::Rollup);
        require(foreign_clauses == 0 && !asks_server && has_plain_groups, "a clause")?;

        let block = self.open_block(outer.block);
        let mut from = From::within(block, outer.scope);
        tables.iter().try_for_each(|table| self.joins(table, &mut from))?;
        let scope = from.scope();
        let unconditional = Context { scope: Some(&scope), block: None };
        let of_joins = self.join_conditions(&from)?;
        // A subquery in the `WHERE` or the select list matters only for the rows that pass the block's condition.
        let conditional = Context { scope: Some(&scope), block: Some(block) };
        selection.iter().try_for_each(|test| self.test(test, conditional))?;
        let condition = selection.as_ref().map_or_else(Condition::always, |test| self.condition(test, &scope));
        self.blocks[block].condition = condition.and(&of_joins);

        projection.iter().try_for_each(|item| self.select_item(item, &scope, conditional))?;
        self.all(groups.iter().chain(having), unconditional)?;
        self.order(order, unconditional)?;
        if let Some(Distinct::On(keys)) = distinct {
            self.all(keys, unconditional)?;
        }
        for window in named_window {
            if let NamedWindowExpr::WindowSpec(window) = &window.1 {
                self.window(window, unconditional)?;
            }
        }
        self.open_blocks.pop();

        let has_totals = !group_modifiers.is_empty()
            || groups
                .iter()
                .any(|group| matches!(group, Expr::Rollup(_) | Expr::Cube(_) | Expr::GroupingSets(_) | Expr::Tuple(_)));
        let Block { may_aggregate, prevents_pushdown, mentions, .. } = &mut self.blocks[block];
        mentions.end = self.mentions.len();
        *may_aggregate |= having.is_some() || has_totals;
        *prevents_pushdown |=
            has_totals || (*may_aggregate && groups.is_empty()) || matches!(distinct, Some(Distinct::On(_)));
        let mut output = self.projected(block, projection, &scope);
        if !groups.is_empty() {
            self.keep_grouped(&mut output, groups, &scope);
        }
        if !groups.is_empty() || distinct.is_some() {
            self.keep_exact(&mut output, block);
        }
        Ok(output)
    }

    fn open_block(&mut self, parent: Option<usize>) -> usize {
        self.open_blocks.push(self.blocks.len());
        self.blocks.push(Block {
            parent,
            condition: Condition::always(),
            filters: Condition::always(),
            mentions: self.mentions.len()..self.mentions.len(),
            may_aggregate: false,
            prevents_pushdown: false,
        });
        self.blocks.len() - 1
    }

    pub(super) fn stop_conditions_at(&mut self, output: &Output) {
        if let Some(block) = output.block {
            self.blocks[block].prevents_pushdown = true;
        }
    }

    fn select_item(&mut self, item: &SelectItem, scope: &NameScope<'_>, context: Context<'_>) -> Result<(), Refusal> {
        match item {
            SelectItem::UnnamedExpr(expr) => self.output(expr, context),
            SelectItem::ExprWithAlias { expr, alias } => {
                let name = self.normalize(alias);
                // MySQL writes every column of a view with an alias.
                let keeps_name = matches!(expr, Expr::CompoundIdentifier(path) if path.last().is_some_and(|last| self.normalize(last) == name));
                self.defined_names.insert(name);
                if keeps_name { self.output(expr, context) } else { self.expression(expr, context) }
            }
            SelectItem::Wildcard(options) => {
                for read in scope.items.iter().filter_map(Item::table) {
                    self.mentions[read].is_read_whole = true;
                }
                require(options.to_string().is_empty(), "a wildcard")
            }
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), options) => {
                require(options.to_string().is_empty(), "a wildcard")?;
                self.whole_row(name)
            }
            _ => Err(Refusal::Unsupported("a selection")),
        }
    }
}
