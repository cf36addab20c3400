//! Our copies of GIN's and GiST's routine tables, and how an index comes to use one.
//!
//! An operator class is told neither its index nor when a scan starts, and has no say in a build.
//! So this backend's description of one of our indexes is pointed at a copy of the access method's
//! table, in which a few routines are ours. The server's own table is never written. Each of ours
//! can hand over to the one that it replaces, and an index works without them, only slower.

use std::cell::OnceCell;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, IndexAmRoutine};

use super::builds::build;
use super::scans::{get_bitmap, get_tuple};
use super::{Index, Method, Relation};
use crate::pg::gin;
use crate::pg::server::guarded_fn;

struct Routines {
    stock: IndexAmRoutine,
    ours: IndexAmRoutine,
}

thread_local! {
    /// For GIN, and for GiST.
    static ROUTINES: [OnceCell<&'static Routines>; 2] = Default::default();
}

pub(super) fn stock(method: Method) -> &'static IndexAmRoutine {
    let routines = ROUTINES.with(|all| all[usize::from(method == Method::Gist)].get().copied());
    &routines.expect("it was saved when ours was made").stock
}

impl Index {
    /// Gives the index our routines, if it has one of our columns.
    pub fn adopt(&self) {
        let method = self.method();
        let is_ours = || (0..self.columns()).any(|column| self.is_ours(column));
        if !matches!(method, Method::Gin | Method::Gist) || !is_ours() {
            return;
        }
        let copy = || {
            // SAFETY: an open index has its routines.
            let stock = unsafe { *self.0.data().rd_indam };
            let mut ours = IndexAmRoutine { amgetbitmap: Some(get_bitmap), ..stock };
            match method {
                Method::Gin => {
                    ours = IndexAmRoutine { ambuild: Some(build), aminsert: Some(insert), ..ours }
                }
                _ => ours.amgettuple = Some(get_tuple),
            }
            &*Box::leak(Box::new(Routines { stock, ours }))
        };
        let routines =
            ROUTINES.with(|all| *all[usize::from(method == Method::Gist)].get_or_init(copy));
        // SAFETY: the copy lasts for ever. The server neither writes nor frees through this field.
        unsafe { (*self.0.raw()).rd_indam = (&raw const routines.ours).cast_mut() };
    }
}

guarded_fn!(
    /// `aminsert`. It is GIN's own, under the settings that we choose for its pending list.
    #[allow(clippy::too_many_arguments)]
    fn insert(
        index: pg_sys::Relation,
        values: *mut Datum,
        nulls: *mut bool,
        place: pg_sys::ItemPointer,
        table: pg_sys::Relation,
        check: pg_sys::IndexUniqueCheck::Type,
        is_unchanged: bool,
        info: *mut pg_sys::IndexInfo,
    ) -> bool {
        /// Sets the two, in kilobytes, until it is dropped. No SQL runs meanwhile that could set them.
        struct Limits([i32; 2]);
        impl Limits {
            fn swap(&mut self) {
                // SAFETY: they are the backend's own variables.
                unsafe {
                    std::ptr::swap(&raw mut pg_sys::gin_pending_list_limit, &mut self.0[0]);
                    std::ptr::swap(&raw mut pg_sys::work_mem, &mut self.0[1]);
                }
            }
        }
        impl Drop for Limits {
            fn drop(&mut self) {
                self.swap();
            }
        }

        let insert = stock(Method::Gin).aminsert.expect("GIN can insert");
        // SAFETY: the index is open.
        let limits = gin::insert_limits(&Index::new(unsafe { Relation::share(index) }));
        let mut limits =
            limits.map(|bytes| Limits(bytes.map(|own| (own / 1024).min(i32::MAX as usize) as i32)));
        limits.iter_mut().for_each(Limits::swap);
        // SAFETY: the arguments are passed on as they came.
        unsafe {
            pg_guard_ffi_boundary(|| {
                insert(index, values, nulls, place, table, check, is_unchanged, info)
            })
        }
    }
);
