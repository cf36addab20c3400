//! Counts a search's matches, by rechecking a sample of its real candidates.

use super::reach::{Reach, Target};
use crate::graph::{OFFSET_BITS, Row};
use crate::matcher::Verdict;
use crate::pg::condition::{Condition, Judge};
use crate::pg::gin::{self, Sample};
use crate::pg::server::{Index, Sampler};
use crate::pg::table;

/// Candidates below which no plan is worth a closer look.
const FEW: f64 = 20.0;

/// Matches after which their share is known well enough.
const ENOUGH: usize = 8;

/// Candidates that are rechecked whatever the allowance, and the most.
const RECHECKED: [f64; 2] = [8.0, 512.0];

/// The bytes of a value that is worth unpacking.
const MAX_VALUE: usize = 128 << 10;

/// A page of results, whose last row tells where a table's matches begin.
const FIRST_MATCHES: f64 = 10.0;

/// A condition, and where a row has its value.
pub struct Probe<'a> {
    pub condition: &'a Condition,
    pub reach: &'a Reach,
    pub target: Target,
}

/// In rows.
#[derive(Clone, Copy)]
pub struct Census {
    pub candidates: f64,
    pub matches: f64,
    /// The shares of the table that lie before the first few candidates, and after the last.
    pub gaps: [f64; 2],
    /// Whether it is of a few wide stripes, between which a cluster of matches may lie.
    pub is_rough: bool,
    /// The nanoseconds that rechecking took.
    pub time: f64,
}

/// Of the rows that pass all of some probes, by the candidates of the first.
pub fn take(probes: &[Probe], allowance: f64) -> Option<Census> {
    let indexes: Vec<_> = probes.iter().map(|probe| probe.target.index.open()).collect();
    let (index, number) = (&indexes[0], probes[0].target.column);
    let Sample { found, weight } =
        gin::sample(&gin::column(index, number), probes[0].condition, allowance)?;
    // That a part of the table has none does not show that the table has none.
    let unseen = if found.rows.is_empty() { (weight - 1.0) / 2.0 } else { 0.0 };
    let candidates = found.rows.len() as f64 * weight + found.others.len() as f64 + unseen;
    let is_rough = weight > 1.0 && matches!(probes[0].condition, Condition::Similar(_));
    let mut census =
        Census { candidates, matches: candidates, gaps: [0.0; 2], is_rough, time: 0.0 };
    let Some(sampler) = (candidates > FEW).then(|| Sampler::new(index.table())).flatten() else {
        return Some(census);
    };

    let judges = probes
        .iter()
        .zip(&indexes)
        .filter_map(|(probe, index)| Some((probe.condition.judge()?, probe, index)));
    let mut jury = Jury { sampler, judges: judges.collect(), rechecked: 0 };
    let each =
        table::FETCH + 4.0 * table::match_cost(index, number, probes[0].target.index.tuples());
    let most = (allowance / each).min(candidates / FEW).clamp(RECHECKED[0], RECHECKED[1]) as usize;
    census.matches =
        jury.count(&found.rows, most) * weight + jury.count(&found.others, most) + unseen;
    census.time = jury.rechecked as f64 * each;

    let blocks = f64::from(index.table().blocks().max(1));
    let mut rows = [found.rows, found.others].concat();
    rows.sort();
    let (skipped, place) =
        ((FIRST_MATCHES / weight) as usize, |row: &Row| (row >> OFFSET_BITS) as f64 / blocks);
    if let (Some(first), Some(last)) = (rows.get(skipped), rows.iter().nth_back(skipped)) {
        census.gaps = [place(first), 1.0 - place(last)];
    }
    Some(census)
}

struct Jury<'a> {
    sampler: Sampler,
    judges: Vec<(Judge<'a>, &'a Probe<'a>, &'a Index)>,
    rechecked: usize,
}

impl Jury<'_> {
    /// About how many of some rows pass, from at most `most` of them.
    fn count(&mut self, rows: &[Row], most: usize) -> f64 {
        let (mut seen, mut passed) = (0, 0);
        while seen < most.min(rows.len()) && (passed < ENOUGH || rows.len() <= most) {
            // Steps of the golden ratio are spread evenly wherever they stop.
            let spread = ((seen + 1) as f64 * 0.618_033_988_75).fract() * rows.len() as f64;
            passed += usize::from(
                self.passes(rows[if rows.len() <= most { seen } else { spread as usize }]),
            );
            seen += 1;
        }
        self.rechecked += seen;
        let passed = if seen < rows.len() { (passed as f64).max(0.5) } else { passed as f64 };
        passed * rows.len() as f64 / seen.max(1) as f64
    }

    fn passes(&mut self, row: Row) -> bool {
        let Self { sampler, judges, .. } = self;
        sampler.go_to(row)
            && judges.iter_mut().all(|(judge, probe, index)| {
                let passes = |held: Option<&[u8]>| {
                    probe
                        .reach
                        .value_of(held)
                        .is_some_and(|value| judge.verdict(&value) != Verdict::NoMatch)
                };
                sampler.read(index, probe.target.column, MAX_VALUE, passes).unwrap_or(true)
            })
    }
}
