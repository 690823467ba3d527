//! A description worked out: the families of a model's entries, their queries and schema hashes.

use std::fmt::Write;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::description::{Association, Description, Field, Index, Order, Term};
use super::extras::RowLayout;
use crate::database::{Column, Join, Piece, Rendered, Selection};
use crate::entry::Family;
use crate::key::{FamilyName, Kind, TableName};

/// A family of entries, and the query that loads them.
pub(crate) struct Access {
    pub(crate) family: Family,
    pub(crate) selection: Selection,
    /// What to select when whole rows are not needed.
    pub(crate) columns: Vec<Column>,
    /// It is a `cache_attribute` whose values are stored as the database sent them.
    pub(crate) has_raw_values: bool,
}

/// Marks the shape of what is stored as the database sent it.
const RAW: &str = "raw;";

/// How much of a record a shape covers.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Detail {
    /// The fields and associations as they are written, which is all that the first release hashes.
    Declared,
    All,
}

pub struct Schema {
    pub(crate) table: TableName,
    pub(crate) primary_key: Vec<String>,
    pub(crate) columns: Rendered,
    pub(crate) row_layout: RowLayout,
    pub(crate) rows: Access,
    pub(crate) all: Access,
    pub(crate) indexes: Vec<Access>,
    /// Each with the primary key of its target.
    pub(crate) associations: Vec<(Selection, Vec<Column>)>,
    pub(crate) record_marks: Family,
    pub(crate) table_mark: Family,
}

impl Description {
    pub(crate) fn schema(&self) -> &Schema {
        self.schema.get_or_init(|| {
            let (key, record) = (self.columns(self.primary_key), self.record_shape(Detail::All));
            let mut all = self.access(Kind::All, &[], self.ordered(&[]), &record, Vec::new());
            all.selection.limit = self.all_limit.map(|limit| limit.saturating_add(1));
            let association = |one: &Association| (one.selection(), one.target_key());
            let mut rows = self.access(Kind::Row, &key, Vec::new(), &record, Vec::new());
            let unchecked = self.access(Kind::Row, &key, Vec::new(), &self.record_shape(Detail::Declared), Vec::new());
            rows.family.absence_shape = unchecked.family.shape;
            Schema {
                table: (self.table)(),
                primary_key: names(&key),
                columns: Rendered::default(),
                row_layout: self.row_layout(),
                rows,
                all,
                indexes: self.indexes.iter().map(|index| self.index(index)).collect(),
                associations: self.associations.iter().map(association).collect(),
                record_marks: self.family(Kind::Mark, &key, ""),
                table_mark: self.family(Kind::Mark, &[], ""),
            }
        })
    }

    fn row_layout(&self) -> RowLayout {
        RowLayout { is_raw: self.fields.iter().any(|field| !(field.is_faithful)()) }
    }

    /// Whether the values of a `cache_attribute` are stored as the database sent them.
    fn is_raw_attribute(&self, index: &Index) -> bool {
        index.attribute.and_then(|name| self.field(name)).is_some_and(|field| !(field.is_faithful)())
    }

    fn field(&self, name: &str) -> Option<&Field> {
        let named = |field: &&Field| field.is(name);
        self.fields.iter().filter(named).min_by_key(|field| field.name != name)
    }

    /// The derive has checked that the field exists.
    pub(crate) fn column(&self, field: &str) -> Column {
        Column { table: (self.table)(), name: self.field(field).map_or(field, |field| field.column).into() }
    }

    pub(crate) fn columns(&self, fields: &[&str]) -> Vec<Column> {
        fields.iter().map(|field| self.column(field)).collect()
    }

    fn ordered(&self, order: &[Order]) -> Vec<(Column, bool)> {
        let chosen = order.iter().map(|by| (self.column(by.field), by.descending));
        chosen.chain(self.columns(self.primary_key).into_iter().map(|key| (key, false))).collect()
    }

    fn family(&self, kind: Kind, by: &[Column], shape: &str) -> Family {
        let name = FamilyName { table: (self.table)(), kind, columns: names(by) };
        let shape = xxh3_64(format!("{}{shape}v{}", name.stem(), self.version).as_bytes());
        let mut family = Family::new(name, shape, self.name);
        family.ttl = self.ttl_seconds.map(Duration::from_secs);
        family.cache_absence = self.cache_absence;
        family
    }

