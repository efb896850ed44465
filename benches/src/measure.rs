//! Times contenders in turn, so that a noisy moment hits them all alike.

use std::fmt;
use std::hint::black_box;
use std::sync::Barrier;
use std::time::Instant;

/// One contender: each call runs a round and gives its cost.
pub type Round<'a> = Box<dyn FnMut() -> f64 + 'a>;

/// One figure a round.
#[derive(Clone, Default)]
pub struct Series(pub Vec<f64>);

impl Series {
    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The ratio to `other`, round by round.
    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect())
    }
}

/// The median, then the least and the greatest.
impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = if self.median() < 10.0 { 2 } else { 0 };
        write!(
            f,
            "{:.digits$} ({:.digits$}–{:.digits$})",
            self.median(),
            self.quantile(0.0),
            self.quantile(1.0)
        )
    }
}

/// Runs one round to warm up and then `rounds` more, changing who goes first.
pub fn interleave<const N: usize>(rounds: usize, mut contenders: [Round<'_>; N]) -> [Series; N] {
    let mut series = std::array::from_fn(|_| Series::default());
    for round in 0..=rounds {
        for at in (0..N).map(|turn| (turn + round) % N) {
            let cost = contenders[at]();
            series[at].0.extend((round > 0).then_some(cost));
        }
    }
    series
}

/// The milliseconds that `work` takes. Dropping its result is not timed.
pub fn millis<R>(work: impl FnOnce() -> R) -> f64 {
    let start = Instant::now();
    let result = black_box(work());
    let elapsed = start.elapsed();
    drop(result);
    elapsed.as_secs_f64() * 1e3
}

/// Nanoseconds a call, when each stream is run by a thread of its own with what `open` gives it.
/// The first quarter of a stream is not timed: it refills the CPU's caches after the last contender.
pub fn per_call<'a, K: Sync, F: FnMut(&K) -> i64>(
    streams: &'a [Vec<K>],
    open: impl Fn() -> F + Sync + 'a,
) -> Round<'a> {
    #[inline(never)]
    fn run<K>(keys: &[K], call: &mut impl FnMut(&K) -> i64) -> i64 {
        keys.iter().fold(0, |sum, key| sum.wrapping_add(call(key)))
    }
    Box::new(move || {
        let barrier = Barrier::new(streams.len());
        let time = |stream: &[K]| {
            let (mut call, (warm, timed)) = (open(), stream.split_at(stream.len() / 4));
            black_box(run(warm, &mut call));
            barrier.wait();
            millis(|| run(timed, &mut call)) * 1e6 / timed.len() as f64
        };
        let total: f64 = std::thread::scope(|scope| {
            let others: Vec<_> =
                streams[1..].iter().map(|stream| scope.spawn(|| time(stream))).collect();
            time(&streams[0]) + others.into_iter().map(|thread| thread.join().unwrap()).sum::<f64>()
        });
        total / streams.len() as f64
    })
}

pub fn header(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}
