//! The rows of the plan node `regram nearest`.

use std::ops::RangeInclusive;

use pgrx::PgSqlErrorCode;
use rustc_hash::FxHashSet;

use super::similar::distance;
use crate::graph::{OFFSET_BITS, Row, Sink};
use crate::interrupt;
use crate::pg::server::{self, Cursor, Index, Ordering, raise};
use crate::pg::{gin, words};
use crate::similarity::{Bound, Candidates, Measure, Nearest, Rank};

/// Bytes for the rows that are held, however small `work_mem` is. Each overflow costs a pass.
const LEAST_MEMORY: usize = 32 << 20;

pub struct NearestRows {
    nearest: Nearest,
    source: Source,
    /// A place that VACUUM freed while it was pending has the old row's entries beside the new one's,
    /// so it can come twice.
    given: FxHashSet<Row>,
}

struct Source {
    ordering: Ordering,
    /// `None` if the query is NULL, and with it every row's sort key.
    bound: Option<Bound>,
    /// The rows that were pending at the start, sorted. They are all visited first, and are left
    /// out when the trees are read, which they may reach at any time.
    pending: Vec<Row>,
    /// The table's size. The index can name a place past that.
    blocks: u32,
    /// Whether the ranks have come down to those of rows with none of the query's keys.
    is_past_keys: bool,
}

impl NearestRows {
    pub fn new(cursor: &Cursor) -> Self {
        let (ordering, index) = (cursor.ordering(), cursor.index());
        cursor.note();
        let measure = if ordering.is_whole { Measure::Whole } else { Measure::Word };
        let bound =
            cursor.query().map(|query| words::with(|words| Bound::new(&query, measure, words)));
        let pending = retrying(|| gin::column(&index, ordering.column).all_pending());
        let nearest = Nearest::new(server::settings().work_mem.max(LEAST_MEMORY));
        Self {
            nearest,
            source: Source {
                ordering,
                bound,
                pending,
                blocks: index.table().blocks(),
                is_past_keys: false,
            },
            given: FxHashSet::default(),
        }
    }

    /// Fetches the next row. False at the end.
    pub fn advance(&mut self, cursor: &mut Cursor) -> bool {
        let mut table = Table { source: &mut self.source, cursor };
        while let Some(row) = self.nearest.next(&mut table) {
            if self.given.insert(row) && table.cursor.fetch(row) {
                return true;
            }
        }
        false
    }
}

/// A read gives up when a cancel is waiting, or when VACUUM has just deleted a page on its way.
fn retrying<T>(mut read: impl FnMut() -> Option<T>) -> T {
    let attempt = |_| {
        interrupt::check();
        read()
    };
    (0..100).find_map(attempt).unwrap_or_else(|| {
        raise(
            PgSqlErrorCode::ERRCODE_INDEX_CORRUPTED,
            "a regram index has a page that cannot be read",
            "Please REINDEX it.",
        )
    })
}

impl Source {
    /// A sort key as a merit, of which more comes first.
    fn merit(&self, key: Option<f32>) -> f32 {
        match key {
            Some(key) if self.ordering.is_distance => -key,
            Some(key) => key,
            None if self.ordering.nulls_first => f32::INFINITY,
            None => f32::NEG_INFINITY,
        }
    }

    fn merit_of_score(&self, score: f32) -> f32 {
        let key = if self.ordering.is_distance { distance(score) } else { score };
        self.merit(self.bound.as_ref().map(|_| key))
    }

    /// The greatest merit of a value that shares so many trigrams.
    fn ceiling(&self, shared: usize) -> f32 {
        self.merit_of_score(self.bound.as_ref().map_or(1.0, |bound| bound.ceiling(shared)))
    }

    /// The first ranks after one. Without `with_all`, only those that beat every row without keys.
    fn read(
        &self,
        index: &Index,
        after: Option<Rank>,
        most: usize,
        with_all: bool,
    ) -> Option<Vec<Rank>> {
        let (column, unknown) = (gin::column(index, self.ordering.column), Bound::unknown());
        let bound = self.bound.as_ref().unwrap_or(&unknown);
        let mut best = Best {
            after,
            most,
            cutoff: None,
            ranks: Vec::new(),
            pending: &[],
            merit: self.merit(None),
        };
        self.pending.iter().for_each(|&row| best.offer(Rank::new(f32::INFINITY, row)));
        best.pending = &self.pending;
        if with_all || self.ordering.nulls_first {
            column.read_nulls(&mut best)?;
        }
        let beyond_all = bound.needed(f64::INFINITY);
        let mut least = if with_all { 0 } else { bound.assumed() + 1 };
        bound.count(&column, gin::extent(index)?, least, |row, ceiling| {
            best.offer(Rank::new(self.merit_of_score(ceiling), row));
            // Rows come in order, so one that only ties with the cutoff ranks after it.
            while least < beyond_all
                && best.cutoff.is_some_and(|cutoff| Rank::new(self.ceiling(least), row) >= cutoff)
            {
                least += 1;
            }
            least
        })?;
        best.ranks.sort_unstable();
        best.ranks.truncate(most);
        Some(best.ranks)
    }
}

/// Keeps the first ranks after a given one.
struct Best<'a> {
    after: Option<Rank>,
    most: usize,
    /// Enough ranks before this one are known.
    cutoff: Option<Rank>,
    ranks: Vec<Rank>,
    pending: &'a [Row],
    /// That of the rows which it takes as a sink.
    merit: f32,
}

impl Best<'_> {
    fn offer(&mut self, rank: Rank) {
        let is_wanted = Some(rank) > self.after && self.cutoff.is_none_or(|cutoff| rank < cutoff);
        if is_wanted && self.pending.binary_search(&rank.row).is_err() {
            self.ranks.push(rank);
            if self.ranks.len() == 2 * self.most {
                self.cutoff = Some(*self.ranks.select_nth_unstable(self.most).1);
                self.ranks.truncate(self.most);
            }
        }
    }
}

impl Sink for Best<'_> {
    fn wants(&self, rows: RangeInclusive<Row>) -> bool {
        self.cutoff.is_none_or(|cutoff| Rank::new(self.merit, *rows.start()) < cutoff)
    }

    fn take(&mut self, run: &[Row]) -> Option<()> {
        run.iter().for_each(|&row| self.offer(Rank::new(self.merit, row)));
        Some(())
    }
}

struct Table<'a> {
    source: &'a mut Source,
    cursor: &'a mut Cursor,
}

impl Candidates for Table<'_> {
    fn after(&mut self, rank: Option<Rank>, most: usize) -> Vec<Rank> {
        let (source, index) = (&mut *self.source, self.cursor.index());
        // If keys can raise no row above the rest, there is nothing to be had before the rest.
        let assumed = source.bound.as_ref().map_or(0, Bound::assumed);
        source.is_past_keys |= source.ceiling(assumed + 1) <= source.ceiling(assumed);
        let ranks = retrying(|| source.read(&index, rank, most, source.is_past_keys));
        let is_end = ranks.is_empty() && !source.is_past_keys;
        source.is_past_keys |= ranks.len() < most;
        if is_end { self.after(rank, most) } else { ranks }
    }

    fn merit(&mut self, row: Row) -> Option<f32> {
        (row >> OFFSET_BITS < self.source.blocks.into() && self.cursor.fetch(row))
            .then(|| self.source.merit(self.cursor.sort_key()))
    }
}
