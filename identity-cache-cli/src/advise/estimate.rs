//! A query's hit rate, from how often it has run and how often its tables have been written.
//!
//! The server does not record arguments. So this takes the value of rank `k` to be read and written in proportion to `1 / k`,
//! which is Zipf's law. A read then hits if its value has been read before, and no write has come since.

use std::collections::HashMap;

use identity_cache::admin::Dependency;

use super::recorded::{Statement, TableSize, Tables};

/// Ranks are summed in bands, each this much wider than the last, so that a large table takes few steps.
const BAND_GROWTH: f64 = 1.1;

/// The recorded writes to one table.
#[derive(Debug, Default, Clone, Copy)]
struct Written {
    statements: f64,
    rows: f64,
}

/// By each table's bare name, in lower case.
pub struct Writes(HashMap<String, Written>);

impl Writes {
    pub fn of(statements: &[Statement]) -> Self {
        let mut by_table = HashMap::<_, Written>::new();
        for statement in statements {
            for table in statement.written_tables() {
                let written = by_table.entry(table).or_default();
                // A statement that changes no row expires nothing.
                written.statements += statement.calls.min(statement.rows) as f64;
                written.rows += statement.rows as f64;
            }
        }
        Self(by_table)
    }

    fn to(&self, table: &str) -> Written {
        let name = table.to_lowercase();
        self.0.get(&name).or_else(|| self.0.get(name.split_once('.')?.1)).copied().unwrap_or_default()
    }
}

/// How many different values `columns` have together.
fn distinct_values(table: &TableSize, columns: &[String]) -> f64 {
    let each = columns.iter().map(|column| table.distinct.get(column).copied().unwrap_or(table.rows));
    each.product::<f64>().min(table.rows).max(1.0)
}

/// A share from 0 to 1, over the time that the statistics cover and from a cold start.
pub fn hit_rate(statement: &Statement, dependencies: &[Dependency], tables: &Tables, writes: &Writes) -> f64 {
    let calls = statement.calls as f64;
    let rows_per_call = (statement.rows as f64 / calls).max(1.0);
    let mut load = Load { calls, values: 1.0, writes_by_value: 0.0, writes_to_all: 0.0 };
    for dependency in dependencies {
        let written = writes.to(&dependency.table);
        let values = tables.get(&dependency.table).map_or(1.0, |table| distinct_values(table, &dependency.columns));
        if dependency.columns.is_empty() {
            load.writes_to_all += written.statements;
        } else if dependency.is_joined {
            load.writes_to_all += written.rows * (rows_per_call / values).min(1.0);
        } else {
            load.values = load.values.max(values);
            load.writes_by_value += written.rows;
        }
    }
    load.hit_rate()
}

/// The reads of one query, and the writes that expire its entries.
struct Load {
    calls: f64,
    /// How many different arguments it can have.
    values: f64,
    /// Each of these expires the entry of one argument.
    writes_by_value: f64,
    /// How often each entry is expired, whatever its argument.
    writes_to_all: f64,
}

impl Load {
    fn hit_rate(&self) -> f64 {
        let end = self.values.round() + 1.0;
        let mut hits = 0.0;
        let mut rank = 1.0_f64;
        while rank < end {
            let next = (rank * BAND_GROWTH).ceil().min(end);
            let share_of_each = (next / rank).ln() / end.ln() / (next - rank);
            let reads = self.calls * share_of_each;
            let writes = self.writes_by_value * share_of_each + self.writes_to_all;
            let repeated_reads = reads + (-reads).exp_m1();
            hits += (next - rank) * repeated_reads * reads / (reads + writes);
            rank = next;
        }
        (hits / self.calls).clamp(0.0, 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_falls_with_writes_and_with_arguments_that_seldom_repeat() {
        let rate = |values, writes_by_value, writes_to_all| {
            Load { calls: 1e4, values, writes_by_value, writes_to_all }.hit_rate()
        };
        assert!(rate(1.0, 0.0, 0.0) > 0.999);
        assert!((rate(1.0, 0.0, 1e4) - 0.5).abs() < 0.001);
        assert!((rate(10.0, 3e4, 0.0) - 0.25).abs() < 0.001);
        // Of 10,000 draws from a billion values by Zipf's law, about 28% repeat an earlier one.
        assert!((0.26..0.31).contains(&rate(1e9, 0.0, 0.0)));
    }
}
