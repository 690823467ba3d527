//! What the benchmarks and the soak share.

mod database;
pub mod music;
mod scratch;

pub use database::{Database, Engine};
pub use scratch::Scratch;

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The value that `share` of the `sorted` values do not exceed.
pub fn quantile(sorted: &[f64], share: f64) -> f64 {
    sorted.get((sorted.len().saturating_sub(1) as f64 * share).round() as usize).copied().unwrap_or(f64::NAN)
}

/// A number from 1 to `last`, with a likelihood that is about inverse to it.
pub fn skewed(random: &mut fastrand::Rng, last: i32) -> i32 {
    (f64::from(last + 1).powf(random.f64()) as i32).clamp(1, last)
}
