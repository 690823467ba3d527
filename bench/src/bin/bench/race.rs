//! Two contenders take turns in short rounds, so that a noisy spell falls on both.

use std::hint::black_box;
use std::time::{Duration, Instant};

use identity_cache_bench::{Result, quantile};

const ROUNDS: usize = 101;
const ROUND: Duration = Duration::from_millis(8);

pub struct Outcome {
    pub name: &'static str,
    pub bar: Option<f64>,
    /// The lower quartile, the median and the upper quartile of the rounds' ratios.
    pub ratio: [f64; 3],
    /// The median time of one call, ours and theirs, in microseconds.
    pub times: [f64; 2],
}

pub struct Race<'a> {
    name: &'static str,
    bar: Option<f64>,
    keys: i32,
    before_round: Box<dyn FnMut() -> Result + 'a>,
    most_calls: usize,
}

impl<'a> Race<'a> {
    /// The contenders are called with each number from 1 to `keys` in turn.
    pub fn new(name: &'static str, bar: impl Into<Option<f64>>, keys: i32) -> Self {
        Self { name, bar: bar.into(), keys, before_round: Box::new(|| Ok(())), most_calls: usize::MAX }
    }

    /// Calls `empty` before each round, and no key twice within one.
    pub fn cold(self, empty: impl FnMut() -> Result + 'a) -> Self {
        Self { before_round: Box::new(empty), most_calls: self.keys as usize, ..self }
    }

    pub fn run<A, B>(
        mut self,
        mut ours: impl FnMut(i32) -> Result<A>,
        mut theirs: impl FnMut(i32) -> Result<B>,
    ) -> Result<Outcome> {
        let keys = self.keys as usize;
        time(&mut ours, 0, keys, keys)?;
        let slower = time(&mut ours, 0, keys.min(50), keys)?.max(time(&mut theirs, 0, keys, keys)?);
        let calls = ((ROUND.as_secs_f64() * 1e6 / slower) as usize).clamp(1, self.most_calls);
        let mut ratios = Vec::new();
        let mut times = [Vec::new(), Vec::new()];
        for round in 0..ROUNDS {
            (self.before_round)()?;
            let mut pair = [0.0; 2];
            for turn in [round % 2, 1 - round % 2] {
                pair[turn] = match turn {
                    0 => time(&mut ours, round * calls, calls, keys)?,
                    _ => time(&mut theirs, round * calls, calls, keys)?,
                };
                times[turn].push(pair[turn]);
            }
            ratios.push(pair[0] / pair[1]);
        }
        ratios.sort_by(f64::total_cmp);
        times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
        let ratio = [0.25, 0.5, 0.75].map(|share| quantile(&ratios, share));
        Ok(Outcome { name: self.name, bar: self.bar, ratio, times: times.map(|times| quantile(&times, 0.5)) })
    }
}

fn time<T>(work: &mut impl FnMut(i32) -> Result<T>, first: usize, calls: usize, keys: usize) -> Result<f64> {
    let sequence: Vec<i32> = (first..first + calls).map(|nth| (nth % keys) as i32 + 1).collect();
    let began = Instant::now();
    for key in sequence {
        black_box(work(black_box(key))?);
    }
    Ok(began.elapsed().as_secs_f64() * 1e6 / calls as f64)
}
