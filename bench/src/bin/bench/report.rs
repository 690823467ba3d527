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
    Ok(std::fs::write(file, values)?)
}

/// The mixes of the `service` benchmark, each with its caption.
const MIXES: [(&str, &str); 3] = [
    ("reads", "reads only"),
    ("uncached", "5% writes, to an uncached table"),
    ("cached", "5% writes, to the cached table"),
];

/// One bar of the chart.
struct Bar {
    caption: &'static str,
    contender: &'static str,
    colour: &'static str,
    share_of_plain: f64,
}

/// Two bars for each mix that has run.
fn bars(outcomes: &[Outcome]) -> Vec<Bar> {
    let ratio_of = |name: String| Some(outcomes.iter().find(|outcome| outcome.name == name)?.ratio[1]);
    let pair = |(mix, caption)| {
        let ours = ratio_of(format!("{mix}_process_plain"))?;
        let by_hand = ours / ratio_of(format!("{mix}_process_hand"))?;
        Some([
            Bar { caption, contender: "identity-cache", colour: "#0072b2", share_of_plain: ours },
            Bar { caption: "", contender: "Redis by hand", colour: "#e69f00", share_of_plain: by_hand },
        ])
    };
    MIXES.into_iter().filter_map(pair).flatten().collect()
}

/// Draws the outcomes of the `service` benchmark as SVG.
pub fn chart(outcomes: &[Outcome]) -> Result<String> {
    const LEFT: f64 = 220.0;
    let bars = bars(outcomes);
    let scale = 420.0 / bars.iter().map(|bar| bar.share_of_plain).fold(1.0, f64::max);
    let top_of = |nth: usize| 36 + 20 * nth + 12 * (nth / 2);
    let bottom = top_of(bars.len());
    let height = bottom + 24;
    let even = LEFT + scale;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='690' height='{height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='690' height='{height}' fill='white'/>\n\
         <text x='345' y='20' text-anchor='middle'>Time as a share of plain Diesel's. Shorter is better.</text>\n"
    );
    for (nth, Bar { caption, contender, colour, share_of_plain }) in bars.into_iter().enumerate() {
        let (top, width) = (top_of(nth), share_of_plain * scale);
        writeln!(
            svg,
            "<text x='{}' y='{}' text-anchor='end'>{caption}</text>\
             <rect x='{LEFT}' y='{top}' width='{width:.0}' height='16' fill='{colour}'/>\
             <text x='{:.0}' y='{}'>{share_of_plain:.2} {contender}</text>",
            LEFT - 8.0,
            top + 23,
            LEFT + width + 6.0,
            top + 13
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
