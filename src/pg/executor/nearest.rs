//! The rows of the plan node `regram nearest`.

use rustc_hash::FxHashSet;

use super::ceilings::{Ceilings, merit};
use crate::graph::Row;
use crate::pg::server::nearest::Cursor;
use crate::pg::server::settings;
use crate::similarity::{Candidates, Nearest, Rank};

/// Bytes for the rows that are held, however small `work_mem` is. Each overflow costs a pass.
const LEAST_MEMORY: usize = 32 << 20;

pub struct NearestRows {
    nearest: Nearest,
    source: Source,
    /// The versions that have been given. A place that VACUUM freed while it was pending has the
    /// old row's entries beside the new one's, so the index can name it twice.
    given: FxHashSet<Row>,
    /// For a cursor that may go back: those in their order, and how many are behind it.
    history: Option<(Vec<Row>, usize)>,
}

struct Source {
    cursor: Cursor,
    /// `None` if no row passes the filter.
    ceilings: Option<Ceilings>,
}

impl NearestRows {
    pub fn new(mut cursor: Cursor, may_go_back: bool) -> Self {
        // As the sort would, it evaluates a query that can fail only for a row.
        let is_empty = cursor.ordering.first_rows > 0 && cursor.run_other_plan(|_, _| false);
        let ceilings = (!is_empty).then(|| {
            cursor.begin_reading();
            Ceilings::new(&cursor.index, cursor.ordering, cursor.query().as_deref())
        });
        Self {
            nearest: Nearest::new(settings::get().work_mem.max(LEAST_MEMORY)),
            source: Source { cursor, ceilings },
            given: FxHashSet::default(),
            history: may_go_back.then(Default::default),
        }
    }

    /// Makes the next row in the cursor's direction the current one. False at either end.
    pub fn advance(&mut self) -> bool {
        let Some((mut rows, behind)) = self.history.take() else { return self.next().is_some() };
        let behind = match self.source.cursor.goes_backward() {
            true => behind.saturating_sub(1),
            false => {
                rows.extend((behind == rows.len()).then(|| self.next()).flatten());
                behind.min(rows.len()) + 1
            }
        };
        let current = behind.checked_sub(1).and_then(|at| rows.get(at).copied());
        self.history = Some((rows, behind));
        current.is_some_and(|place| self.source.cursor.fetch_version(place))
    }

    /// Fetches a row that has not been given yet.
    fn next(&mut self) -> Option<Row> {
        loop {
            let row = self.nearest.next(&mut self.source)?;
            if let Some(place) =
                self.source.cursor.fetch(row).filter(|&place| self.given.insert(place))
            {
                return Some(place);
            }
        }
    }

    /// Frees its memory, without a call to the server.
    pub fn abandon(self) {
        std::mem::forget(self.source.cursor);
    }
}

impl Candidates for Source {
    fn after(&mut self, rank: Option<Rank>, most: usize) -> Vec<Rank> {
        self.ceilings
            .as_mut()
            .map_or_else(Vec::new, |ceilings| ceilings.after(&self.cursor.index, rank, most))
    }

    fn merit(&mut self, row: Row) -> Option<f32> {
        self.cursor.fetch(row)?;
        self.cursor.passes().then(|| merit(&self.cursor.ordering, self.cursor.sort_key()))
    }
}
