//! A description worked out: the keyspaces of a model's entries, their queries and schema hashes.

use std::fmt::Write;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::description::{Association, Description, Field, FieldKind, Index, Order, Term};
use super::extras::RowLayout;
use super::reads::Part;
use super::secret_names::{is_named_like_secret, undeclared_field};
use crate::database::{AllAnswers, Column, Join, Piece, Rendered, Selection};
use crate::entry::{Hazard, Keyspace};
use crate::key::{KeyspaceName, Kind, TableName};

/// A keyspace of entries, and the query that loads them.
pub(crate) struct AccessPath {
    pub(crate) keyspace: Keyspace,
    pub(crate) selection: Selection,
    /// What to select when whole rows are not needed.
    pub(crate) columns: Vec<Column>,
    /// This is a `cache_attribute` whose values are stored as the database sent them.
    pub(crate) has_raw_values: bool,
    /// serde cannot be trusted to tell its lookups apart.
    pub(crate) has_raw_key: bool,
    /// Which of a record's digests tells whether the record still belongs to a list of this index. `None` if its fields
    /// are enough to tell.
    pub(crate) record_digest: Option<usize>,
}

/// Marks the schema text of what is stored as the database sent it.
const RAW: &str = "raw;";

/// How much of a record a schema hash covers.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Detail {
    /// The fields and associations as they are written, which is all that the first release hashes.
    Declared,
    All,
}

/// A model's [`Description`], worked out into its table, keyspaces and queries.
pub struct Schema {
    pub(crate) table: TableName,
    pub(crate) primary_key: Vec<String>,
    /// The primary key of its `table!`, if `primary_key` leaves out a part of that and so may not be unique.
    pub(crate) table_key: Option<Vec<String>>,
    pub(crate) columns: Rendered,
    pub(crate) row_layout: RowLayout,
    /// Its ids are stored as `ToSql` writes them, since serde is not known to be faithful to them.
    pub(crate) has_raw_ids: bool,
    /// Its selection may need the other tables, or the grouping, of its base query.
    pub(crate) is_joined: bool,
    pub(crate) rows: AccessPath,
    /// Finds by primary key a row that a helper has written, which the base query may now leave out.
    pub(crate) written: Selection,
    pub(crate) all: AccessPath,
    pub(crate) indexes: Vec<AccessPath>,
    /// For each association, its query and the primary key columns of its target.
    pub(crate) associations: Vec<(Selection, Vec<Column>)>,
    pub(crate) record_marks: Keyspace,
    pub(crate) table_mark: Keyspace,
}

