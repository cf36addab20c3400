//! `CREATE INDEX` and all else that builds one of our GIN indexes.

use pgrx::pg_sys;

use crate::gin::{Builder, PAGE_SIZE};
use crate::pg::server::{self, Heap, Value};
use crate::pg::{locale, settings};

/// GIN's numbers for "scanning table" and "merging tuples".
const SCANNING: i64 = 2;
const MERGING: i64 = 6;

/// Builds the index, and gives the table's rows and the index's. `None` leaves it to GIN.
pub fn build(heap: &Heap) -> Option<[f64; 2]> {
    let columns = heap.index.columns();
    let is_for_us = settings::BULK_BUILD.get()
        && heap.index.is_all_ours()
        // Another kind of table need not give its rows in order.
        && heap.table.is_heap()
        && (pg_sys::BLCKSZ as usize, pg_sys::MAXIMUM_ALIGNOF) == (PAGE_SIZE, 8)
        && heap.index.relation.blocks() == 0;
    if !is_for_us {
        return None;
    }

    let memory = server::settings::get().maintenance_work_mem;
    let mut builder = Builder::new(columns, locale::encoding(), memory, heap.temporary_file());
    let mut values = 0;
    heap.report_step(SCANNING);
    let rows = heap.scan(&mut |row, column, mut value| {
        builder.add(row, column, value.as_mut().map(Value::text));
        values += 1;
    });
    heap.report_step(MERGING);
    builder.finish(heap.new_pages()).log();
    Some([rows, (values / columns) as f64])
}
