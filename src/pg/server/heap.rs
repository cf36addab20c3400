//! The table that a build reads.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum};

use super::fetch::row_of;
use super::guard::guarded_fn;
use super::storage::{NewPages, TemporaryFile};
use super::{Index, Relation, Value, sys};
use crate::graph::Row;

/// A handle to the table of a build.
pub struct Heap<'a> {
    pub table: Relation,
    pub index: &'a Index,
    info: *mut pg_sys::IndexInfo,
}

type Visit<'a> = (usize, &'a mut dyn FnMut(Row, usize, Option<Value>));

impl<'a> Heap<'a> {
    /// # Safety
    /// These are the arguments of a build that is running.
    pub unsafe fn new(table: Relation, index: &'a Index, info: *mut pg_sys::IndexInfo) -> Self {
        Self { table, index, info }
    }

    pub fn temporary_file(&self) -> TemporaryFile {
        TemporaryFile::new()
    }

    pub fn new_pages(&self) -> NewPages<'a> {
        NewPages(self.index)
    }

    /// Calls `visit` with each value that the index must hold, its row and its column. All columns
    /// must be ours. The pages come in order, and the progress is reported. Gives the live rows.
    pub fn scan(&self, visit: &mut dyn FnMut(Row, usize, Option<Value>)) -> f64 {
        guarded_fn!(
            fn each_row(
                _index: pg_sys::Relation,
                place: pg_sys::ItemPointer,
                values: *mut Datum,
                nulls: *mut bool,
                _is_alive: bool,
                state: *mut c_void,
            ) {
                // SAFETY: `state` is what `scan` passed, and there is a `text` or NULL for each column.
                // What is unpacked goes into a context that is reset after the row.
                unsafe {
                    let ((columns, visit), context) =
                        &mut *state.cast::<(Visit, pg_sys::MemoryContext)>();
                    let outer = pg_sys::MemoryContextSwitchTo(*context);
                    for column in 0..*columns {
                        let value = (!*nulls.add(column)).then(|| Value::new(*values.add(column)));
                        visit(row_of(*place), column, value);
                    }
                    pg_sys::MemoryContextSwitchTo(outer);
                    if !(**context).isReset {
                        pg_sys::MemoryContextReset(*context);
                    }
                }
            }
        );

        assert!(self.index.is_all_ours());
        let mut state: (Visit, _) =
            ((self.index.columns(), visit), sys::new_context(c"regram build"));
        let (table, index, state) =
            (self.table.raw(), self.index.relation.raw(), (&raw mut state).cast());
        // SAFETY: this is `table_index_build_scan` with the arguments that GIN's build gives it.
        unsafe {
            let scan = (*(*table).rd_tableam).index_build_range_scan.expect("every table has it");
            let all = pg_sys::InvalidBlockNumber;
            pg_guard_ffi_boundary(|| {
                scan(
                    table,
                    index,
                    self.info,
                    false,
                    false,
                    true,
                    0,
                    all,
                    Some(each_row),
                    state,
                    null_mut(),
                )
            })
        }
    }

    /// Reports a step to `pg_stat_progress_create_index`, by GIN's number for it in 18 and later.
    pub fn report_step(&self, step: i64) {
        // SAFETY: takes no pointers.
        unsafe {
            pg_sys::pgstat_progress_update_param(pg_sys::PROGRESS_CREATEIDX_SUBPHASE as i32, step)
        };
    }
}
