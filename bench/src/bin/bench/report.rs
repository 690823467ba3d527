//! The outcomes as a table, as tab-separated values and as a chart.

use std::fmt::Write;
use std::path::Path;

use identity_cache_bench::Result;

use crate::race::Outcome;

pub fn write(outcomes: &[Outcome], file: &Path) -> Result {
    println!("{:<18}{:>7}{:>14}{:>6}{:>11}{:>11}", "name", "ratio", "quartiles", "bar", "ours, µs", "theirs");
    let mut values = String::new();
    for Outcome { name, bar, ratio: [low, ratio, high], times: [ours, theirs] } in outcomes {
        let verdict = if bar.is_some_and(|bar| *ratio > bar) { "  missed" } else { "" };
        let (shown, spread) = (bar.map(|bar| bar.to_string()).unwrap_or_default(), format!("{low:.2}-{high:.2}"));
        println!("{name:<18}{ratio:>7.2}{spread:>14}{shown:>6}{ours:>11.2}{theirs:>11.2}{verdict}");
        if bar.is_some() {
            writeln!(values, "{name}\t{ratio:.3}\t{shown}")?;
        }
    }
    std::fs::write(file, values)?;
    Ok(std::fs::write(file.with_extension("svg"), chart(outcomes)?)?)
}

fn chart(outcomes: &[Outcome]) -> Result<String> {
    let rows: Vec<_> =
        outcomes.iter().filter_map(|outcome| Some((outcome.name, outcome.ratio[1], outcome.bar?))).collect();
    let scale = 440.0 / rows.iter().map(|(_, ratio, bar)| ratio.max(*bar)).fold(1.0, f64::max);
    let height = 24 * rows.len() + 40;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='600' height='{height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='600' height='{height}' fill='white'/>\n\
         <text x='100' y='18'>Our time over the alternative's. Shorter is better; the tick is the target.</text>\n"
    );
    for (nth, (name, ratio, bar)) in rows.into_iter().enumerate() {
        let (top, fill) = (24 * nth + 32, if ratio > bar { "#e69f00" } else { "#0072b2" });
        let (width, tick, label) = (ratio * scale, 100.0 + bar * scale, 106.0 + ratio.max(bar) * scale);
        writeln!(
            svg,
            "<text x='94' y='{text}' text-anchor='end'>{name}</text>\
             <rect x='100' y='{top}' width='{width:.0}' height='16' fill='{fill}'/>\
             <rect x='{tick:.0}' y='{}' width='2' height='20'/><text x='{label:.0}' y='{text}'>{ratio:.2}</text>",
            top - 2,
            text = top + 13
        )?;
    }
    Ok(svg + "</svg>\n")
}
