//! Counts a choice's candidates, by sifting stripes of the table.
//!
//! Frequencies cannot tell that `ste`, `tea` and `eak` are common apart and rare together. The
//! sieve can, and on a part of the table it takes a fraction of a millisecond.

use std::ops::RangeInclusive;

use super::{Choice, OFFSET_BITS, Postings, Row, Sink, Term};

/// Nanoseconds of sifting that an estimate may take.
const ALLOWANCE: f64 = 100_000.0;

/// Stripes of a sample. Matches come in clusters, so a single stretch would mislead.
const STRIPES: u64 = 16;

/// Bytes of candidates.
const MEMORY: usize = 4 << 20;

/// Nanoseconds that a candidate is said to cost, so that the sieve reads all of its cuts.
const DEAR: f64 = 1e9;

impl Choice {
    /// About how many rows pass the graph. `None` if the sieve cannot tell.
    pub fn sample(&self, index: &impl Postings) -> Option<f64> {
        *self.sampled.get_or_init(|| {
            let period = (self.table.pages as u64).div_ceil(STRIPES).max(1);
            let width = ((period as f64 * ALLOWANCE / self.cost) as u64).clamp(1, period);
            let sample = Striped(index, period << OFFSET_BITS, width << OFFSET_BITS);
            let rows = self.sieve.run(&self.packed, &sample, None, MEMORY, |rows| rows * DEAR)?;
            // That a sample has none does not show that the table has none.
            Some((rows.len() as f64).max(0.5) * period as f64 / width as f64)
        })
    }
}

/// An index or a sink, with a period and a width: only the first rows of each period exist.
struct Striped<T>(T, Row, Row);

impl<P: Postings> Postings for Striped<&P> {
    fn read(&self, term: &Term, sink: &mut impl Sink) -> Option<()> {
        self.0.read(term, &mut Striped(sink, self.1, self.2))
    }
}

impl<S: Sink> Sink for Striped<&mut S> {
    fn wants(&self, rows: RangeInclusive<Row>) -> bool {
        let &Self(ref sink, period, width) = self;
        let place = rows.start() % period;
        (place < width || rows.end().saturating_sub(*rows.start()) >= period - place)
            && sink.wants(rows)
    }

    fn take(&mut self, mut run: &[Row]) -> Option<()> {
        let &mut Self(ref mut sink, period, width) = self;
        while let Some(first) = run.first() {
            let start = first - first % period;
            sink.take(&run[..run.partition_point(|&row| row < start + width)])?;
            run = &run[run.partition_point(|&row| row < start + period)..];
        }
        Some(())
    }
}
