//! Random queries that start at a few rows, and lead on through joins, subqueries and views of every kind that a pin may
//! or may not pass through.

use fastrand::Rng;
use identity_cache_tests::database::Engine;

use crate::parcels::parcel_script;
use crate::random_queries::{RandomQuery, TABLES};

/// What can stand in a `FROM` for the table `$t`, whose parent's id is in `$p`. Each has the table's columns. `$u` is the
/// other table of a join.
const EVERYWHERE: [&str; 15] = [
    "(SELECT * FROM $t WHERE size <> 2)",
    "(SELECT $p AS id, id AS $p, code, size FROM $t)",
    "(SELECT max(id) AS id, $p, 'a' AS code, CAST(count(*) AS $int) AS size FROM $t GROUP BY $p)",
    "(SELECT size AS id, $p, 'a' AS code, max(id) AS size FROM $t GROUP BY 1, 2 HAVING count(*) > 0)",
    "(SELECT max(id) AS id, max($p) AS $p, 'a' AS code, CAST(count(*) AS $int) AS size FROM $t)",
    "(SELECT DISTINCT $p AS id, $p, 'a' AS code, size FROM $t)",
    "(SELECT * FROM $t ORDER BY id DESC LIMIT 3)",
    "(SELECT * FROM $t ORDER BY id LIMIT 9 OFFSET 1)",
    "(SELECT id, $p, code, CAST(row_number() OVER (ORDER BY id) AS $int) AS size FROM $t)",
    "(SELECT id, $p, code, size FROM $t UNION ALL SELECT size, id, code, 9 FROM $u)",
    "(SELECT x.id, y.id AS $p, y.code, y.size FROM $t x LEFT JOIN $u y ON y.id = x.$p)",
    "(SELECT x.id, x.$p, x.code, (SELECT max(y.size) FROM $u y WHERE y.id = x.$p) AS size FROM $t x)",
    "with_$t",
    "view_of_$t",
    "view_of_view_of_$t",
];
const POSTGRES: [&str; 3] = [
    "(SELECT DISTINCT ON (size) * FROM $t ORDER BY size, id)",
    "(SELECT id, $p, 'a' AS code, CAST(count(*) AS $int) AS size FROM $t GROUP BY ROLLUP ($p, id))",
    "(SELECT x.id, x.$p, x.code, max(y.size) AS size FROM $t x LEFT JOIN $u y ON y.id = x.$p GROUP BY x.id)",
];
/// There a column that is not grouped comes from the row of the `max`.
const SQLITE: [&str; 2] = [
    "(SELECT id, $p, code, max(size) AS size FROM $t)",
    "(SELECT max(id) AS id, $p, code, size FROM $t GROUP BY size)",
];

/// A write to each row, one at a time.
pub fn each_write() -> Vec<String> {
    let changes = |id: usize| {
        [
            format!("UPDATE depots SET size = size + 1 WHERE id = {id}"),
            format!("UPDATE parcels SET size = {} WHERE id = {id}", 4 + id),
            format!("UPDATE scans SET size = size + 1 WHERE parcel_id = {id}"),
            format!("DELETE FROM parcels WHERE id = {id}"),
            format!("INSERT INTO parcels VALUES ({id}, {}, 'a', 1)", 5 - id),
        ]
    };
    (1..=4).flat_map(changes).collect()
}

/// The tables with more rows, their views, and `code` under two collations where the database allows that in one join.
pub fn join_script(engine: Engine) -> String {
    let script = parcel_script(engine);
    let exact = match engine {
        Engine::Postgres => "VARCHAR(9) ",
        Engine::Mysql => "VARCHAR(9) COLLATE utf8mb4_bin",
        Engine::Sqlite => "VARCHAR(9)",
    };
    let (before, rest) = script.split_once("CREATE TABLE parcels").unwrap();
    let rest = rest.replacen(" COLLATE NOCASE", "", 1).replacen("VARCHAR(9)", exact, 1);
    let views = TABLES.map(|(table, parent)| {
        format!(
            "CREATE VIEW view_of_{table} AS SELECT id, {parent}, code, size FROM {table} WHERE size <> 3;
             CREATE VIEW view_of_view_of_{table} (id, {parent}, code, size) AS SELECT {parent}, id, code, size FROM view_of_{table};"
        )
    });
    format!(
        "{before} CREATE TABLE parcels {rest}; {}
         INSERT INTO depots VALUES (4, 2, 'A', 1); INSERT INTO scans VALUES (4, 2, 'A', 4), (5, 4, 'a', 3)",
        views.concat()
    )
}