impl Description {
    pub(crate) fn schema(&'static self) -> &'static Schema {
        self.schema.get_or_init(|| {
            let key = self.columns(self.primary_key);
            let association = |one: &Association| (one.selection(), one.target_key());
            Schema {
                table: (self.table)(),
                primary_key: names(&key),
                table_key: self.wider_table_key(),
                columns: Rendered::default(),
                row_layout: self.row_layout(),
                has_raw_ids: !(self.key_is_faithful)(),
                is_joined: self.reads().is_joined,
                rows: self.rows(),
                written: Selection { ignores_base_condition: true, ..self.selection(self.primary_key) },
                all: self.all(),
                indexes: (0..self.indexes.len()).map(|nth| self.index(nth)).collect(),
                associations: self.associations.iter().map(association).collect(),
                record_marks: self.keyspace(Kind::Mark, names(&key), ""),
                table_mark: self.keyspace(Kind::Mark, Vec::new(), ""),
            }
        })
    }

    fn rows(&'static self) -> AccessPath {
        let access_path =
            |detail| self.access_path(Kind::Row, self.selection(self.primary_key), &self.record_text(detail));
        let mut rows = access_path(Detail::All);
        if !self.reads().base_query.matters() {
            rows.keyspace.absence_schema_hash = access_path(Detail::Declared).keyspace.schema_hash;
        }
        rows.keyspace.hazards = self.record_hazards();
        rows.keyspace.is_secret = self.holds_secret();
        rows.keyspace.undeclared_secrets = self.undeclared_secrets();
        AccessPath { has_raw_key: !(self.key_is_faithful)(), ..rows }
    }

    fn all(&'static self) -> AccessPath {
        let mut all = self.access_path(Kind::All, self.list(&[], &[]), &self.record_text(Detail::All));
        all.selection.limit = self.all_limit.map(|limit| limit.saturating_add(1));
        all.keyspace.hazards = self.record_hazards();
        all.keyspace.is_secret = self.holds_secret();
        all.keyspace.undeclared_secrets = self.undeclared_secrets();
        all
    }

    /// The hazards of the models whose rows or ids one of its records holds.
    fn record_hazards(&'static self) -> Vec<&'static dyn Hazard> {
        let mut hazards = unsettled([&self.reads().base_query, &self.reads().selection]);
        for association in self.associations {
            let target = (association.target)();
            hazards.extend(unsettled([&target.reads().base_query, &association.holder().reads().base_query]));
            hazards.extend(association.embed.then(|| target.record_hazards()).into_iter().flatten());
        }
        hazards
    }

    /// Whether one of its records holds a secret field, its own or another model's.
    fn holds_secret(&self) -> bool {
        let in_association = |association: &Association| {
            let target = (association.target)();
            match association.embed {
                true => target.holds_secret(),
                false => target.primary_key.iter().filter_map(|key| target.field(key)).any(|key| key.is_secret),
            }
        };
        self.fields.iter().any(|field| field.is_secret) || self.associations.iter().any(in_association)
    }

    /// The warnings for the fields of its records, its own and embedded ones, that may be secrets.
    pub(crate) fn undeclared_secrets(&self) -> Vec<String> {
        let embedded = self.associations.iter().filter(|association| association.embed);
        let of_embedded = embedded.flat_map(|association| (association.target)().undeclared_secrets());
        self.fields.iter().filter_map(|field| self.warning_of_secret(field)).chain(of_embedded).collect()
    }

    fn warning_of_secret(&self, field: &Field) -> Option<String> {
        let is_suspect =
            !field.has_declared_secrecy && [field.name, field.column].into_iter().any(is_named_like_secret);
        is_suspect.then(|| undeclared_field(self.name, field.name))
    }

    fn base(&'static self) -> Option<&'static AllAnswers> {
        self.reads().base_query.matters().then_some(&self.answers)
    }

    /// The columns that its base query tests or orders by.
    pub(crate) fn base_columns(&self) -> impl Iterator<Item = String> {
        self.reads().base_columns.iter().cloned()
    }

    /// Whether a list of its rows with this `order` is in the order of their primary keys.
    pub(crate) fn lists_by_key(&self, order: &[Order]) -> bool {
        order.is_empty() && !self.reads().is_ordered
    }

    fn selection(&'static self, by: &[&str]) -> Selection {
        Selection { base: self.base(), ..Selection::new((self.table)(), self.columns(by)) }
    }

    fn list(&'static self, by: &[&str], order: &[Order]) -> Selection {
        let order = order.iter().map(|by| (self.column(by.field), by.descending)).collect();
        Selection { order, tie_break: self.columns(self.primary_key), ..self.selection(by) }
    }

    fn row_layout(&self) -> RowLayout {
        let is_raw = self.own_fields().any(|field| !(field.is_faithful)());
        let mut layout = RowLayout { is_raw, ..RowLayout::default() };
        for fields in self.indexes.iter().filter_map(|index| self.digested_fields(index)) {
            layout.digests.push(layout.columns.len()..layout.columns.len() + fields.len());
            layout.columns.extend(self.columns(&fields));
        }
        layout
    }

    /// The fields that decide which of an index's lists a row is in, if records must keep a digest of their columns.
    /// `None` if a record's own fields are enough to tell, and for a `cache_attribute`.
    fn digested_fields(&self, index: &Index) -> Option<Vec<&'static str>> {
        let is_placed = |name: &&str| self.field(name).is_some_and(|field| field.kind != FieldKind::Unplaced);
        let fields_tell = (index.key_is_faithful)() && index.by.iter().all(is_placed) && index.filter.is_empty();
        let filtered =
            index.filter.iter().filter_map(|term| if let Term::Field(name) = term { Some(name) } else { None });
        (index.attribute.is_none() && !fields_tell).then(|| index.by.iter().chain(filtered).copied().collect())
    }

    fn ids_text(&self) -> &'static str {
        if (self.key_is_faithful)() { "" } else { RAW }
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
        let (name, is_nullable) = self.field(field).map_or((field, true), |field| (field.column, field.is_nullable));
        Column { table: (self.table)(), name: name.into(), is_nullable }
    }

    pub(crate) fn columns(&self, fields: &[&str]) -> Vec<Column> {
        fields.iter().map(|field| self.column(field)).collect()
    }

    pub(crate) fn keyspace(&self, kind: Kind, columns: Vec<String>, schema_text: &str) -> Keyspace {
        let name = KeyspaceName { table: (self.table)(), kind, columns };
        let schema_hash = xxh3_64(format!("{}{schema_text}v{}", name.stem(), self.version).as_bytes());
        let mut keyspace = Keyspace::new(name, schema_hash, self.name);
        keyspace.ttl = self.ttl_seconds.map(Duration::from_secs);
        keyspace.cache_absence = self.cache_absence;
        keyspace
    }

    fn access_path(&self, kind: Kind, selection: Selection, schema_text: &str) -> AccessPath {
        let schema_text = format!("{schema_text}{}{}", selection_text(&selection), self.reads().base_query.schema_text);
        let key_name = |by: &Column| match selection.lowered.contains(by) {
            true => format!("lower({})", by.name),
            false => by.name.clone(),
        };
        let keyspace = self.keyspace(kind, selection.by.iter().map(key_name).collect(), &schema_text);
        AccessPath {
            keyspace,
            selection,
            columns: Vec::new(),
            has_raw_values: false,
            has_raw_key: false,
            record_digest: None,
        }
    }

    fn index(&'static self, nth: usize) -> AccessPath {
        let index = &self.indexes[nth];
        let digested = self.digested_fields(index);
        let (kind, fields) = match index.attribute {
            Some(field) => (Kind::Attribute(self.column(field).name), vec![field]),
            None => (Kind::Index, [self.primary_key, digested.as_deref().unwrap_or(index.by)].concat()),
        };
        let has_raw_values = self.is_raw_attribute(index);
        let marks = [
            if has_raw_values { RAW } else { "" },
            if index.attribute.is_none() { self.ids_text() } else { "" },
            if digested.is_some() { "digest;" } else { "" },
        ];
        let selection = Selection {
            lowered: self.columns(index.lowered),
            filter: pieces(index.filter, |field| self.column(field)),
            limit: index.limit,
            ..self.list(index.by, index.order)
        };
        let mut access_path = self.access_path(kind, selection, &(self.fields_text(&fields) + &marks.concat()));
        // Ids that lead to no cached record would only add a round trip to the query.
        access_path.keyspace.hazards = match index.attribute {
            Some(_) => unsettled([&self.reads().base_query]),
            None => self.record_hazards(),
        };
        match index.attribute {
            Some(attribute) => {
                let fields = || index.by.iter().chain([&attribute]).filter_map(|name| self.field(name));
                access_path.keyspace.is_secret = fields().any(|field| field.is_secret);
                access_path.keyspace.undeclared_secrets =
                    fields().filter_map(|field| self.warning_of_secret(field)).collect();
            }
            None => {
                access_path.keyspace.is_secret = self.holds_secret();
                access_path.keyspace.undeclared_secrets = self.undeclared_secrets();
            }
        }
        AccessPath {
            columns: self.columns(&fields),
            has_raw_values,
            has_raw_key: !(index.key_is_faithful)(),
            record_digest: digested
                .map(|_| self.indexes[..nth].iter().filter_map(|earlier| self.digested_fields(earlier)).count()),
            ..access_path
        }
    }

    fn fields_text(&self, fields: &[&str]) -> String {
        fields.iter().filter_map(|name| self.field(name)).map(field_text).collect()
    }

    /// Everything that decides what a stored record means, and no name that only Rust sees.
    fn record_text(&self, detail: Detail) -> String {
        let mut schema_text: String = self.own_fields().map(field_text).collect();
        if detail == Detail::All {
            schema_text.push_str(&self.reads().selection.schema_text);
            let layout = self.row_layout();
            schema_text.push_str(if layout.is_raw { RAW } else { "" });
            for columns in layout.digests {
                let _ = write!(schema_text, "digest {};", names(&layout.columns[columns]).join(","));
            }
        }
        for association in self.associations {
            let target = (association.target)();
            let held = if association.embed {
                format!("rows {}v{}", target.record_text(detail), target.version)
            } else {
                let form = if detail == Detail::All { target.ids_text() } else { "" };
                format!("ids {}{form}", target.fields_text(target.primary_key))
            };
            let count = if association.one { "one" } else { "many" };
            let _ = write!(schema_text, "[{count} {held} {}]", selection_text(&association.selection()));
            if detail == Detail::All {
                schema_text
                    .extend([target, association.holder()].map(|model| model.reads().base_query.schema_text.as_str()));
            }
        }
        schema_text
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
        let target = (self.target)();
        let holder = self.holder();
        let mut filter = pieces(self.filter, |field| self.column(field));
        if let Some((field, name)) = self.owner_type {
            // The derive brackets a filter, and refuses a backslash in the name.
            filter.extend((!filter.is_empty()).then(|| Piece::Sql("AND".into())));
            let test = Piece::Sql(format!("= '{}'", name.replace('\'', "''")));
            filter.extend([Piece::Column(holder.column(field)), test]);
        }
        let order = self.order.iter().map(|by| (self.column(by.field), by.descending)).collect();
        let join = self.through.as_ref().map(|through| Join {
            table: (holder.table)(),
            base: holder.base(),
            on: holder.columns(through.target_key).into_iter().zip(self.target_key()).collect(),
        });
        let by = holder.columns(self.foreign_key);
        Selection { join, by, filter, order, limit: self.limit, ..target.list(&[], &[]) }
    }
}

fn unsettled<const N: usize>(parts: [&'static Part; N]) -> Vec<&'static dyn Hazard> {
    parts.into_iter().filter(|part| !part.is_settled()).map(|part| part as &dyn Hazard).collect()
}

fn pieces(filter: &[Term], column: impl Fn(&str) -> Column) -> Vec<Piece> {
    let piece = |term: &Term| match term {
        Term::Field(field) => Piece::Column(column(field)),
        Term::Sql(sql) => Piece::Sql((*sql).into()),
    };
    filter.iter().map(piece).collect()
}

fn names(columns: &[Column]) -> Vec<String> {
    columns.iter().map(|column| column.name.clone()).collect()
}

fn field_text(field: &Field) -> String {
    format!("{}:{};", if field.column.is_empty() { field.alias } else { field.column }, field.ty)
}

fn selection_text(selection: &Selection) -> String {
    let name = |column: &Column| format!("{}.{} ", column.table, column.name);
    let mut schema_text = format!("from {} by ", selection.table);
    schema_text.extend(selection.by.iter().map(name));
    schema_text.extend(selection.join.iter().flat_map(|join| &join.on).map(|(own, _)| name(own)));
    schema_text.push_str("where ");
    schema_text.extend(selection.filter.iter().map(|piece| match piece {
        Piece::Sql(sql) => sql.clone(),
        Piece::Column(column) => name(column),
    }));
    schema_text.push_str("order ");
    schema_text.extend(selection.order.iter().map(|(by, down)| name(by) + if *down { "desc " } else { "" }));
    schema_text.extend(selection.tie_break.iter().map(name));
    schema_text.extend(selection.limit.map(|limit| format!("limit {limit}")));
    schema_text
}
