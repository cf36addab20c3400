//! This backend's dealings with pending lists: its summaries of them, and when it merges one.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::column::Column;
use crate::gin::Summary;
use crate::pg::server::{self, Index};
use crate::pg::settings::{ACCELERATE, Accelerate};

/// Bytes of the summaries.
const MAX_SUMMARIES: usize = 24 << 20;

/// Each merge rewrites, and logs, the list of nearly every key. Our rows have about so many times
/// the keys of pg_trgm's, so a list that much longer is merged about as often. One that is longer
/// still would save WAL, but take room and make the insert that merges it wait.
const LONGER: f64 = 1.5;

thread_local! {
    /// By the index, its file and its column.
    static SUMMARIES: RefCell<FxHashMap<(Oid, Oid, usize), Summary>> = RefCell::default();
}

/// Lends out this backend's summary of a column's pending list.
pub fn with_summary<R>(column: &Column, read: impl FnOnce(&mut Summary) -> R) -> R {
    let index = &column.pages.relation;
    let name = (index.oid(), index.file(), column.number);
    // It is taken out meanwhile, so that a cancel drops one that is half updated.
    let mut summary = SUMMARIES.with_borrow_mut(|all| all.remove(&name)).unwrap_or_default();
    let rows = read(&mut summary);
    SUMMARIES.with_borrow_mut(|all| {
        if summary.memory() > 0 && all.values().map(Summary::memory).sum::<usize>() > MAX_SUMMARIES
        {
            all.clear();
        }
        all.extend((!summary.is_idle()).then_some((name, summary)));
    });
    rows
}

/// The `gin_pending_list_limit` and the `work_mem`, in bytes, under which to insert into an index.
/// The memory lets a whole list be merged in one pass. An index's own limit still comes first.
pub fn insert_limits(index: &Index) -> Option<[usize; 2]> {
    let is_summarised = ACCELERATE.get() != Accelerate::Off && index.is_all_ours();
    let settings = is_summarised.then(server::settings::get)?;
    let longer = if server::settings::is_pending_list_limit_set() { 1.0 } else { LONGER };
    let limit = (settings.gin_pending_list_limit as f64 * longer) as usize;
    Some([limit, settings.work_mem.max(settings.maintenance_work_mem.min(2 * limit))])
}
