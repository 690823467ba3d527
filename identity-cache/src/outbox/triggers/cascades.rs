//! MySQL fires no trigger for what a foreign key's cascade changes. So a trigger on the table where
//! a cascade starts records, beforehand, the rows that it will reach.

use std::collections::BTreeSet;

use super::{COLUMNS, Captured, Home, NO_PLAN, OUTBOX, Trigger, mysql};
use crate::database::Engine::Mysql;
use crate::dialect::{ForeignKey, OnChange, reachable};
use crate::key::TableName;

/// Beyond this many paths from one table, whole tables are expired in place of rows.
const MOST_PATHS: usize = 100;

/// The columns that an update sets, each with its new value. `None` is a delete.
type Change = Option<Vec<(String, String)>>;

pub(super) fn triggers(home: &Home, tables: &[Captured], keys: &[ForeignKey]) -> Vec<Trigger> {
    let mut triggers = Vec::new();
    for root in keys.iter().map(|key| &key.parent).collect::<BTreeSet<_>>() {
        let referenced: BTreeSet<_> =
            keys.iter().filter(|key| key.parent == *root).flat_map(|key| &key.references).collect();
        let set = referenced.into_iter().map(|column| (column.clone(), format!("NEW.{}", Mysql.quote(column))));
        for (word, change) in [("DELETE", None), ("UPDATE", Some(set.collect()))] {
            let mut walk = Walk { home, tables, keys, root, path: Vec::new(), updated: Vec::new(), body: Vec::new() };
            walk.follow(root, &change);
            if !walk.body.is_empty() {
                let body = format!("BEGIN\n{}END", walk.body.concat());
                triggers.push(mysql::create(home, root, NO_PLAN, &format!("BEFORE {word}"), &body));
            }
        }
    }
    triggers
}

struct Walk<'a> {
    home: &'a Home,
    tables: &'a [Captured],
    keys: &'a [ForeignKey],
    root: &'a TableName,
    path: Vec<&'a ForeignKey>,
    /// The columns that earlier paths set, by table.
    updated: Vec<(&'a TableName, String)>,
    body: Vec<String>,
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
                    mysql::differs(&format!("OLD.{column}"), &format!("NEW.{column}"))
                };
                let test: Vec<_> = key.references.iter().map(differs).collect();
                self.body.push(format!("IF {} THEN\n  DO 0;\n", test.join(" OR ")));
            }
            if circular || self.body.len() > MOST_PATHS || self.meets_another_update(key, &child_change) {
                reached.iter().for_each(|table| self.record(table, "NULL, NULL, NULL", " LIMIT 1"));
            } else {
                for table in reached.iter().filter(|table| table.table == key.child) {
                    self.record(table, &self.sides(table, &child_change), "");
                }
                self.follow(&key.child, &child_change);
            }
            self.body.extend(guard.then(|| "END IF;\n".into()));
            self.path.pop();
        }
    }

    /// Two paths may set columns of one key in one row, and neither alone knows the outcome.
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

    fn sides(&self, table: &Captured, change: &Change) -> String {
        let held = |column: &str| format!("c{}.{}", self.path.len(), Mysql.quote(column));
        let (old, record) = (table.image(Mysql, held, |_| None), table.record(Mysql, held));
        let Some(set) = change else { return format!("{old}, NULL,\n    {record}") };
        let set_to =
            |column: &str| set.iter().find(|(name, _)| name.eq_ignore_ascii_case(column)).map(|(_, to)| to.clone());
        let value = |column: &str| set_to(column).unwrap_or_else(|| held(column));
        format!(
            "{old},\n    {},\n    {record}",
            table.image(Mysql, value, |column| set_to(column).map(|_| "TRUE".into()))
        )
    }

    fn record(&mut self, table: &Captured, sides: &str, limit: &str) {
        let (mut from, mut tests) = (Vec::new(), Vec::new());
        for (above, key) in self.path.iter().enumerate() {
            let (row, parent) =
                (format!("c{}", above + 1), if above == 0 { "OLD".into() } else { format!("c{above}") });
            // The trigger runs in its own table's database.
            let child =
                if self.home.is_implied(self.root) { self.home.table(&key.child) } else { Mysql.table(&key.child) };
            from.push(format!("{child} {row}"));
            for (column, referenced) in key.columns.iter().zip(&key.references) {
                tests.push(format!("{row}.{} = {parent}.{}", Mysql.quote(column), Mysql.quote(referenced)));
            }
        }
        // A locking read sees the latest rows, as the cascade will, and not the snapshot's.
        self.body.push(format!(
            "  INSERT INTO {} {COLUMNS} SELECT CONNECTION_ID(), '{}',\n    {sides}\n    FROM {} WHERE {}{limit} LOCK IN SHARE MODE;\n",
            self.home.own_from(self.root, OUTBOX),
            table.id,
            from.join(" STRAIGHT_JOIN "),
            tests.join(" AND "),
        ));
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
