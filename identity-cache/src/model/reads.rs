//! What a model really reads: its selection and its base query, as Diesel writes them.
//!
//! Attributes do not tell. An embedded struct, a `select_expression` or a hand-written `Selectable` or
//! `HasQuery` can read anything.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use super::description::{Description, Field, FieldKind};
use super::expression::{OwnRow, path_at};
use crate::database::{Answers, Clauses, QueryText, Render};
use crate::entry::Hazard;

/// A model's selection and base query, looked into on each backend of this build.
#[doc(hidden)]
pub struct Reads {
    pub(super) selection: Part,
    pub(super) base_query: Part,
    /// The columns of its table that the base query tests or orders by.
    pub(super) base_columns: BTreeSet<String>,
    /// The base query has other tables, or groups, which the selection may need.
    pub(super) is_joined: bool,
    pub(super) is_ordered: bool,
}

/// What is known of a selection, or of a base query.
#[derive(Default)]
pub(super) struct Part {
    /// What it adds to a schema hash. Empty if it is just the fields' columns, or just the table.
    pub(super) schema_text: String,
    /// The warning that says why it must not be cached.
    warning: OnceLock<String>,
    /// Set if the application's code might build it differently another time.
    first_built: Option<FirstBuilt>,
}

/// A model's query as it was first rendered, to notice if it changes from call to call.
struct FirstBuilt {
    render: Render,
    text: QueryText,
    /// The warning for when it has changed.
    warning: String,
}

impl Part {
    /// Whether this part is safe to cache and its SQL is constant, so that it never needs checking again.
    pub(super) fn is_settled(&self) -> bool {
        self.warning.get().is_none() && self.first_built.is_none()
    }

    /// Whether this part may be more than the default: the fields' columns for a selection, or the whole table for a
    /// base query.
    pub(super) fn matters(&self) -> bool {
        !self.schema_text.is_empty() || !self.is_settled()
    }
}

impl Hazard for Part {
    fn warning(&self) -> Option<&str> {
        // A bound value may come from the application's clock, or name its current tenant.
        if let (None, Some(first)) = (self.warning.get(), &self.first_built)
            && (first.render)().ok().as_ref() != Some(&first.text)
        {
            let _ = self.warning.set(first.warning.clone());
        }
        self.warning.get().map(String::as_str)
    }
}

impl Description {
    /// The primary key of its `table!`, if the model's own key leaves out a part of that.
    pub(super) fn wider_table_key(&self) -> Option<Vec<String>> {
        let table_key = self.column_names(|answers| answers.table_key);
        let own_key = self.columns(self.primary_key);
        (!table_key.iter().all(|name| own_key.iter().any(|own| own.name == *name))).then_some(table_key)
    }

    /// The names in the list of columns that `list` picks.
    fn column_names(&self, list: fn(&Answers) -> Option<Render>) -> Vec<String> {
        let Some(Ok(text)) = self.answers.iter().find_map(list).map(|render| render()) else { return Vec::new() };
        text.tokens().split(|placed| placed.is_comma_at(0)).filter_map(|item| path_at(&text, item).0.pop()).collect()
    }

    pub(super) fn reads(&self) -> &Reads {
        self.reads.get_or_init(|| {
            let table = (self.table)();
            let columns = self.column_names(|answers| answers.table_columns);
            let mut inspector = Inspector {
                model: self,
                own_row: OwnRow { table: &table, columns: &columns },
                reads: Reads {
                    selection: Part::default(),
                    base_query: Part::default(),
                    base_columns: BTreeSet::new(),
                    is_joined: false,
                    is_ordered: false,
                },
            };
            for answers in &self.answers {
                answers.selection.inspect(|render| inspector.selection(*render));
                answers.base_query.inspect(|render| inspector.base_query(*render));
            }
            inspector.reads
        })
    }
}

/// Goes through a model's SQL to find what it reads.
struct Inspector<'a> {
    model: &'a Description,
    own_row: OwnRow<'a>,
    reads: Reads,
}