/// One item of a `FROM`.
#[derive(Clone)]
struct Item {
    alias: String,
    parent: &'static str,
}

pub struct JoinGenerator {
    random: Rng,
    engine: Engine,
    /// The tables that the query has not used yet. One that it uses twice is seldom pinned.
    unused: Vec<(&'static str, &'static str)>,
    aliases: usize,
}

impl JoinGenerator {
    pub fn new(seed: u64, engine: Engine) -> Self {
        Self { random: Rng::with_seed(seed), engine, unused: Vec::new(), aliases: 0 }
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    fn table(&mut self) -> (&'static str, &'static str) {
        self.unused.pop().unwrap_or_else(|| self.pick(&TABLES))
    }

    fn forms(&self) -> Vec<&'static str> {
        let own = match self.engine {
            Engine::Postgres => &POSTGRES[..],
            Engine::Mysql => &[],
            Engine::Sqlite => &SQLITE,
        };
        [&EVERYWHERE[..], own].concat()
    }

    fn item(&mut self) -> (String, Item) {
        let form = if self.random.bool() { "$t" } else { self.pick(&self.forms()) };
        self.item_as(form)
    }

    fn item_as(&mut self, form: &str) -> (String, Item) {
        let (table, parent) = self.table();
        let other = if form.contains("$u") { self.table().0 } else { "" };
        let integer = if self.engine == Engine::Mysql { "SIGNED" } else { "INTEGER" };
        self.aliases += 1;
        let alias = format!("t{}", self.aliases);
        let form = form.replace("$t", table).replace("$p", parent).replace("$u", other).replace("$int", integer);
        (format!("{form} {alias}"), Item { alias, parent })
    }

    fn key(&mut self, item: &Item) -> String {
        format!("{}.{}", item.alias, self.pick(&["id", item.parent]))
    }

    fn pin(&mut self, item: &Item) -> String {
        let (key, number) = (self.key(item), self.random.u8(1..5));
        match self.random.u8(..10) {
            0 => format!("{}.code = '{}'", item.alias, self.pick(&["a", "A", "b"])),
            1 => format!("lower({}.code) = 'a'", item.alias),
            2 => format!("({key} = {number} OR {} = 1)", self.key(item)),
            _ => format!("{key} = {number}"),
        }
    }

    fn link(&mut self, known: &[Item], new: &Item) -> String {
        let old = self.pick(known);
        let mut sides = match self.random.u8(..6) {
            0 => [&old, new].map(|item| format!("{}.code", item.alias)),
            1 => [format!("{}.size", old.alias), self.key(new)],
            _ => [self.key(&old), self.key(new)],
        };
        self.random.shuffle(&mut sides);
        sides.join(" = ")
    }

    /// A test of `known` by a subquery, which may pin them or be pinned by them.
    fn subquery_test(&mut self, known: &[Item]) -> String {
        let (from, inner) = self.item();
        let outer = self.pick(known);
        let (outer_key, inner_key, pin) = (self.key(&outer), self.key(&inner), self.pin(&inner));
        let (link, alias) = (self.link(known, &inner), &inner.alias);
        let test = if self.random.bool() { pin } else { format!("{alias}.size <> 2") };
        match self.random.u8(..9) {
            0 | 1 => format!("{outer_key} IN (SELECT {inner_key} FROM {from} WHERE {test})"),
            2 => format!("{outer_key} NOT IN (SELECT {inner_key} FROM {from} WHERE {test})"),
            3 | 4 => format!("EXISTS (SELECT 1 FROM {from} WHERE {link} AND {test})"),
            5 => format!("NOT EXISTS (SELECT 1 FROM {from} WHERE {link} AND {test})"),
            6 => format!("EXISTS (SELECT count(*) FROM {from} WHERE {link} AND {test})"),
            7 if self.engine == Engine::Sqlite => {
                format!("{outer_key} = (SELECT {inner_key} FROM {from} WHERE {test} ORDER BY 1)")
            }
            _ => format!("{outer_key} = (SELECT {inner_key} FROM {from} WHERE {test} ORDER BY 1 LIMIT 1)"),
        }
    }