    fn access(
        &self,
        kind: Kind,
        by: &[Column],
        order: Vec<(Column, bool)>,
        shape: &str,
        columns: Vec<Column>,
    ) -> Access {
        let (table, filter) = ((self.table)(), Vec::new());
        let selection = Selection { table, join: None, by: by.into(), filter, order, limit: None };
        let family = self.family(kind, by, &format!("{shape}{}", selection_shape(&selection)));
        Access { family, selection, columns, has_raw_values: false }
    }

    fn index(&self, index: &Index) -> Access {
        let (kind, fields) = match index.attribute {
            Some(field) => (Kind::Attribute(self.column(field).name), vec![field]),
            None => (Kind::Index, [self.primary_key, index.by].concat()),
        };
        let (by, order) = (self.columns(index.by), self.ordered(index.order));
        let has_raw_values = self.is_raw_attribute(index);
        let shape = self.fields_shape(&fields) + if has_raw_values { RAW } else { "" };
        Access { has_raw_values, ..self.access(kind, &by, order, &shape, self.columns(&fields)) }
    }

    fn fields_shape(&self, fields: &[&str]) -> String {
        fields.iter().filter_map(|name| self.field(name)).map(field_shape).collect()
    }

    /// Everything that decides what a stored record means, and no name that only Rust sees.
    fn record_shape(&self, detail: Detail) -> String {
        let mut shape: String = self.fields.iter().map(field_shape).collect();
        if detail == Detail::All && self.row_layout().is_raw {
            shape.push_str(RAW);
        }
        for association in self.associations {
            let target = (association.target)();
            let held = if association.embed {
                format!("rows {}v{}", target.record_shape(detail), target.version)
            } else {
                format!("ids {}", target.fields_shape(target.primary_key))
            };
            let count = if association.one { "one" } else { "many" };
            let _ = write!(shape, "[{count} {held} {}]", selection_shape(&association.selection()));
        }
        shape
    }
}

impl Association {
    /// The model whose rows point at the owner: the join model, if there is one.
    pub(crate) fn holder(&self) -> &'static Description {
        self.through.as_ref().map_or(self.target, |through| through.model)()
    }

    fn target_key(&self) -> Vec<Column> {
        let target = (self.target)();
        target.columns(target.primary_key)
    }

    fn column(&self, field: &str) -> Column {
        let target = (self.target)();
        if target.field(field).is_some() { target } else { self.holder() }.column(field)
    }

    fn selection(&self) -> Selection {
        let (target, holder) = ((self.target)(), self.holder());
        let piece = |term: &Term| match term {
            Term::Field(field) => Piece::Column(self.column(field)),
            Term::Sql(sql) => Piece::Sql((*sql).into()),
        };
        let mut filter: Vec<_> = self.filter.iter().map(piece).collect();
        if let Some((field, name)) = self.owner_type {
            // The derive brackets a filter, and refuses a backslash in the name.
            filter.extend((!filter.is_empty()).then(|| Piece::Sql("AND".into())));
            let test = Piece::Sql(format!("= '{}'", name.replace('\'', "''")));
            filter.extend([Piece::Column(holder.column(field)), test]);
        }
        let mut order: Vec<_> = self.order.iter().map(|by| (self.column(by.field), by.descending)).collect();
        order.extend(target.ordered(&[]));
        let join = self.through.as_ref().map(|through| Join {
            table: (holder.table)(),
            on: holder.columns(through.target_key).into_iter().zip(self.target_key()).collect(),
        });
        let by = holder.columns(self.foreign_key);
        Selection { table: (target.table)(), join, by, filter, order, limit: None }
    }
}

fn names(columns: &[Column]) -> Vec<String> {
    columns.iter().map(|column| column.name.clone()).collect()
}

fn field_shape(field: &Field) -> String {
    format!("{}:{};", if field.column.is_empty() { field.alias } else { field.column }, field.ty)
}

fn selection_shape(selection: &Selection) -> String {
    let name = |column: &Column| format!("{}.{} ", column.table, column.name);
    let mut shape = format!("from {} by ", selection.table);
    shape.extend(selection.by.iter().map(name));
    shape.extend(selection.join.iter().flat_map(|join| &join.on).map(|(own, _)| name(own)));
    shape.push_str("where ");
    shape.extend(selection.filter.iter().map(|piece| match piece {
        Piece::Sql(sql) => sql.clone(),
        Piece::Column(column) => name(column),
    }));
    shape.push_str("order ");
    shape.extend(selection.order.iter().map(|(by, down)| name(by) + if *down { "desc " } else { "" }));
    shape
}
