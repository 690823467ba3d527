//! MySQL fires no trigger for what a foreign key's cascade changes. So a trigger on the table where
//! a cascade starts records, beforehand, the rows that it will reach.

use std::collections::BTreeSet;

use super::Mysql;
use super::triggers::{Draft, beside, finish, insert, is_at_home, outbox_from};
use crate::dialect::trigger::{COLUMNS, Encoding, NO_PLAN};
use crate::dialect::{CapturedTable, ColumnInfo, ForeignKey, Format, Home, OnChange, Syntax, Trigger, reachable};
use crate::key::TableName;

/// Beyond this many paths from one table, whole tables are expired in place of rows.
const MOST_PATHS: usize = 100;

/// The old keys, the new keys and the record of an outbox row that stands for its whole table.
const WHOLE_TABLE: &str = "NULL, NULL, NULL";

/// The columns that an update sets, each with its new value. `None` is a delete.
type Change = Option<Vec<(String, String)>>;

pub(super) fn triggers(home: &Home, tables: &[CapturedTable], keys: &[ForeignKey], format: Format) -> Vec<Trigger> {
    let mut triggers = Vec::new();
    for root in keys.iter().map(|key| &key.parent).collect::<BTreeSet<_>>() {
        let referenced: BTreeSet<_> =
            keys.iter().filter(|key| key.parent == *root).flat_map(|key| &key.references).collect();
        let set = referenced.into_iter().map(|column| (column.clone(), format!("NEW.{}", Mysql.quote(column))));
        for (word, change) in [("DELETE", None), ("UPDATE", Some(set.collect()))] {
            let mut walk = Walk { home, tables, keys, root, path: Vec::new(), updated: Vec::new(), body: Vec::new() };
            walk.follow(root, &change);
            if !walk.body.is_empty() {
                triggers.push(finish(home, draft(home, root, word, &walk.body, format)));
            }
        }
    }
    triggers
}

fn draft<'a>(home: &Home, root: &'a TableName, event: &str, body: &[Step], format: Format) -> Draft<'a> {
    let outbox = outbox_from(home, root);
    let text = |record: &dyn Fn(&Reached, &str) -> String| -> String {
        let of_step = |step: &Step| match step {
            Step::Control(text) => text.clone(),
            Step::Record(reached) => record(reached, &outbox),
        };
        body.iter().map(of_step).collect()
    };
    let plan_of = |step: &Step| if let Step::Record(reached) = step { Some(reached.plan.clone()) } else { None };
    Draft {
        format,
        table: root,
        plan: NO_PLAN,
        serves: body.iter().filter_map(plan_of).collect::<BTreeSet<_>>().into_iter().collect(),
        when: format!("BEFORE {event}"),
        format_1_body: format!("BEGIN\n{}END", text(&Reached::in_format_1)),
        is_format_1_body_complete: !body.iter().any(|step| matches!(step, Step::Record(one) if one.has_unknown_keys)),
        // With the checks off, nothing cascades.
        statements: format!(
            "IF @@foreign_key_checks THEN\n{}END IF;\n",
            text(&|reached, outbox| reached.row_by_row(outbox, format))
        ),
    }
}

/// One part of a trigger's body.
enum Step {
    /// The start or the end of an `IF`.
    Control(String),
    Record(Reached),
}

/// The query for the rows of one table that a cascade reaches by one path.
struct Reached {
    plan: String,
    /// The old keys, the new keys and the record.
    columns: String,
    /// The cascade updates rows that have a generated key, whose new value is known only afterwards.
    has_unknown_keys: bool,
    /// Each table with its alias, and the index to reach it by.
    joined: Vec<(String, Option<String>)>,
    /// What follows `WHERE`.
    filter: String,
}

