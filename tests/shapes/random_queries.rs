//! Random queries and writes on the tables of `parcels.rs`. Their values are few, so that writes often matter.

use fastrand::Rng;
use identity_cache_tests::database::Engine;

/// Each table, with the column that points at its parent.
pub const TABLES: [(&str, &str); 3] = [("depots", "region"), ("parcels", "depot_id"), ("scans", "parcel_id")];

/// Some are equal where case is ignored, and some equal a number where text is taken for one.
const CODES: [&str; 7] = ["a", "A", "b", "1", "01", "2x", DAY];

pub const DAY: &str = "2026-1-2";

const DECIMALS: [&str; 4] = ["1", "2.0", "1.4", "2.6"];

/// Tests that hold an operator and no brackets around it, for a number `#` and a text `~`. They are all the operators
/// that the analysis accepts on numbers and texts.
const EVERYWHERE: &str = "# + 1 = 3; # - 1 = 1; # * 2 = 4; # / 2 = 1; # % 2 = 1; - # = -1; + # = 2; # & 1 = 1; # | 1 = 3; \
    # << 1 = 4; # >> 1 = 1; # <> 2; # != 2; # > 1; # <= 2; NOT # = 1; NOT NOT # = 1; NOT # IN (1, 2); # IS NOT NULL; \
    # = 1 IS NULL; # = 1 IS TRUE; # = 1 IS NOT TRUE; # = 1 IS FALSE; # IN (1, 2) IS NOT FALSE; # BETWEEN 1 AND 2; \
    # NOT BETWEEN 2 AND 3; NOT # BETWEEN 1 AND 2; ~ LIKE 'a%'; ~ NOT LIKE 'a%' ESCAPE '!'; CAST(# AS DECIMAL) = 1; \
    CASE WHEN # = 1 OR # = 2 THEN 1 ELSE 0 END = 0; CASE # WHEN 1 THEN 1 END IS NULL";
const POSTGRES: &str = "#::bigint = 1; ~ || 'x' = 'ax'; # ^ 2 = 4; ~ ILIKE 'a'; ~ SIMILAR TO 'a|b'; ~ ^@ 'a'; \
    ~ COLLATE \"C\" = 'a'; # IS DISTINCT FROM 1; # IS NOT DISTINCT FROM 1; # = 1 IS UNKNOWN; # <> ALL(ARRAY[1, 2]); \
    # = ANY(ARRAY[1, 2]); ARRAY[#] && ARRAY[1]; ARRAY[#] @> ARRAY[1]; ARRAY[#] <@ ARRAY[1, 2]; \
    to_jsonb(#) -> 0 IS NULL; to_jsonb(#) ->> 0 = '1'; INTERVAL '1 day' * # > INTERVAL '1 day'; \
    TIMESTAMP '2026-01-01' AT TIME ZONE 'UTC' IS NULL";
const MYSQL: &str = "~ = BINARY 'a'; BINARY ~ = 'a'; # DIV 2 = 1; # <=> NULL; # = 1 = 0; # = 2 <=> 0; # IN (1) = 0; \
    0 = # IN (1); # = 1 LIKE '0'; # = 1 BETWEEN 0 AND 0; # = 1 && # = 2; # = 1 XOR # = 2; ! # = 0; # = 1 IS UNKNOWN; \
    ~ COLLATE utf8mb4_bin = 'a'; ~ = 'a' 'b'; ~ REGEXP 'a'; DATE '2026-01-01' + INTERVAL # DAY = '2026-01-02'";
const SQLITE: &str = "~ || 'x' = 'ax'; # IS 1; # IS NOT 1; # == 1; # = 1 = 0; # = 1 < 1; # IN (1) = 0; 0 = # IN (1); \
    # = 1 LIKE '0'; # = 1 BETWEEN 0 AND 0; # BETWEEN 1 AND 2 = 0; ~ GLOB 'a*'; ~ COLLATE BINARY = 'a'; \
    # IS NOT DISTINCT FROM 1; # = 1 NOTNULL; json_array(#) ->> 0 = 1";