impl Inspector<'_> {
    fn warning(&self, subject: &str, cause: &str) -> String {
        let model = self.model.name;
        format!("`{model}` is read from the database and not cached, nor is what holds it: {subject} {cause}")
    }

    /// Builds a part for the first time, and returns its text with what there is to remember of it.
    fn build(&self, render: Render, subject: &str) -> Result<(QueryText, Option<FirstBuilt>), String> {
        // This runs when a connection opens, where the application's code may lack what it expects.
        let text = std::panic::catch_unwind(render).ok().and_then(Result::ok);
        let text = text.ok_or_else(|| self.warning(subject, "could not be built ahead of a fetch"))?;
        let warning = self.warning(subject, "has values that change from one call to the next");
        let first_built = (!text.is_constant).then(|| FirstBuilt { render, text: text.clone(), warning });
        Ok((text, first_built))
    }

    fn selection(&mut self, render: Render) {
        let fields: Vec<&Field> = self.model.own_fields().collect();
        let (text, first_built) = match self.build(render, &subject(&fields, |_| true)) {
            Ok(built) => built,
            Err(warning) => return drop(self.reads.selection.warning.set(warning)),
        };
        let tokens = text.tokens();
        let items: Vec<_> = tokens.split(|placed| placed.is_comma_at(0)).collect();
        let is_field = |(item, field): (&&[_], &&Field)| {
            self.own_row.only_column(&text, item).is_some_and(|column| column == field.column)
        };
        if items.len() == fields.len() && items.iter().zip(&fields).all(is_field) {
            return;
        }
        for (nth, item) in items.iter().enumerate() {
            if let Err(cause) = self.own_row.columns_in(&text, item) {
                let subject = subject(&fields, |field| may_select(&fields, field, nth, items.len()));
                let _ = self.reads.selection.warning.set(self.warning(&subject, &cause));
            }
        }
        let part = &mut self.reads.selection;
        part.schema_text.push_str(&text.schema_text());
        part.first_built = part.first_built.take().or(first_built);
    }

    fn base_query(&mut self, render: Render) {
        const SUBJECT: &str = "its `base_query`";
        let (text, first_built) = match self.build(render, SUBJECT) {
            Ok(built) => built,
            Err(warning) => return drop(self.reads.base_query.warning.set(warning)),
        };
        let tokens = text.tokens();
        let clauses = Clauses::find(&tokens);
        let clause = |range: std::ops::Range<usize>| tokens.get(range).unwrap_or_default();
        let (table, more_tables) = path_at(&text, clause(clauses.from));
        let is_joined = !more_tables.is_empty() || !self.own_row.is_table(&table);
        let is_grouped = !clauses.grouping.is_empty();
        let mut cause = match (is_joined, is_grouped || !clauses.distinct.is_empty() || !clauses.tail.is_empty()) {
            (true, _) => Some("reads another table".to_owned()),
            (false, true) => Some("groups, limits or locks rows".to_owned()),
            (false, false) => None,
        };
        let is_whole_table = cause.is_none() && clauses.condition.is_empty() && clauses.order.is_empty();
        self.reads.is_joined |= is_joined || is_grouped;
        self.reads.is_ordered |= !clauses.order.is_empty();
        for range in [clauses.condition, clauses.order] {
            match self.own_row.columns_in(&text, clause(range)) {
                Ok(columns) => self.reads.base_columns.extend(columns),
                Err(other) => cause = cause.or(Some(other)),
            }
        }
        if let Some(cause) = cause {
            let _ = self.reads.base_query.warning.set(self.warning(SUBJECT, &cause));
        }
        let part = &mut self.reads.base_query;
        if !is_whole_table {
            part.schema_text.push_str(&text.schema_text());
        }
        part.first_built = part.first_built.take().or(first_built);
    }
}

/// Names, for a warning, the fields that are no plain column and whose places pass `test`.
fn subject(fields: &[&Field], test: impl Fn(usize) -> bool) -> String {
    let suspects = fields.iter().enumerate().filter(|(at, field)| field.kind != FieldKind::Column && test(*at));
    let names: Vec<_> = suspects.map(|(_, field)| format!("`{}`", field.name)).collect();
    if names.is_empty() { "its selection".into() } else { format!("its field {}", names.join(" or ")) }
}

/// Whether the field at `place` may be the one that selects the `nth` of `count` columns. An embedded struct
/// selects one or more, and any other field one.
fn may_select(fields: &[&Field], place: usize, nth: usize, count: usize) -> bool {
    let fits = |side: &[&Field], columns: usize| match side.iter().any(|field| field.kind == FieldKind::Embedded) {
        true => columns >= side.len(),
        false => columns == side.len(),
    };
    fits(&fields[..=place], nth + 1) && fits(&fields[place..], count - nth)
}
