//! `gin_regram_ops`.
//!
//! A query's entries are the terms of its packed graph, followed by [`Key::OPAQUE`]. The
//! `extra_data` of a range is its term, and that of the last entry is the graph.

mod column;
mod pages;
mod scan;
mod statistics;

use std::ffi::c_void;
use std::ptr::{null, null_mut};
use std::slice;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Datum};

use super::call::{Call, function_info, sql_function};
use super::recheck::Value;
use super::{datum, locale, searches, stock};
use crate::graph::{Lookup, Packed, Term};
use crate::trigram::{self, Key};

pub use column::Column;
pub use scan::{reader, take_over};

fn key_array(keys: impl ExactSizeIterator<Item = Key>) -> Datum {
    datum::palloc_copy(keys.map(|key| Datum::from(key.0))).into()
}

sql_function!(
    /// Declares no option. It is there because the server calls it on opening the index, which
    /// loads the library in time for the first statement.
    fn regram_gin_options(call: Call) -> Datum {
        // SAFETY: the argument is the options being declared. Even with none they are a varlena,
        // so they need room for its header.
        unsafe { pg_sys::init_local_reloptions(call.pointer(0), pg_sys::VARHDRSZ) };
        Datum::null()
    }
);

/// `btint8cmp` without its branch, which is mispredicted at every other level of GIN's trees.
/// It cannot fail, and a build calls it so often that it goes without the guard.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn regram_gin_compare(call: pg_sys::FunctionCallInfo) -> Datum {
    function_info!(regram_gin_compare);
    // SAFETY: the server passes two arguments, and a `bigint` by value.
    let keys = unsafe { *(&raw const (*call).args).cast::<[pg_sys::NullableDatum; 2]>() };
    let [left, right] = keys.map(|key| key.value.value() as i64);
    (left.cmp(&right) as i32).into()
}

sql_function!(
    fn regram_gin_extract_value(call: Call) -> Datum {
        // SAFETY: the arguments are `text` and the place for the number of keys.
        unsafe {
            let keys = trigram::keys(Value::new(call.datum(0)).text(), locale::encoding());
            *call.pointer::<i32>(1) = keys.len() as i32;
            key_array(keys.into_iter())
        }
    }
);

sql_function!(
    fn regram_gin_extract_query(call: Call) -> Datum {
        let strategy = call.int(2) as u16;
        let packed =
            scan::chosen((call.datum(0), strategy, call.collation())).unwrap_or_else(|| {
                let operator = stock::by_strategy(strategy.into());
                Some(
                    searches::for_operator(call.text(0), operator, call.collation())
                        .packed(Lookup::Ranges),
                )
            });
        // SAFETY: the arguments are the places for GIN's results. The graph is dropped with the
        // memory context that holds the pointers into it.
        unsafe {
            let Some(packed) = packed else {
                *call.pointer::<i32>(1) = 0;
                *call.pointer::<i32>(6) = pg_sys::GIN_SEARCH_MODE_ALL as i32;
                return Datum::null();
            };
            let packed: &Packed =
                &*PgMemoryContexts::CurrentMemoryContext.leak_and_drop_on_delete(packed);
            let term = |index: usize| packed.terms.get(index);
            let entries = 0..packed.terms.len() + 1;

            *call.pointer::<i32>(1) = entries.len() as i32;
            *call.pointer::<*mut bool>(3) =
                datum::palloc_copy(entries.clone().map(|at| term(at).is_some_and(Term::is_range)));
            *call.pointer::<*mut *const c_void>(4) =
                datum::palloc_copy(entries.clone().map(|at| match term(at) {
                    Some(range @ Term::Range(_)) => (&raw const *range).cast(),
                    Some(Term::Key(_)) => null(),
                    None => (&raw const *packed).cast(),
                }));
            *call.pointer::<*mut bool>(5) = null_mut();
            let last = if packed.is_everything() { Key::ROW } else { Key::OPAQUE };
            key_array(entries.map(|at| term(at).map_or(last, |term| term.bounds().0)))
        }
    }
);

/// Whether a row may match, given that each entry is absent (0) or may be present.
#[inline]
fn may_match(call: &Call) -> bool {
    let Some(last) = (call.int(3) as usize).checked_sub(1) else { return true };
    // SAFETY: GIN passes a byte for each entry, and the `extra_data` that we gave it.
    let (present, packed) = unsafe {
        (
            slice::from_raw_parts(call.pointer::<u8>(0), last + 1),
            &**call.pointer::<*const Packed>(4).add(last),
        )
    };
    present[last] != 0 || (!packed.is_everything() && packed.accepts(|term| present[term] != 0))
}

sql_function!(
    fn regram_gin_consistent(call: Call) -> Datum {
        // SAFETY: the argument is the place for the recheck flag.
        unsafe { *call.pointer::<bool>(5) = true };
        may_match(&call).into()
    }
);

sql_function!(
    /// The graph is monotone, so taking every "maybe" as present gives the exact answer. That is
    /// never "true", for keys alone do not prove a match.
    fn regram_gin_triconsistent(call: Call) -> Datum {
        if may_match(&call) { pg_sys::GIN_MAYBE } else { pg_sys::GIN_FALSE }.into()
    }
);

sql_function!(
    /// 0 takes a stored key, -1 skips it, and 1 ends the range.
    fn regram_gin_compare_partial(call: Call) -> Datum {
        // SAFETY: the argument is the `extra_data` of a range.
        let range = unsafe { &*call.pointer::<Term>(3) };
        let key = Key(call.datum(1).value() as i64);
        if key > range.bounds().1 { 1 } else { i32::from(range.accepts(key)) - 1 }.into()
    }
);