/// Stands for a bound value while a query is put together.
const BOUND: char = '\u{1}';

#[derive(Debug, Clone, Copy)]
pub enum Bound {
    Number(Option<i32>),
    Text(&'static str),
    Decimal(&'static str),
    Real(f64),
    /// The day that [`DAY`] spells.
    Date,
}

/// A query of two integer columns, `a` and `b`, in a fixed order.
#[derive(Debug)]
pub struct RandomQuery {
    pub sql: String,
    pub values: Vec<Bound>,
}

/// One item of a `FROM`.
#[derive(Clone)]
struct Item {
    alias: String,
    parent: &'static str,
}

pub struct Generator {
    random: Rng,
    engine: Engine,
    aliases: usize,
}

impl Generator {
    pub fn new(seed: u64, engine: Engine) -> Self {
        Self { random: Rng::with_seed(seed), engine, aliases: 0 }
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    pub fn query(&mut self) -> RandomQuery {
        self.aliases = 0;
        let mut marked = self.select(&[], 2);
        if self.random.u8(..6) == 0 {
            let operator = self.pick(&["UNION", "UNION ALL", "EXCEPT", "INTERSECT"]);
            marked = format!("{marked} {operator} {}", self.select(&[], 1));
        }
        marked += self.pick(&[" ORDER BY 1, 2", " ORDER BY 1, 2", " ORDER BY 2 DESC, 1 LIMIT 2"]);
        self.with_placeholders(&marked)
    }

    /// For each operator, queries in which it stands between equalities, with no brackets to say how they group.
    pub fn unbracketed_queries(&mut self) -> Vec<RandomQuery> {
        let own = match self.engine {
            Engine::Postgres => POSTGRES,
            Engine::Mysql => MYSQL,
            Engine::Sqlite => SQLITE,
        };
        let mut queries = Vec::new();
        for test in EVERYWHERE.split("; ").chain(own.split("; ")) {
            let [pin, other] = [(); 2].map(|()| format!("{} = {}", self.pick(&["id", "depot_id"]), self.number()));
            let test = test.replace('#', self.pick(&["id", "depot_id"])).replace('~', "code");
            for condition in [format!("{pin} AND {test} OR {other}"), format!("{test} AND {pin}"), test] {
                let sql = format!("SELECT size AS a, depot_id AS b FROM parcels WHERE {condition} ORDER BY id");
                queries.push(self.with_placeholders(&sql));
            }
        }
        queries
    }

    /// Queries that compare each kind of key with each type of bound value that the database accepts there.
    pub fn mixed_type_queries(&self) -> Vec<RandomQuery> {
        let numbers =
            Vec::from_iter((0..DECIMALS.len()).map(|at| format!("d{at}")).chain(["r2".into(), "r1.4".into()]));
        let others = ["1", "t3", "t4", "t5", "t6", "D"].map(String::from);
        let mut pairs = Vec::from_iter(numbers.iter().flat_map(|value| [("id", value), ("depot_id", value)]));
        if self.engine != Engine::Postgres {
            pairs.extend(numbers.iter().chain(&others).map(|value| ("code", value)));
            pairs.extend(others.iter().map(|value| ("id", value)));
        }
        let query = |(column, value)| {
            let condition = format!("{column} = {BOUND}{value}{BOUND}");
            self.with_placeholders(&format!(
                "SELECT size AS a, depot_id AS b FROM parcels WHERE {condition} ORDER BY id"
            ))
        };
        pairs.into_iter().map(query).collect()
    }

    fn with_placeholders(&self, marked: &str) -> RandomQuery {
        let mut query = RandomQuery { sql: String::new(), values: Vec::new() };
        for (position, piece) in marked.split(BOUND).enumerate() {
            if position % 2 == 0 {
                query.sql += piece;
                continue;
            }
            query.values.push(match piece.split_at(1) {
                ("t", code) => Bound::Text(CODES[code.parse::<usize>().unwrap()]),
                ("d", decimal) => Bound::Decimal(DECIMALS[decimal.parse::<usize>().unwrap()]),
                ("r", real) => Bound::Real(real.parse().unwrap()),
                ("D", _) => Bound::Date,
                _ => Bound::Number(piece.parse().ok()),
            });
            query.sql += &if self.engine == Engine::Postgres { format!("${}", query.values.len()) } else { "?".into() };
        }
        query
    }

    fn select(&mut self, outer: &[Item], depth: u8) -> String {
        let (from, own) = self.from(depth);
        let all = [&own, outer].concat();
        let condition = self.condition(&own, &all, depth, 2);
        let [a, b] = [(); 2].map(|()| self.number_column(&own));
        let integer = if self.engine == Engine::Mysql { "SIGNED" } else { "INTEGER" };
        match self.random.u8(..8) {
            0 | 1 => {
                format!("SELECT {a} AS a, CAST(count(*) AS {integer}) AS b FROM {from} WHERE {condition} GROUP BY {a}")
            }
            2 if depth > 0 => {
                let subquery = self.subquery("max(x.size)", &all, depth);
                format!("SELECT {a} AS a, {subquery} AS b FROM {from} WHERE {condition}")
            }
            _ => format!("SELECT {a} AS a, {b} AS b FROM {from} WHERE {condition}"),
        }
    }

    /// A subquery on one table, which `selection` calls `x`, or on two.
    fn subquery(&mut self, selection: &str, outer: &[Item], depth: u8) -> String {
        let (table, mut item) = self.table();
        // Now and then it hides a table of the outer query.
        let mut visible = outer.to_vec();
        if self.random.u8(..4) == 0 {
            item.alias = visible.remove(0).alias;
        }
        visible.retain(|other| other.alias != item.alias);
        visible.insert(0, item.clone());
        let mut from = format!("{table} {}", item.alias);
        let mut own = 1;
        if self.random.u8(..3) == 0 {
            let (table, joined) = self.table();
            from = format!(
                "{from} JOIN {table} {} ON {}",
                joined.alias,
                self.link(&visible[..1], std::slice::from_ref(&joined))
            );
            visible.insert(own, joined);
            own += 1;
        }
        let condition = self.condition(&visible[..own], &visible, depth - 1, 1);
        format!("(SELECT {} FROM {from} WHERE {condition})", selection.replace("x.", &format!("{}.", item.alias)))
    }

    fn table(&mut self) -> (&'static str, Item) {
        let (table, parent) = self.pick(&TABLES);
        self.aliases += 1;
        (table, Item { alias: format!("t{}", self.aliases), parent })
    }

    fn item(&mut self, depth: u8) -> (String, Item) {
        let (table, item) = self.table();
        match self.random.u8(..12) {
            // Which rows it has depends on all the others.
            0 if depth > 0 => (format!("(SELECT * FROM {table} ORDER BY id DESC LIMIT 2) {}", item.alias), item),
            _ => (format!("{table} {}", item.alias), item),
        }
    }

    fn from(&mut self, depth: u8) -> (String, Vec<Item>) {
        let (mut from, first) = self.item(depth);
        let mut items = vec![first];
        for _ in 0..self.pick(&[0, 1, 1, 1, 2]) {
            let (mut right, item) = self.item(depth);
            let mut added = vec![item];
            if self.random.u8(..8) == 0 {
                let (inner, item) = self.item(depth);
                let on = self.link(&added, std::slice::from_ref(&item));
                right = format!("({right} {} {inner} ON {on})", self.pick(&["JOIN", "LEFT JOIN"]));
                added.push(item);
            }
            let mut on = self.link(&items, &added);
            items.extend(added);
            let kinds = ["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"];
            let kind = self.pick(&kinds[..kinds.len() - usize::from(self.engine == Engine::Mysql)]);
            if self.random.bool() {
                on = format!("{on} AND {}", self.condition(&items, &items, 0, 0));
            }
            from = format!("{from} {kind} {right} ON {on}");
        }
        (from, items)
    }

    fn number_column(&mut self, items: &[Item]) -> String {
        let item = self.pick(items);
        format!("{}.{}", item.alias, self.pick(&["id", "id", item.parent, item.parent, "size"]))
    }

    fn code_column(&mut self, items: &[Item]) -> String {
        format!("{}.code", self.pick(items).alias)
    }

    fn link(&mut self, left: &[Item], right: &[Item]) -> String {
        match self.random.u8(..10) {
            0 => format!("{} = {}", self.code_column(left), self.code_column(right)),
            1 if self.engine != Engine::Postgres => {
                format!("{} = {}", self.number_column(left), self.code_column(right))
            }
            _ => format!("{} = {}", self.number_column(left), self.number_column(right)),
        }
    }

    fn number(&mut self) -> String {
        match self.random.u8(..20) {
            0 => format!("{BOUND}NULL{BOUND}"),
            1..8 => self.random.u8(1..5).to_string(),
            8 => format!("{BOUND}d{}{BOUND}", self.random.usize(..DECIMALS.len())),
            _ => format!("{BOUND}{}{BOUND}", self.random.u8(1..5)),
        }
    }

    fn code(&mut self) -> String {
        let code = self.random.usize(..CODES.len());
        if self.random.bool() { format!("'{}'", CODES[code]) } else { format!("{BOUND}t{code}{BOUND}") }
    }

    /// A test of the `own` items. `all` has those of the outer queries too.
    fn condition(&mut self, own: &[Item], all: &[Item], depth: u8, levels: u8) -> String {
        let mut part = || self.condition(own, all, depth, levels.saturating_sub(1));
        if levels > 0 {
            let [one, other] = [part(), part()];
            return match self.random.u8(..10) {
                0..4 => format!("({one} AND {other})"),
                4 | 5 => format!("({one} OR {other})"),
                6 => format!("NOT ({one})"),
                _ => one,
            };
        }
        let column = self.number_column(own);
        match self.random.u8(..24) {
            0 => format!("{column} IS NULL"),
            1 => format!("{column} {} {}", self.pick(&["<>", "<", ">="]), self.number()),
            2 => format!("{column} NOT IN ({}, {})", self.number(), self.number()),
            3..6 => format!("{column} IN ({}, {})", self.number(), self.number()),
            6 | 7 => format!("{} = {}", self.code_column(own), self.code()),
            8 => {
                let alias = self.pick(own).alias;
                format!("({alias}.code = {} AND {alias}.size IN (1, {}))", self.code(), self.number())
            }
            9 if self.engine != Engine::Postgres => format!("{} = {}", self.code_column(own), self.number()),
            10 if self.engine != Engine::Postgres => format!("{column} = {}", self.code()),
            11..14 => self.link(own, all),
            14 | 15 if depth > 0 => {
                format!("{} {}", self.pick(&["EXISTS", "NOT EXISTS"]), self.subquery("1", all, depth))
            }
            16 if depth > 0 => {
                format!("{column} {} {}", self.pick(&["IN", "NOT IN"]), self.subquery("x.id", all, depth))
            }
            _ if all.len() > own.len() && self.random.bool() => self.link(own, &all[own.len()..]),
            _ => format!("{column} = {}", self.number()),
        }
    }

    pub fn write(&mut self) -> String {
        let table = self.pick(&TABLES);
        self.write_to(table)
    }

    pub fn write_to_parcels(&mut self) -> String {
        self.write_to(TABLES[1])
    }

    fn write_to(&mut self, (table, parent): (&str, &str)) -> String {
        let id = self.random.u8(1..6);
        let [number, size] = [(); 2].map(|()| self.pick(&["1", "2", "3", "4", "NULL"]));
        let code = self.pick(&CODES);
        match self.random.u8(..10) {
            0 | 1 => format!("DELETE FROM {table} WHERE id = {id}"),
            2..5 => format!(
                "DELETE FROM {table} WHERE id = {id}; INSERT INTO {table} VALUES ({id}, {number}, '{code}', {size})"
            ),
            5 | 6 => format!("UPDATE {table} SET {parent} = {number} WHERE id = {id}"),
            7 => format!("UPDATE {table} SET code = '{code}' WHERE id = {id}"),
            _ => format!("UPDATE {table} SET size = {size} WHERE id = {id}"),
        }
    }
}
