use std::{
    cell::Cell,
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::Result;
use futures_util::{StreamExt, stream};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use serde_json::{Value, json};

/// How long each step took, each time.
#[derive(Default)]
pub struct Laps(Mutex<BTreeMap<&'static str, Vec<Duration>>>);

impl Laps {
    pub async fn time<T>(&self, step: &'static str, work: impl Future<Output = T>) -> T {
        let started = Instant::now();
        let result = work.await;
        self.0.lock().entry(step).or_default().push(started.elapsed());
        result
    }
}

/// Does `work` `count` times, and gives the rate, the failures, and each step's median and p99.
pub async fn repeat(
    count: usize,
    concurrency: usize,
    work: impl AsyncFn(&Laps) -> Result<()>,
) -> Value {
    let (laps, failures, progress) =
        (Laps::default(), Cell::new(0), ProgressBar::new(count as u64));
    let started = Instant::now();
    let rounds = stream::iter(0..count).for_each_concurrent(concurrency, async |_| {
        if let Err(error) = work(&laps).await
            && failures.replace(failures.get() + 1) < 3
        {
            eprintln!("failed: {error:#}");
        }
        progress.inc(1);
    });
    rounds.await;
    progress.finish_and_clear();

    let mut figures = json!({ "count": count, "failures": failures.get(), "seconds": started.elapsed().as_secs_f64() });
    for (step, times) in laps.0.lock().iter_mut() {
        times.sort_unstable();
        let milliseconds = |percent: usize| {
            times[(times.len() * percent).div_ceil(100) - 1].as_secs_f64() * 1000.0
        };
        figures["steps"][step] = json!({ "median": milliseconds(50), "p99": milliseconds(99) });
    }
    figures
}
