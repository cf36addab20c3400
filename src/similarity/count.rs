//! Counts, for all rows at once, the trigrams that each may share with a query.
//!
//! Every possible row of a stretch of the table has a cell, and each posting list is added to the
//! cells as it is decoded. Nothing is sorted or merged.

use std::ops::{Range, RangeInclusive};

use super::bound::{Bound, Place, term};
use crate::graph::{Lists, OFFSET_BITS, Postings, Row, Sink, Term};
use crate::interrupt;
use crate::trigram::{Key, Letter};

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

/// A bit for each cell.
struct Flags(Vec<u64>);

impl Flags {
    fn new(cells: usize) -> Self {
        Self(vec![0; cells.div_ceil(64)])
    }

    #[inline]
    fn set(&mut self, at: usize) {
        self.0[at / 64] |= 1 << (at % 64);
    }

    #[inline]
    fn get(&self, at: usize) -> bool {
        self.0[at / 64] >> (at % 64) & 1 == 1
    }
}

struct Counts {
    cells: Vec<Cell>,
    beyond_ascii: Flags,
    /// Whether a value's first, second and last trigram may be the query's.
    edges: [Flags; 3],
}

impl Bound {
    /// Calls `visit`, in order, with each row of the entry tree that may share `least` trigrams or
    /// more, and with its greatest score. What `visit` returns is `least` from then on.
    pub fn count(
        &self,
        index: &impl Postings,
        table: Extent,
        mut least: usize,
        mut visit: impl FnMut(Row, f32) -> usize,
    ) -> Option<()> {
        let separators = self.separators_in(index);
        let stride = (MAX_CELLS / table.offsets) as u64;
        for first in (0..u64::from(table.blocks)).step_by(stride as usize) {
            let stretch = Stretch {
                blocks: first..(first + stride).min(table.blocks.into()),
                offsets: table.offsets,
            };
            let counts = self.count_stretch(index, &stretch, &separators, least <= self.assumed)?;
            for (start, cells) in (0..).step_by(64).zip(counts.cells.as_chunks::<64>().0) {
                let floor = (least.saturating_sub(self.assumed).min(255) << 8).max(1) as Cell;
                if cells.iter().fold(0, |most, &cell| cell.max(most)) < floor {
                    continue;
                }
                for (at, &cell) in (start..).zip(cells).filter(|&(_, &cell)| cell >= floor) {
                    let strangers = match self.counts_strangers && !counts.beyond_ascii.get(at) {
                        true => counts.edges.iter().filter(|edge| !edge.get(at)).count(),
                        false => 0,
                    };
                    let ceiling = match cell {
                        OPAQUE.. => 1.0,
                        _ => self.ceiling_with(self.assumed + usize::from(cell >> 8), strangers),
                    };
                    least = visit(stretch.row(at), ceiling);
                }
            }
        }
        Some(())
    }

    /// The separators that are in any value. Most tables have few, which saves many lookups.
    fn separators_in(&self, index: &impl Postings) -> Vec<Letter> {
        let has_edges = self.evidence.iter().any(|evidence| evidence.place != Place::Anywhere);
        let is_found = |&letter: &Letter| {
            let mut first_run = Lists { rows: Vec::new(), most: 0 };
            index.read(&term([vec![letter], Vec::new(), Vec::new()]), &mut first_run).is_none()
        };
        self.separators.iter().copied().filter(|letter| has_edges && is_found(letter)).collect()
    }

    fn count_stretch(
        &self,
        index: &impl Postings,
        stretch: &Stretch,
        separators: &[Letter],
        with_all_rows: bool,
    ) -> Option<Counts> {
        let mut cells: Vec<Cell> = vec![0; stretch.len().next_multiple_of(64)];
        let [mut beyond_ascii, first, second, last] = [(); 4].map(|()| Flags::new(cells.len()));
        let (mut edges, mut has_beyond_ascii) = ([first, second, last], false);
        if self.evidence.iter().any(|evidence| evidence.place != Place::Anywhere) {
            stretch.read(index, &Term::Key(Key::NON_ASCII), |at| {
                beyond_ascii.set(at);
                has_beyond_ascii = true;
            })?;
        }
        if with_all_rows {
            stretch.read(index, &Term::Key(Key::ROW), |at| cells[at] = 0xFF)?;
        }
        for (step, evidence) in (1..).zip(&self.evidence) {
            interrupt::check();
            let mut add = |at: usize| {
                let cell = &mut cells[at];
                *cell = ((*cell >> 8) + Cell::from(*cell & 0xFF != step)) << 8 | step;
            };
            let (edge, loosely) = match evidence.place {
                Place::Anywhere => {
                    stretch.read(index, &evidence.anywhere(), add)?;
                    continue;
                }
                // Most values have any one ASCII letter, so its range is not worth reading.
                Place::Initial => (&mut edges[0], Term::Key(Key::NON_ASCII)),
                Place::Alone => (&mut edges[1], Term::Key(Key::NON_ASCII)),
                Place::Start => (&mut edges[1], evidence.anywhere()),
                Place::End => (&mut edges[2], evidence.anywhere()),
            };
            let (outermost, inner) = evidence.at_edges(separators);
            stretch.read(index, &outermost, |at| {
                add(at);
                edge.set(at);
            })?;
            inner.iter().try_for_each(|term| stretch.read(index, term, &mut add))?;
            if has_beyond_ascii {
                stretch.read(index, &loosely, |at| {
                    if beyond_ascii.get(at) {
                        add(at);
                    }
                })?;
            }
        }
        if self.counts_strangers {
            excuse_edges(index, stretch, separators, &mut edges)?;
        }
        stretch.read(index, &Term::Key(Key::OPAQUE), |at| cells[at] = OPAQUE)?;
        Some(Counts { cells, beyond_ascii, edges })
    }
}

/// The keys do not tell the first word of a value that begins with a separator, nor the last of one
/// that ends with one. And a last word of one letter may be the first word again.
fn excuse_edges(
    index: &impl Postings,
    stretch: &Stretch,
    separators: &[Letter],
    [first, second, last]: &mut [Flags; 3],
) -> Option<()> {
    for &separator in separators {
        stretch.read(index, &term([vec![Letter::START], vec![separator], Vec::new()]), |at| {
            first.set(at);
            second.set(at);
        })?;
    }
    for &before in separators.iter().chain([&Letter::START]) {
        let ending = term([vec![before], (0..128).map(Letter).collect(), vec![Letter::END]]);
        stretch.read(index, &ending, |at| last.set(at))?;
    }
    Some(())
}

struct Stretch {
    blocks: Range<u64>,
    offsets: usize,
}

impl Stretch {
    fn len(&self) -> usize {
        (self.blocks.end - self.blocks.start) as usize * self.offsets
    }

    fn row(&self, at: usize) -> Row {
        (self.blocks.start + (at / self.offsets) as u64) << OFFSET_BITS | (at % self.offsets) as u64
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
        let [start, end] = [blocks.start, blocks.end].map(|block| block << OFFSET_BITS);
        let is_within = run.first() >= Some(&start) && run.last() < Some(&end);
        let [first, last] = match is_within {
            true => [0, run.len()],
            false => [start, end].map(|bound| run.partition_point(|&row| row < bound)),
        };
        let (offsets, mark) = (*offsets, &mut self.1);
        for place in run[first..last].iter().map(|row| (row - start) as usize) {
            let offset = place % (1 << OFFSET_BITS);
            (offset < offsets).then_some(())?;
            mark((place >> OFFSET_BITS) * offsets + offset);
        }
        Some(())
    }
}
