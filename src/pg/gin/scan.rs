//! Lets `extractQuery` know the scan that it works for.
//!
//! GIN does not say which index a query is for, yet the index is the best source of frequencies:
//! always fresh, present on standbys, and nothing to maintain. So when a plan starts, its scan is
//! left in the `fn_extra` of the scan's own copy of our function. A scan that was not introduced
//! this way gets all the keys, and is only slower.

use std::rc::Rc;

use pgrx::PgRelation;
use pgrx::pg_sys::{self, FmgrInfo, Oid};

use super::Column;
use crate::graph::Packed;
use crate::pg::call::Call;
use crate::pg::{datum, searches, stock};
use crate::search::Search;

const MAX_COLUMNS: usize = pg_sys::INDEX_MAX_KEYS as usize;

/// The start of `GinScanOpaqueData` and of the `GinState` in it, the same from 15 to 18.
#[repr(C)]
struct GinScanOpaque {
    context: pg_sys::MemoryContext,
    index: pg_sys::Relation,
    one_column: bool,
    original: pg_sys::TupleDesc,
    descriptors: [pg_sys::TupleDesc; MAX_COLUMNS],
    compare: [FmgrInfo; MAX_COLUMNS],
    extract_value: [FmgrInfo; MAX_COLUMNS],
    extract_query: [FmgrInfo; MAX_COLUMNS],
}

/// One column of a running scan.
pub struct Scan {
    scan: pg_sys::IndexScanDesc,
    column: usize,
}

/// Does nothing for an index that is not ours.
///
/// # Safety
/// `scan` is null, or a scan that has begun and that ends before the current memory context.
pub unsafe fn introduce(scan: pg_sys::IndexScanDesc) {
    // SAFETY: a GIN scan's `opaque` begins as described, and only our function's slot is written.
    unsafe {
        let Some(index) = scan.as_ref().map(|scan| scan.indexRelation) else { return };
        if (*(*index).rd_rel).relam != pg_sys::GIN_AM_OID {
            return;
        }
        let opaque = (*scan).opaque.cast::<GinScanOpaque>();
        for column in 0..(*(*index).rd_index).indnkeyatts as usize {
            let function = &raw mut (*opaque).extract_query[column];
            let ours = super::regram_gin_extract_query as *const ();
            if (*opaque).index == index
                && (*function).fn_addr.is_some_and(|own| own as *const () == ours)
            {
                (*function).fn_extra =
                    datum::palloc_copy([Scan { scan, column }].into_iter()).cast();
            }
        }
    }
}

impl Scan {
    /// The scan behind a call of `extractQuery`, if it was introduced.
    pub fn of(call: &Call) -> Option<&Self> {
        // SAFETY: only `introduce` sets this function's `fn_extra`.
        unsafe { (*call.info().flinfo).fn_extra.cast::<Self>().as_ref() }
    }

    /// The best graph for this index. `None` if another pattern on the column narrows the scan so
    /// well that rechecking its rows is cheaper than reading any keys for this one.
    pub fn choose(&self, search: &Search, collation: Oid) -> Option<Rc<Packed>> {
        // SAFETY: the scan is running, so its index is open and its keys are set.
        let (index, keys) = unsafe {
            let scan = &*self.scan;
            (
                PgRelation::from_pg(scan.indexRelation),
                std::slice::from_raw_parts(scan.keyData, scan.numberOfKeys as usize),
            )
        };
        let column = Column::new(&index, self.column);
        let choice = column.choose(search);
        let is_on_column = |key: &&pg_sys::ScanKeyData| {
            key.sk_attno as usize == self.column + 1 && key.sk_flags & pg_sys::SK_ISNULL as i32 == 0
        };
        let is_outdone = keys.len() > 1
            && keys.iter().filter(is_on_column).any(|key| {
                // SAFETY: the key's argument is `text`.
                let pattern = unsafe { datum::bytes(key.sk_argument) };
                let other = searches::for_operator(
                    pattern,
                    stock::by_strategy(key.sk_strategy.into()),
                    collation,
                );
                column.choose(&other).total_cost < choice.cost
            });
        (!is_outdone).then(|| Rc::clone(&choice.packed))
    }
}