impl Reached {
    fn in_format_1(&self, outbox: &str) -> String {
        let Self { plan, columns, filter, .. } = self;
        let tables: Vec<_> = self.joined.iter().map(|(table, _)| table.as_str()).collect();
        format!(
            "  INSERT INTO {outbox} {COLUMNS} SELECT CONNECTION_ID(), '{plan}',\n    {columns}\n    FROM {} WHERE {filter} LOCK IN SHARE MODE;\n",
            tables.join(" STRAIGHT_JOIN ")
        )
    }

    /// Inserts from a cursor. `INSERT … SELECT` would hold the outbox's AUTO-INC lock until the
    /// application's statement ends, and every other writer would wait for that.
    ///
    /// A locking read sees the latest rows, as the cascade will, and not the snapshot's. It goes by the
    /// foreign key's index, since a scan would lock other rows. It takes the exclusive lock that the
    /// cascade needs, since an upgrade from a shared one can deadlock. A table that the statement
    /// itself uses refuses that lock, and the trigger then falls back to whole tables.
    fn row_by_row(&self, outbox: &str, format: Format) -> String {
        let Self { plan, columns, filter, .. } = self;
        let (columns, limit) = if self.has_unknown_keys { (WHOLE_TABLE, " LIMIT 1") } else { (columns.as_str(), "") };
        let by_index = |(table, index): &(String, Option<String>)| match index {
            Some(index) => format!("{table} FORCE INDEX ({})", Mysql.quote(index)),
            None => table.clone(),
        };
        let tables = self.joined.iter().map(by_index).collect::<Vec<_>>().join(" STRAIGHT_JOIN ");
        let insert = insert(format, outbox, plan, " old_image, new_image", " row_hash");
        format!(
            "  BEGIN
    DECLARE old_image, new_image LONGTEXT CHARACTER SET ascii;
    DECLARE row_hash BIGINT;
    DECLARE reached CURSOR FOR SELECT {columns}
    FROM {tables} WHERE {filter}{limit} FOR UPDATE;
    DECLARE EXIT HANDLER FOR NOT FOUND BEGIN END;
    OPEN reached;
    LOOP
      FETCH reached INTO old_image, new_image, row_hash;
      {insert};
    END LOOP;
  END;\n"
        )
    }
}

/// Follows the foreign keys down from one table, and gathers the steps of its trigger.
struct Walk<'a> {
    home: &'a Home,
    tables: &'a [CapturedTable],
    keys: &'a [ForeignKey],
    root: &'a TableName,
    path: Vec<&'a ForeignKey>,
    /// The columns that earlier paths set, by table.
    updated: Vec<(&'a TableName, String)>,
    body: Vec<Step>,
}

impl<'a> Walk<'a> {
    fn follow(&mut self, parent: &TableName, change: &Change) {
        for key in self.keys.iter().filter(|key| key.parent == *parent) {
            let Some(child_change) = cascade(key, change) else { continue };
            let below = reachable(self.keys, &key.child);
            let reached: Vec<_> = self.tables.iter().filter(|table| below.contains(&&table.table)).collect();
            if reached.is_empty() {
                continue;
            }
            let circular = self.path.iter().any(|earlier| std::ptr::eq(*earlier, key));
            self.path.push(key);
            let guard = self.path.len() == 1 && change.is_some();
            if guard {
                let differs = |column: &String| {
                    let column = Mysql.quote(column);
                    Mysql.differs(&format!("OLD.{column}"), &format!("NEW.{column}"))
                };
                let test: Vec<_> = key.references.iter().map(differs).collect();
                self.body.push(Step::Control(format!("IF {} THEN\n  DO 0;\n", test.join(" OR "))));
            }
            if circular || self.body.len() > MOST_PATHS || self.meets_another_update(key, &child_change) {
                reached.iter().for_each(|table| self.record(table, WHOLE_TABLE, " LIMIT 1", false));
            } else {
                for table in reached.iter().filter(|table| table.table == key.child) {
                    let has_unknown_keys = child_change.is_some() && table.columns.iter().any(|key| key.is_generated);
                    self.record(table, &self.sides(table, &child_change), "", has_unknown_keys);
                }
                self.follow(&key.child, &child_change);
            }
            self.body.extend(guard.then(|| Step::Control("END IF;\n".into())));
            self.path.pop();
        }
    }

