//! How common keys are, read from the index itself: always fresh, present on standbys, and
//! nothing to maintain.

use std::hash::BuildHasher;
use std::rc::Rc;

use rustc_hash::FxBuildHasher;

use super::Column;
use crate::graph::{Choice, Reader, Statistics, Table, Term};
use crate::pg::table;
use crate::search::Search;
use crate::trigram::Key;

/// Counting a range stops at two items for each row. Nobody knows how far it goes on, so it is
/// then taken to have so many items a row that it is never worth reading.
const UNCOUNTED_ITEMS: f64 = 20.0;

/// The share of the pending list's rows that each key is assumed to be in.
const PENDING_SHARE: f64 = 0.001;

pub struct Frequencies<'a> {
    column: &'a Column<'a>,
    table: Table,
    pending_rows: f64,
}

/// The keys for a search. The choice is kept until the index changes in size, so the planner and
/// the executor share it.
pub fn choose(column: &Column, search: &Search, reader: Reader) -> Rc<Choice> {
    let stamp =
        FxBuildHasher.hash_one((column.pages.relation().oid(), column.number, column.pages.size()));
    search.choice(reader, stamp, || Frequencies::new(column))
}

impl<'a> Frequencies<'a> {
    pub fn new(column: &'a Column) -> Self {
        let pending_rows = column.pending_count();
        let rows = column.count(&Term::Key(Key::ROW), f64::INFINITY).unwrap_or(0.0) + pending_rows;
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
