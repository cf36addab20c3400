//! How common keys are, read from the index itself: always fresh, present on standbys, and
//! nothing to maintain.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::rc::Rc;

use pgrx::pg_sys::Oid;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::column::Column;
use crate::graph::{Choice, Reader, Statistics, Table, Term};
use crate::pg::table;
use crate::search::Search;

/// Counting a range stops at two items for each row. Nobody knows how far it goes on, so it is
/// then taken to have so many items a row that it is never worth reading.
const UNCOUNTED_ITEMS: f64 = 20.0;

/// The share of the pending list's rows that each key is assumed to be in.
const PENDING_SHARE: f64 = 0.001;

/// How often a count of an index's values is used, for they can change while no size does.
const USES: u32 = 32;

/// Counts that a backend keeps.
const MAX_COUNTS: usize = 4096;

thread_local! {
    static COUNTS: RefCell<FxHashMap<(Oid, usize), Count>> = RefCell::default();
}

#[derive(Clone, Copy)]
struct Count {
    values: f64,
    /// Stands for the sizes of the index when it was made.
    sizes: u64,
    uses: u32,
}

pub struct Frequencies<'a> {
    column: &'a Column<'a>,
    table: Table,
    pending_rows: f64,
}

/// The keys for a search. The choice is kept until the index changes in size or in rows, so the
/// planner and the executor share it.
pub fn choose(column: &Column, search: &Search, reader: Reader) -> Rc<Choice> {
    let (index, rows) = (column.pages, rows(column).0);
    let magnitude = (4.0 * rows.ln_1p()) as u32;
    let stamp = (index.relation.oid(), column.number, index.size(), magnitude);
    search.choice(reader, FxBuildHasher.hash_one(stamp), || Frequencies::new(column))
}

/// Has the next search count the column's values anew.
pub fn recount(column: &Column) {
    COUNTS.with_borrow_mut(|counts| counts.remove(&(column.pages.relation.oid(), column.number)));
}

/// About how many values a column has, and how many of those are pending.
fn rows(column: &Column) -> (f64, f64) {
    let (index, table, pending) = (column.pages, column.pages.table(), column.pending_count());
    let name = (index.relation.oid(), column.number);
    let sizes = (index.relation.file(), index.size(), table.rows() as u64, pending as u64 / 64);
    let sizes = FxBuildHasher.hash_one(sizes);
    let known = COUNTS.with_borrow(|counts| counts.get(&name).copied());
    let count =
        known.filter(|count| count.sizes == sizes && count.uses < USES).unwrap_or_else(|| {
            let expected = table.expected_rows().filter(|_| !index.is_partial());
            let expected =
                expected.map(|rows| rows * (1.0 - index.null_share(column.number)) - pending);
            let values = column.count_values(expected).or(expected).unwrap_or(0.0).max(0.0);
            Count { values, sizes, uses: 0 }
        });
    COUNTS.with_borrow_mut(|counts| {
        if counts.len() >= MAX_COUNTS {
            counts.clear();
        }
        counts.insert(name, Count { uses: count.uses + 1, ..count });
    });
    (count.values + pending, pending)
}

impl<'a> Frequencies<'a> {
    pub fn new(column: &'a Column) -> Self {
        let (rows, pending_rows) = rows(column);
        Self { column, table: table::describe(column.pages, column.number, rows), pending_rows }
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