    pub fn query(&mut self) -> RandomQuery {
        (self.unused, self.aliases) = (TABLES.into(), 0);
        self.random.shuffle(&mut self.unused);
        let (mut from, first) = self.item();
        let mut items = vec![first];
        while !self.unused.is_empty() && self.random.u8(..4) > 0 {
            let (mut right, item) = self.item();
            let mut on = self.link(&items, &item);
            let mut kind = self.pick(&["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN"]);
            if self.engine == Engine::Postgres && self.random.u8(..6) == 0 {
                let alias = &item.alias;
                right = format!("LATERAL (SELECT * FROM {right} WHERE {on} ORDER BY 1, 2, 3, 4 LIMIT 1) {alias}");
                (kind, on) = ("LEFT JOIN", self.pick(&["TRUE".into(), format!("{alias}.id = 2")]));
            } else if self.random.u8(..4) == 0 {
                let pinned = self.pick(&[&items[..], std::slice::from_ref(&item)].concat());
                on = format!("{on} AND {}", self.pin(&pinned));
            }
            from = format!("{from} {kind} {right} ON {on}");
            items.push(item);
        }
        let [pinned, a, b] = [(); 3].map(|()| self.pick(&items));
        let mut tests = Vec::new();
        if !self.unused.is_empty() {
            tests.push(self.subquery_test(&items));
        }
        if tests.is_empty() || self.random.bool() {
            tests.push(self.pin(&pinned));
        }
        let sql = format!(
            "SELECT {}.size AS a, {}.size AS b FROM {from} WHERE {} ORDER BY 1, 2",
            a.alias,
            b.alias,
            tests.join(" AND ")
        );
        Self::complete(sql)
    }

    /// Each form by itself under each pin, and each kind of subquery and of join on text. A random query seldom has just
    /// one of them, with nothing else that a write would expire it by.
    pub fn each_rule(&mut self) -> Vec<RandomQuery> {
        let mut queries = Vec::new();
        for form in self.forms() {
            (self.unused, self.aliases) = (vec![TABLES[0], TABLES[1]], 0);
            let onwards = format!("{} JOIN scans s ON s.parcel_id = t1.id", self.item_as(form).0);
            queries.push(format!("SELECT s.size AS a, t1.id AS b FROM {onwards} WHERE depot_id = 3 ORDER BY 1, 2"));
            for pin in ["id = 1", "id = 3", "depot_id = 1", "depot_id = 2", "id = 4 OR depot_id IN (3, 4)"] {
                (self.unused, self.aliases) = (vec![TABLES[0], TABLES[1]], 0);
                queries.push(format!(
                    "SELECT t1.size AS a, t1.id AS b FROM {} WHERE {pin} ORDER BY 1, 2",
                    self.item_as(form).0
                ));
            }
        }
        let first_only = if self.engine == Engine::Sqlite { "" } else { " LIMIT 1" };
        for id in 1..=4 {
            let tests = [
                format!("NOT EXISTS (SELECT 1 FROM parcels p WHERE p.depot_id = d.id AND p.id = {id})"),
                format!("EXISTS (SELECT count(*) FROM parcels p WHERE p.depot_id = d.id AND p.id = {id})"),
                format!("d.id NOT IN (SELECT depot_id FROM parcels WHERE id = {id})"),
                format!("d.id = {id} AND d.id = (SELECT depot_id FROM parcels ORDER BY id{first_only})"),
                format!("d.id = {id} AND d.id IN (SELECT max(depot_id) FROM parcels)"),
            ];
            queries.extend(
                tests.map(|test| format!("SELECT d.size AS a, d.id AS b FROM depots d WHERE {test} ORDER BY 1, 2")),
            );
            for link in ["p.code = s.code", "s.code = p.code"] {
                for pin in [format!("s.id = {id}"), format!("s.code = '{}'", ["a", "A", "b", "1"][id - 1])] {
                    let tables = "parcels p, scans s, depots d";
                    queries.push(format!("SELECT d.size AS a, d.id AS b FROM {tables} WHERE {pin} AND {link} AND d.id = p.depot_id ORDER BY 1, 2"));
                }
            }
        }
        queries.into_iter().map(Self::complete).collect()
    }

    /// Adds the `WITH` queries that `sql` uses.
    fn complete(sql: String) -> RandomQuery {
        let used = TABLES.iter().filter(|(table, _)| sql.contains(&format!("with_{table}")));
        let with = Vec::from_iter(used.map(|(table, parent)| {
            format!("with_{table} ({parent}, id, code, size) AS (SELECT id, {parent}, code, size FROM {table})")
        }));
        let sql = if with.is_empty() { sql } else { format!("WITH {} {sql}", with.join(", ")) };
        RandomQuery { sql, values: Vec::new() }
    }
}
