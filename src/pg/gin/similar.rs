//! Bitmap scans for similarity.
//!
//! The keys do not tell how long a value is, so on short values most candidates are far from
//! similar. It is several times cheaper to peek at those than to have the server fetch them.

use super::column::{Column, can_count, extent, prefetch};
use super::pending::with_summary;
use crate::graph::{OFFSET_BITS, Row};
use crate::interrupt;
use crate::locale::Encoding;
use crate::pg::condition::AtLeast;
use crate::pg::server::{self, Bitmap, Peek};
use crate::pg::{locale, words};
use crate::similarity::{Measure, Scorer};

/// Rows that are added to the bitmap at once, and that are peeked at together.
const HELD: usize = 4096;
const BATCH: usize = 32;

/// Nanoseconds for the server to fetch a row, for us to peek at it, and to score each byte.
const FETCH: i64 = 1000;
const PEEK: i64 = 200;
const BYTE: i64 = 5;

/// Nanoseconds that peeking may lose before it is given up.
const CREDIT: i64 = 20_000;

/// Nanoseconds that it may take in all, and for each row of the table. That is about as long as
/// counting takes, and is lost if a `LIMIT` or another index would have spared the fetches.
const ALLOWANCE: i64 = 200_000;
const ROW_ALLOWANCE: f64 = 3.0;

/// Adds the rows that may pass.
pub(super) fn scan(column: &Column, wanted: &AtLeast, bitmap: &mut Bitmap) -> Option<()> {
    let AtLeast { bound, least, .. } = wanted;
    let table = extent(column.pages).filter(|_| can_count())?;
    let mut rows = with_summary(column, |summary| column.pending_similar(bound, *least, summary))?;
    // The list can outlast a row's page, which a serializable scan would then fail to read.
    rows.retain(|&row| row >> OFFSET_BITS < table.blocks.into());
    let mut screen = Screen::new(column, wanted);
    let mut screened = |rows| match &mut screen {
        Some(screen) => screen.pass(rows),
        None => rows,
    };
    bound.candidates(column, table, *least, |row| {
        rows.push(row);
        if rows.len() >= HELD {
            bitmap.add_rows(&screened(std::mem::take(&mut rows)));
        }
    })?;
    let rows = screened(rows);
    prefetch(column.pages, &rows);
    bitmap.add_rows(&rows);
    Some(())
}

/// Drops candidates by their values, for as long as that pays.
struct Screen {
    peek: Peek,
    scorer: Scorer,
    measure: Measure,
    least: f64,
    /// In some encodings pg_trgm raises an error for a character, which a row that the statement
    /// never looks at must not cause.
    reads_all: bool,
    credit: i64,
    allowance: i64,
}

impl Screen {
    fn new(column: &Column, wanted: &AtLeast) -> Option<Self> {
        let (measure, query) = wanted.on_column.as_ref()?;
        Some(Self {
            peek: Peek::new(column.pages, column.number)?,
            scorer: words::with(|words| Scorer::new(query, words))?,
            measure: *measure,
            least: wanted.least,
            reads_all: !matches!(locale::encoding(), Encoding::Multibyte(_)),
            credit: CREDIT,
            allowance: ALLOWANCE + (column.pages.table().rows() * ROW_ALLOWANCE) as i64,
        })
    }

    fn pass(&mut self, rows: Vec<Row>) -> Vec<Row> {
        let mut passed = Vec::new();
        for batch in rows.chunks(BATCH) {
            if self.pass_batch(batch, &mut passed).is_none() {
                self.credit = 0;
                passed.extend(batch);
            }
        }
        passed
    }

    /// `None` if it did not look.
    fn pass_batch(&mut self, rows: &[Row], passed: &mut Vec<Row>) -> Option<()> {
        (self.credit > 0 && self.allowance > 0 && !server::is_cache_cold()).then_some(())?;
        interrupt::check();
        for (&row, value) in rows.iter().zip(self.peek.values(rows)?) {
            let score =
                value.filter(|value| self.reads_all || value.is_ascii()).and_then(|value| {
                    words::with(|words| self.scorer.score(value, self.measure, self.least, words))
                });
            let cost = PEEK + BYTE * value.map_or(0, <[u8]>::len) as i64;
            self.allowance -= cost;
            if score.is_some_and(|score| f64::from(score) < self.least) {
                self.credit += FETCH - PEEK;
            } else {
                self.credit -= cost;
                passed.push(row);
            }
        }
        Some(())
    }
}