    /// Whether this cascade path and an earlier one set different columns of the same cache key. They may update the
    /// same row, and then neither path alone knows the key's new value.
    fn meets_another_update(&mut self, key: &'a ForeignKey, change: &Change) -> bool {
        let set: Vec<&String> = change.iter().flatten().map(|(column, _)| column).collect();
        let tables = self.tables.iter().filter(|table| table.table == key.child);
        let meets = tables.flat_map(|table| &table.plan.targets).any(|target| {
            let earlier =
                |column: &String| !set.contains(&column) && self.updated.contains(&(&key.child, column.clone()));
            target.from.iter().any(earlier) && target.from.iter().any(|column| set.contains(&column))
        });
        self.updated.extend(set.into_iter().map(|column| (&key.child, column.clone())));
        meets
    }

    fn sides(&self, table: &CapturedTable, change: &Change) -> String {
        let held = |column: &ColumnInfo| Mysql.value(&format!("c{}", self.path.len()), column);
        let old = table.image(&Mysql, held, |_| None);
        let record = table.record(&Mysql, held);
        let Some(set) = change else { return format!("{old}, NULL,\n    {record}") };
        let set_to = |column: &ColumnInfo| {
            set.iter().find(|(name, _)| name.eq_ignore_ascii_case(&column.name)).map(|(_, to)| to.clone())
        };
        let value = |column: &ColumnInfo| set_to(column).unwrap_or_else(|| held(column));
        format!(
            "{old},\n    {},\n    {record}",
            table.image(&Mysql, value, |column| set_to(column).map(|_| "TRUE".into()))
        )
    }

    fn record(&mut self, table: &CapturedTable, sides: &str, limit: &str, has_unknown_keys: bool) {
        let mut joined = Vec::new();
        let mut tests = Vec::new();
        for (above, key) in self.path.iter().enumerate() {
            let row = format!("c{}", above + 1);
            let parent = if above == 0 { "OLD".into() } else { format!("c{above}") };
            // The trigger runs in its own table's database.
            let child = if is_at_home(self.home, self.root) {
                beside(self.home, &key.child, &key.child.name)
            } else {
                Mysql.table(&key.child)
            };
            joined.push((format!("{child} {row}"), key.index.clone()));
            for (column, referenced) in key.columns.iter().zip(&key.references) {
                tests.push(format!("{row}.{} = {parent}.{}", Mysql.quote(column), Mysql.quote(referenced)));
            }
        }
        let filter = tests.join(" AND ") + limit;
        let plan = table.plan_id.clone();
        self.body.push(Step::Record(Reached { plan, columns: sides.into(), has_unknown_keys, joined, filter }));
    }
}

/// What a change to a parent does to its children through `key`, if anything.
fn cascade(key: &ForeignKey, change: &Change) -> Option<Change> {
    let nulled = || Some(Some(key.columns.iter().map(|column| (column.clone(), "NULL".into())).collect()));
    let Some(set) = change else {
        return match key.on_delete {
            OnChange::Cascade => Some(None),
            OnChange::SetNull => nulled(),
            // InnoDB refuses SET DEFAULT.
            OnChange::SetDefault | OnChange::Nothing => None,
        };
    };
    let follows = |(column, referenced): (&String, &String)| {
        set.iter().find(|(name, _)| name == referenced).map(|(_, to)| (column.clone(), to.clone()))
    };
    let followed: Vec<_> = key.columns.iter().zip(&key.references).filter_map(follows).collect();
    match key.on_update {
        _ if followed.is_empty() => None,
        OnChange::Cascade => Some(Some(followed)),
        OnChange::SetNull => nulled(),
        OnChange::SetDefault | OnChange::Nothing => None,
    }
}
