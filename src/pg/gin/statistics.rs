//! How common keys are, read from the index itself.

use std::hash::BuildHasher;
use std::rc::Rc;

use pgrx::PgRelation;
use rustc_hash::FxBuildHasher;

use super::pages::{META_BLOCK, Page, Position, Postings, ROOT_BLOCK, with_page};
use crate::graph::{Choice, Statistics, Term};
use crate::interrupt;
use crate::pg::table;
use crate::search::Search;
use crate::trigram::Key;

/// Long values have more keys, so the false candidates are longer than the average value.
const SIZE_BIAS: f64 = 3.0;

/// Pages read for one term. A range that goes on further is taken to be in every row.
const MAX_PAGES: usize = 512;

/// The share of the pending list's rows that each key is assumed to be in.
const PENDING_SHARE: f64 = 0.05;

/// A column of a GIN index that has our operator class.
#[derive(Clone, Copy)]
pub struct Column<'a> {
    index: &'a PgRelation,
    number: usize,
    blocks: u32,
}

pub struct Frequencies<'a> {
    column: Column<'a>,
    rows: f64,
    pending_rows: f64,
    recheck_cost: f64,
}

impl<'a> Column<'a> {
    /// `number` counts from 0.
    pub fn new(index: &'a PgRelation, number: usize) -> Self {
        Self { index, number, blocks: table::blocks(index) }
    }

    /// The keys for a search. The choice is kept until the index changes in size, so the planner
    /// and the executor share it.
    pub fn choose(self, search: &Search) -> Rc<Choice> {
        search.choice(FxBuildHasher.hash_one((self.index.oid(), self.number, self.blocks)), || {
            self.frequencies()
        })
    }

    pub fn frequencies(self) -> Frequencies<'a> {
        let pending_rows =
            self.read(META_BLOCK, |page| page.pending_rows()).unwrap_or(0).max(0) as f64;
        let rows = self.count(&Term::Key(Key::ROW), f64::INFINITY).unwrap_or(0.0) + pending_rows;
        let recheck_cost =
            table::FETCH + SIZE_BIAS * table::match_cost(self.index, self.number, rows);
        Frequencies { column: self, rows, pending_rows, recheck_cost }
    }

    fn read<R>(self, block: u32, read: impl FnOnce(Page) -> Option<R>) -> Option<R> {
        (block < self.blocks).then(|| with_page(self.index, block, read))?
    }

    /// The items of a term in the entry tree, up to about `enough`. `None` if it cannot tell.
    fn count(self, term: &Term, enough: f64) -> Option<f64> {
        // SAFETY: an open index has its `pg_index` row.
        let is_multicolumn = unsafe { (*self.index.rd_index).indnkeyatts } > 1;
        let position = |key| -> Position { (self.number as u16 + 1, false, key) };
        let (first, last) = (position(term.bounds().0), position(term.bounds().1));
        let (mut block, mut items, mut trees) = (ROOT_BLOCK, 0.0, Vec::new());

        for _ in 0..MAX_PAGES {
            interrupt::check();
            let next = self.read(block, |page| {
                let entry = |number| page.entry(number, is_multicolumn);
                // An inner entry holds its child's greatest key, except the last of a level.
                let entries = page.entries()?;
                let (mut low, mut high) = (
                    0,
                    entries - usize::from(!page.is_leaf() && page.right().is_none() && entries > 0),
                );
                while low < high {
                    let middle = low.midpoint(high);
                    if entry(middle)?.position < first { low = middle + 1 } else { high = middle }
                }
                if !page.is_leaf() && low < entries {
                    return Some(Some(entry(low)?.block));
                }
                for number in low..entries {
                    let entry = entry(number)?;
                    if entry.position <= last && term.accepts(entry.position.2) {
                        entry.items.map_or_else(
                            || trees.push(entry.block),
                            |count| items += f64::from(count),
                        );
                    }
                    if entry.position >= last {
                        return Some(None);
                    }
                }
                Some(page.right())
            })?;
            items += trees.drain(..).filter_map(|root| self.tree_items(root)).sum::<f64>();
            match next {
                Some(next) if items < enough => block = next,
                _ => return Some(items),
            }
        }
        None
    }

    /// The items of a posting tree, taking the pages on one way down as typical.
    fn tree_items(self, mut block: u32) -> Option<f64> {
        const MAX_DEPTH: usize = 8;

        let mut pages = 1.0;
        for _ in 0..MAX_DEPTH {
            match self.read(block, |page| page.postings())? {
                Postings::Items(items) => return Some(pages * items),
                // The last child is half full on average.
                Postings::Children { count, middle } => {
                    (pages, block) = (pages * (count as f64 - 0.5), middle)
                }
            }
        }
        None
    }
}

impl Statistics for Frequencies<'_> {
    fn rows(&self) -> f64 {
        self.rows
    }

    fn recheck_cost(&self) -> f64 {
        self.recheck_cost
    }

    fn postings(&self, term: &Term) -> f64 {
        let enough = 2.0 * self.rows;
        self.column.count(term, enough).unwrap_or(enough) + self.pending_rows * PENDING_SHARE
    }
}
