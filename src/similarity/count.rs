//! Counts, for all rows at once, the trigrams that each may share with a query.
//!
//! Every possible row of a stretch of the table has a cell, and each posting list is added to the
//! cells as it is decoded. Nothing is sorted or merged.

use std::ops::{Range, RangeInclusive};

use super::Bound;
use crate::graph::{OFFSET_BITS, Postings, Row, Sink, Term};
use crate::interrupt;
use crate::trigram::Key;

/// Cells that are counted at once. More would miss the processor's caches.
const MAX_CELLS: usize = 1 << 22;

/// The size of a table.
#[derive(Clone, Copy)]
pub struct Extent {
    pub blocks: u32,
    /// Above the greatest offset of a row.
    pub offsets: usize,
}

/// The count in the high byte. In the low one, the last step that reached the row, so that the
/// several keys of one trigram count once.
type Cell = u16;

const OPAQUE: Cell = 0xFF00;

impl Bound {
    /// Calls `visit`, in order, with each row of the entry tree that may share `least` trigrams or
    /// more, and with how many. What `visit` returns is `least` from then on.
    pub fn count(
        &self,
        index: &impl Postings,
        table: Extent,
        mut least: usize,
        mut visit: impl FnMut(Row, usize) -> usize,
    ) -> Option<()> {
        let stride = (MAX_CELLS / table.offsets) as u64;
        for first in (0..u64::from(table.blocks)).step_by(stride as usize) {
            let blocks = first..(first + stride).min(table.blocks.into());
            let cells = self.count_stretch(index, blocks, table.offsets, least <= self.assumed)?;
            for (block, cells) in (first..).zip(cells.chunks(table.offsets)) {
                for (start, cells) in (0..).step_by(32).zip(cells.chunks(32)) {
                    let floor = (least.saturating_sub(self.assumed).min(255) << 8).max(1) as Cell;
                    if cells.iter().fold(0, |most, &cell| cell.max(most)) < floor {
                        continue;
                    }
                    for (offset, &cell) in (start..).zip(cells).filter(|&(_, &cell)| cell >= floor)
                    {
                        let shared = match cell {
                            OPAQUE.. => self.total,
                            _ => (self.assumed + usize::from(cell >> 8)).min(self.total),
                        };
                        if shared >= least {
                            least = visit(block << OFFSET_BITS | offset, shared);
                        }
                    }
                }
            }
        }
        Some(())
    }

    fn count_stretch(
        &self,
        index: &impl Postings,
        blocks: Range<u64>,
        offsets: usize,
        with_all_rows: bool,
    ) -> Option<Vec<Cell>> {
        let stretch = Stretch { blocks, offsets };
        let mut cells: Vec<Cell> = vec![0; stretch.len()];
        let mut beyond_ascii = vec![0u64; stretch.len().div_ceil(64)];
        let mut has_beyond_ascii = false;
        if self.evidence.iter().any(|evidence| evidence.beyond_ascii.is_some()) {
            stretch.read(index, &Term::Key(Key::NON_ASCII), |at| {
                beyond_ascii[at / 64] |= 1 << (at % 64);
                has_beyond_ascii = true;
            })?;
        }
        if with_all_rows {
            stretch.read(index, &Term::Key(Key::ROW), |at| cells[at] = 0xFF)?;
        }
        for (step, evidence) in (1..).zip(&self.evidence) {
            interrupt::check();
            let add = |cell: &mut Cell| {
                *cell = ((*cell >> 8) + Cell::from(*cell & 0xFF != step)) << 8 | step;
            };
            for term in &evidence.terms {
                stretch.read(index, term, |at| add(&mut cells[at]))?;
            }
            if let Some(term) = evidence.beyond_ascii.as_ref().filter(|_| has_beyond_ascii) {
                stretch.read(index, term, |at| {
                    if beyond_ascii[at / 64] >> (at % 64) & 1 == 1 {
                        add(&mut cells[at]);
                    }
                })?;
            }
        }
        stretch.read(index, &Term::Key(Key::OPAQUE), |at| cells[at] = OPAQUE)?;
        Some(cells)
    }
}

struct Stretch {
    blocks: Range<u64>,
    offsets: usize,
}

impl Stretch {
    fn len(&self) -> usize {
        (self.blocks.end - self.blocks.start) as usize * self.offsets
    }

    /// Calls `mark` with the cell of each row that has a term.
    fn read(&self, index: &impl Postings, term: &Term, mark: impl FnMut(usize)) -> Option<()> {
        index.read(term, &mut Marker(self, mark))
    }
}

struct Marker<'a, F>(&'a Stretch, F);

impl<F: FnMut(usize)> Sink for Marker<'_, F> {
    fn wants(&self, rows: RangeInclusive<Row>) -> bool {
        let blocks = &self.0.blocks;
        rows.start() >> OFFSET_BITS < blocks.end && rows.end() >> OFFSET_BITS >= blocks.start
    }

    #[inline]
    fn take(&mut self, run: &[Row]) -> Option<()> {
        let Stretch { blocks, offsets } = self.0;
        for &row in run {
            let (block, offset) = (row >> OFFSET_BITS, (row % (1 << OFFSET_BITS)) as usize);
            if blocks.contains(&block) {
                (offset < *offsets).then_some(())?;
                self.1((block - blocks.start) as usize * offsets + offset);
            }
        }
        Some(())
    }
}
