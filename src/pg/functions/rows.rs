//! Returning a set of rows.

use std::ptr::null_mut;

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Datum, SetFunctionReturnMode};

use crate::pg::call::Call;
use crate::pg::raise;

/// Rows after which the memory for making them is released.
const BATCH: usize = 256;

/// The result of a set-returning function. It spills to disk past `work_mem`.
pub struct Rows<'a> {
    result: &'a mut pg_sys::ReturnSetInfo,
    count: usize,
    /// Made once there are many rows. Its parent, the caller's context, frees it at the latest.
    scratch: pg_sys::MemoryContext,
}

/// Returns the rows that `fill` pushes.
pub fn returning(call: &Call, fill: impl FnOnce(&mut Rows)) -> Datum {
    // SAFETY: the tag is checked before anything else is read.
    let result = unsafe { call.info().resultinfo.cast::<pg_sys::ReturnSetInfo>().as_mut() }.filter(
        |result| {
            result.type_ == pg_sys::NodeTag::T_ReturnSetInfo
                && result.allowedModes & SetFunctionReturnMode::SFRM_Materialize as i32 != 0
                && !result.expectedDesc.is_null()
        },
    );
    let Some(result) = result else {
        let message = "set-valued function called in context that cannot accept a set";
        raise(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, message, "Call it in a FROM clause.")
    };
    result.returnMode = SetFunctionReturnMode::SFRM_Materialize;
    fill(&mut Rows { result, count: 0, scratch: null_mut() });
    Datum::null()
}

impl Rows<'_> {
    /// Adds a row, of the function's declared columns. What `make` allocates is freed.
    pub fn push<const N: usize>(&mut self, make: impl FnOnce() -> [Datum; N]) {
        // SAFETY: the store lives in the query's context, as the executor expects, and copies
        // each row. An error resets the current context by itself.
        unsafe {
            assert_eq!((*self.result.expectedDesc).natts as usize, N);
            let outer = pg_sys::CurrentMemoryContext;
            if self.count == 0 {
                let rewinds = self.result.allowedModes
                    & SetFunctionReturnMode::SFRM_Materialize_Random as i32
                    != 0;
                pg_sys::CurrentMemoryContext = (*self.result.econtext).ecxt_per_query_memory;
                self.result.setResult =
                    pg_sys::tuplestore_begin_heap(rewinds, false, pg_sys::work_mem);
            } else if self.count == BATCH {
                self.scratch = pg_sys::AllocSetContextCreateInternal(
                    outer,
                    c"regram rows".as_ptr(),
                    0,
                    8 << 10,
                    8 << 20,
                );
            } else if self.count.is_multiple_of(BATCH) {
                pg_sys::MemoryContextReset(self.scratch);
            }
            self.count += 1;
            pg_sys::CurrentMemoryContext =
                if self.scratch.is_null() { outer } else { self.scratch };
            let (mut values, mut nulls) = (make(), [false; N]);
            pg_sys::CurrentMemoryContext = outer;
            pg_sys::tuplestore_putvalues(
                self.result.setResult,
                self.result.expectedDesc,
                values.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
        }
    }
}
