//! The outcomes as a table, as tab-separated values and as a chart.

use std::fmt::Write;
use std::path::Path;

use identity_cache_bench::Result;

use crate::race::Outcome;

pub fn write(outcomes: &[Outcome], file: &Path) -> Result {
    println!("{:<24}{:>7}{:>14}{:>6}{:>11}{:>11}", "name", "ratio", "quartiles", "bar", "ours, µs", "theirs");
    let mut values = String::new();
    for Outcome { name, bar, ratio: [low, ratio, high], times: [ours, theirs] } in outcomes {
        let verdict = if bar.is_some_and(|bar| *ratio > bar) { "  missed" } else { "" };
        let shown = bar.map(|bar| bar.to_string()).unwrap_or_default();
        let spread = format!("{low:.2}-{high:.2}");
        println!("{name:<24}{ratio:>7.3}{spread:>14}{shown:>6}{ours:>11.2}{theirs:>11.2}{verdict}");
        if bar.is_some() {
            writeln!(values, "{name}\t{ratio:.3}\t{shown}")?;
        }
    }
    std::fs::write(file, values)?;
    Ok(std::fs::write(file.with_extension("svg"), chart(outcomes)?)?)
}

/// The contests that say most to a user, each with its caption.
const CHARTED: [(&str, &str); 6] = [
    ("query", "a join with totals, by fetch_cached"),
    ("tree", "an artist with albums and tracks"),
    ("batch", "100 rows by id"),
    ("row_database", "one row by id"),
    ("list", "the tracks of an album"),
    ("instrumented", "an uncached read, instrumented"),
];

fn chart(outcomes: &[Outcome]) -> Result<String> {
    const LEFT: f64 = 250.0;
    let ratio_of = |name| Some(outcomes.iter().find(|outcome| outcome.name == name)?.ratio[1]);
    let rows: Vec<_> = CHARTED.iter().filter_map(|(name, caption)| Some((caption, ratio_of(*name)?))).collect();
    let scale = 380.0 / rows.iter().map(|(_, ratio)| *ratio).fold(1.0, f64::max);
    let bottom = 24 * rows.len() + 36;
    let height = bottom + 24;
    let even = LEFT + scale;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='690' height='{height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='690' height='{height}' fill='white'/>\n\
         <text x='345' y='20' text-anchor='middle'>Time with the cache over time with plain Diesel. Shorter is better.</text>\n"
    );
    for (nth, (caption, ratio)) in rows.into_iter().enumerate() {
        let top = 24 * nth + 36;
        let fill = if ratio > 1.05 { "#e69f00" } else { "#0072b2" };
        let width = ratio * scale;
        writeln!(
            svg,
            "<text x='{}' y='{baseline}' text-anchor='end'>{caption}</text>\
             <rect x='{LEFT}' y='{top}' width='{width:.0}' height='16' fill='{fill}'/>\
             <text x='{:.0}' y='{baseline}'>{ratio:.2}</text>",
            LEFT - 8.0,
            even.max(LEFT + width) + 6.0,
            baseline = top + 13
        )?;
    }
    writeln!(
        svg,
        "<path d='M{even:.0} 30V{bottom}' stroke='black' stroke-dasharray='3'/>\
         <text x='{even:.0}' y='{}' text-anchor='middle'>plain Diesel</text>",
        bottom + 14
    )?;
    Ok(svg + "</svg>\n")
}
