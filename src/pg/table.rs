//! What it costs to test the values of an indexed column.

use pgrx::PgRelation;
use pgrx::pg_sys::{self, Oid};

use crate::graph::Table;

/// Nanoseconds for each byte of a value in its row, and for each byte stored out of line, which
/// has to be fetched and decompresses to about three.
const INLINE_BYTE: f64 = 0.5;
const TOASTED_BYTE: f64 = 4.0;

/// Nanoseconds for a bitmap scan to visit a cached page, and to get one row from it.
const PAGE: f64 = 1200.0;
const FETCH: f64 = 200.0;

/// Long values have more keys, so the false candidates are longer than the average value.
const SIZE_BIAS: f64 = 3.0;

/// Nanoseconds to call the matcher.
const CALL: f64 = 15.0;

/// The width of a value that has not been analysed.
const TYPICAL_WIDTH: i32 = 64;

/// Bytes of index for each row, below which the column's values cannot be long. Another column
/// must then be what fills the TOAST table.
const LONG_VALUE_INDEX_BYTES: f64 = 300.0;

/// Opens an index or a table that is already locked.
pub fn open(relation: Oid) -> PgRelation {
    // SAFETY: the callers' planner or executor holds a lock on it.
    unsafe { PgRelation::open(relation) }
}

pub fn blocks(relation: &PgRelation) -> u32 {
    // SAFETY: the relation is open.
    unsafe {
        pg_sys::RelationGetNumberOfBlocksInFork(relation.as_ptr(), pg_sys::ForkNumber::MAIN_FORKNUM)
    }
}

/// The table behind an index's column, which has `rows` entries.
pub fn describe(index: &PgRelation, column: usize, rows: f64) -> Table {
    // SAFETY: an open index has its `pg_index` row.
    let pages = blocks(&open(unsafe { (*index.rd_index).indrelid })).into();
    Table {
        rows,
        pages,
        page_cost: PAGE,
        row_cost: FETCH + SIZE_BIAS * match_cost(index, column, rows),
    }
}

/// Nanoseconds to test an average value of an index's column, once its row is at hand.
pub fn match_cost(index: &PgRelation, column: usize, rows: f64) -> f64 {
    let bytes_per_row = |relation: &PgRelation| {
        f64::from(blocks(relation)) * f64::from(pg_sys::BLCKSZ) / rows.max(1.0)
    };
    // SAFETY: an open index has its `pg_index` row with that column, and its table is locked.
    let (width, toast) = unsafe {
        let definition = &*index.rd_index;
        let width = match *definition.indkey.values.as_ptr().add(column) {
            0 => pg_sys::get_attavgwidth(index.oid(), column as i16 + 1),
            attribute => pg_sys::get_attavgwidth(definition.indrelid, attribute),
        };
        (
            if width > 0 { width } else { TYPICAL_WIDTH },
            (*open(definition.indrelid).rd_rel).reltoastrelid,
        )
    };
    let mut cost = CALL + f64::from(width) * INLINE_BYTE;
    if toast != Oid::INVALID && bytes_per_row(index) > LONG_VALUE_INDEX_BYTES {
        // SAFETY: it is opened with a lock, as reading a value would.
        cost += TOASTED_BYTE
            * bytes_per_row(&unsafe { PgRelation::with_lock(toast, pg_sys::AccessShareLock as _) });
    }
    cost
}
