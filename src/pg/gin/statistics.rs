//! How common keys are, read from the index itself: always fresh, present on standbys, and
//! nothing to maintain.

use std::hash::BuildHasher;
use std::rc::Rc;

use rustc_hash::FxBuildHasher;

use super::Column;
use super::pages::List;
use crate::graph::{Choice, Reader, Statistics, Table, Term};
use crate::pg::table;
use crate::search::Search;
use crate::trigram::Key;

/// Counting a range stops at this many keys, or at two items for each row. Nobody knows how far
/// it goes on, so it is then taken to have so many items a row that it is never worth reading.
const MAX_RANGE_KEYS: usize = 50_000;
const UNCOUNTED_ITEMS: f64 = 20.0;

/// The share of the pending list's rows that each key is assumed to be in.
const PENDING_SHARE: f64 = 0.001;

pub struct Frequencies<'a> {
    column: &'a Column<'a>,
    table: Table,
    pending_rows: f64,
}

impl Column<'_> {
    /// The keys for a search. The choice is kept until the index changes in size, so the planner
    /// and the executor share it.
    pub fn choose(&self, search: &Search, reader: Reader) -> Rc<Choice> {
        let stamp =
            FxBuildHasher.hash_one((self.index.oid(), self.number, table::blocks(self.index)));
        search.choice(reader, stamp, || self.frequencies())
    }

    pub fn frequencies(&self) -> Frequencies<'_> {
        let pending_rows = self.pending_rows();
        let rows = self.count(&Term::Key(Key::ROW), f64::INFINITY).unwrap_or(0.0) + pending_rows;
        Frequencies {
            column: self,
            table: table::describe(self.index, self.number, rows),
            pending_rows,
        }
    }

    /// The items of a term in the entry tree. `None` if they are more than `enough`.
    fn count(&self, term: &Term, enough: f64) -> Option<f64> {
        let (mut total, mut keys) = (0.0, 0);
        self.lists(term, |list| {
            keys += 1;
            total += match list {
                List::Inline { items, .. } => f64::from(items),
                List::Tree { root } => self.tree_items(root).unwrap_or(0.0),
                List::Empty => 0.0,
            };
            (total <= enough && keys <= MAX_RANGE_KEYS).then_some(())
        })?;
        Some(total)
    }

    /// The items of a posting tree, taking the pages on one way down as typical.
    fn tree_items(&self, root: u32) -> Option<f64> {
        let mut leaves = 1.0;
        let middle = |children: usize| {
            // The last child is half full on average.
            leaves *= children as f64 - 0.5;
            (children - 1) / 2
        };
        Some(self.descend(root, middle)?.items()? * leaves)
    }
}

impl Statistics for Frequencies<'_> {
    fn table(&self) -> Table {
        self.table
    }

    fn postings(&self, term: &Term) -> f64 {
        let counted = self.column.count(term, 2.0 * self.table.rows);
        counted.unwrap_or(UNCOUNTED_ITEMS * self.table.rows) + self.pending_rows * PENDING_SHARE
    }
}
