//! Drops candidates by their values, for as long as that pays.
//!
//! It is several times cheaper to peek at a batch of rows than to have the server fetch them.

use super::column::Column;
use crate::graph::Row;
use crate::interrupt;
use crate::matcher::Verdict;
use crate::pg::condition::Judge;
use crate::pg::server::{self, Peek};
use crate::pg::table::{FETCH, PEEK};

/// Rows that tell whether peeking will pay.
const PROBED: usize = 8;

/// Nanoseconds that peeking may lose before it is given up.
const CREDIT: f64 = 20_000.0;

pub struct Screen<'a> {
    peek: Peek,
    judge: Judge<'a>,
    credit: f64,
    allowance: f64,
}

impl<'a> Screen<'a> {
    /// It takes at most `allowance` nanoseconds, which are lost if a `LIMIT` or another index would
    /// have spared the fetches.
    pub fn new(column: &Column, judge: Judge<'a>, allowance: f64) -> Option<Self> {
        Some(Self {
            peek: Peek::new(column.pages, column.number)?,
            judge,
            credit: CREDIT,
            allowance,
        })
    }

    /// Whether enough of a few of these rows fail for the others to be worth a look.
    pub fn is_promising(&mut self, rows: &[Row]) -> bool {
        let (probed, mut passed): (Vec<_>, _) = (
            rows.iter().copied().step_by(rows.len().div_ceil(PROBED).max(1)).collect(),
            Vec::new(),
        );
        !server::is_cache_cold()
            && self.pass_batch(&probed, &mut passed).is_some()
            && 3 * passed.len() <= 2 * probed.len()
    }

    pub fn pass(&mut self, rows: &[Row]) -> Vec<Row> {
        let mut passed = Vec::new();
        for batch in rows.chunks(Peek::BATCH) {
            let pays = self.credit > 0.0 && self.allowance > 0.0 && !server::is_cache_cold();
            if !pays || self.pass_batch(batch, &mut passed).is_none() {
                self.credit = 0.0;
                passed.extend(batch);
            }
        }
        passed
    }

    /// `None` if a page is not at hand.
    fn pass_batch(&mut self, rows: &[Row], passed: &mut Vec<Row>) -> Option<()> {
        interrupt::check();
        let each_byte = if matches!(self.judge, Judge::Similar(..)) { 5.0 } else { 1.0 };
        for (&row, value) in rows.iter().zip(self.peek.values(rows)?) {
            let cost = PEEK + each_byte * value.map_or(0, <[u8]>::len) as f64;
            self.allowance -= cost;
            if value.is_some_and(|value| self.judge.verdict(value) == Verdict::NoMatch) {
                self.credit += FETCH - PEEK;
            } else {
                self.credit -= cost;
                passed.push(row);
            }
        }
        Some(())
    }
}
