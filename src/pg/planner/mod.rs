//! Plans pattern searches on the tables that have one of our indexes.
//!
//! The stock planner takes a pattern test to be as cheap as an integer comparison, and all GIN
//! keys to be equally common. So our indexes get their own `cost` and `selectivity` estimates, and
//! a table that is searched by pattern has its paths made a second time, with the tests priced and
//! the `spellings` that applications use made visible to the index.

mod cost;
mod selectivity;
mod spellings;

use std::ptr::null_mut;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, IndexOptInfo, Oid, PlannerInfo, RangeTblEntry, RelOptInfo, RestrictInfo};
use pgrx::prelude::*;

use super::catalog::Catalog;
use super::nodes::{Expr, items, list_of};

static PREVIOUS_INFO: OnceLock<pg_sys::get_relation_info_hook_type> = OnceLock::new();
static PREVIOUS_STATS: OnceLock<pg_sys::get_relation_stats_hook_type> = OnceLock::new();
static PREVIOUS_PATHS: OnceLock<pg_sys::set_rel_pathlist_hook_type> = OnceLock::new();

pub fn install() {
    // SAFETY: hooks are set while the backend does nothing else.
    unsafe {
        PREVIOUS_INFO.get_or_init(|| pg_sys::get_relation_info_hook);
        PREVIOUS_PATHS.get_or_init(|| pg_sys::set_rel_pathlist_hook);
        PREVIOUS_STATS.get_or_init(|| pg_sys::get_relation_stats_hook);
        pg_sys::get_relation_stats_hook = Some(relation_stats);
        pg_sys::get_relation_info_hook = Some(relation_info);
        pg_sys::set_rel_pathlist_hook = Some(relation_paths);
    }
}

// The hooks themselves are not guarded, so that another hook's errors pass through untouched.

unsafe extern "C-unwind" fn relation_info(
    root: *mut PlannerInfo,
    table: Oid,
    inherits: bool,
    rel: *mut RelOptInfo,
) {
    // SAFETY: the arguments are passed on as they came.
    unsafe {
        if let Some(previous) = PREVIOUS_INFO.get().copied().flatten() {
            previous(root, table, inherits, rel);
        }
        adopt_indexes(rel);
    }
}

unsafe extern "C-unwind" fn relation_stats(
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
    attribute: i16,
    variable: *mut pg_sys::VariableStatData,
) -> bool {
    // SAFETY: the arguments are passed on as they came.
    unsafe {
        PREVIOUS_STATS
            .get()
            .copied()
            .flatten()
            .is_some_and(|previous| previous(root, entry, attribute, variable))
            || withholds_stats(root, entry, attribute)
    }
}

unsafe extern "C-unwind" fn relation_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: u32,
    entry: *mut RangeTblEntry,
) {
    // SAFETY: the arguments are passed on as they came. We go first, so others see our paths.
    unsafe {
        replan(root, rel, entry);
        if let Some(previous) = PREVIOUS_PATHS.get().copied().flatten() {
            previous(root, rel, index, entry);
        }
    }
}

/// The columns of an index, from 0, that have one of our operator classes.
///
/// # Safety
/// `index` is live.
unsafe fn our_columns(index: *mut IndexOptInfo) -> Vec<usize> {
    // SAFETY: an index has a family for each key column.
    unsafe {
        let index = &*index;
        let can_be_ours =
            !index.hypothetical && [pg_sys::GIN_AM_OID, pg_sys::GIST_AM_OID].contains(&index.relam);
        let Some(catalog) = can_be_ours.then(Catalog::get).flatten() else { return Vec::new() };
        (0..index.nkeycolumns as usize)
            .filter(|&column| catalog.is_our_family(*index.opfamily.add(column)))
            .collect()
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn adopt_indexes(rel: *mut RelOptInfo) {
    // SAFETY: the planner's structures are live, and these are its own copies.
    unsafe {
        for index in
            items::<IndexOptInfo>((*rel).indexlist).filter(|&index| !our_columns(index).is_empty())
        {
            cost::adopt(index);
        }
    }
}

/// True only while the size of a table that `replan` will correct is first estimated.
#[pg_guard]
unsafe extern "C-unwind" fn withholds_stats(
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
    attribute: i16,
) -> bool {
    // SAFETY: every caller passes a live planner and one of its range table's entries. The
    // hook's last argument is only a place for results: `brincostestimate` leaves it unset.
    unsafe {
        let mut places = 1..(*root).simple_rel_array_size as usize;
        let place = places.find(|&place| *(*root).simple_rte_array.add(place) == entry);
        let rel = place.map_or(null_mut(), |place| *(*root).simple_rel_array.add(place));
        rel.as_ref()
            .is_some_and(|rel| rel.rtekind == pg_sys::RTEKind::RTE_RELATION && rel.rows == 0.0)
            && is_plain_table(rel, entry)
            && selectivity::of_rare_patterns(root, rel, attribute.into()).is_some()
    }
}

/// # Safety
/// `rel` is being planned, and `entry` is its own.
unsafe fn is_plain_table(rel: *mut RelOptInfo, entry: *mut RangeTblEntry) -> bool {
    // SAFETY: by the caller's promise.
    unsafe { !(*entry).inh && (*entry).tablesample.is_null() && !pg_sys::is_dummy_rel(rel) }
}

#[pg_guard]
unsafe extern "C-unwind" fn replan(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    entry: *mut RangeTblEntry,
) {
    // SAFETY: the planner's structures are live, and the lists hold what their names say.
    unsafe {
        let with_columns =
            |index| our_columns(index).into_iter().map(move |column| (index, column));
        let columns: Vec<_> =
            items::<IndexOptInfo>((*rel).indexlist).flat_map(with_columns).collect();
        if columns.is_empty() || !is_plain_table(rel, entry) {
            return;
        }
        let restrictions =
            items::<RestrictInfo>((*rel).baserestrictinfo).chain(items((*rel).joininfo));
        spellings::respell(root, rel, restrictions.clone());
        let clauses: Vec<_> = restrictions
            .flat_map(|restriction| Expr::new((*restriction).clause).pattern_clauses())
            .collect();
        if clauses.is_empty() {
            return;
        }

        selectivity::correct(root, rel, &columns);
        let indexes = (*rel).indexlist;
        (*rel).indexlist =
            list_of(items(indexes).chain(spellings::case_blind_views(&columns, &clauses)));
        cost::with_matching_priced(root, rel, &columns, || remake_paths(root, rel));
        (*rel).indexlist = indexes;
    }
}

/// Replaces the server's paths for a plain table by new ones. Those of other extensions stay.
///
/// # Safety
/// `rel` is such a table, in the course of being planned.
unsafe fn remake_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: these are the planner's own steps for a plain table.
    unsafe {
        let custom = |paths| {
            list_of(
                items::<pg_sys::Path>(paths)
                    .filter(|&path| (*path).type_ == pg_sys::NodeTag::T_CustomPath),
            )
        };
        (*rel).pathlist = custom((*rel).pathlist);
        (*rel).partial_pathlist = custom((*rel).partial_pathlist);

        #[cfg(not(feature = "pg18"))]
        pg_sys::create_tidscan_paths(root, rel);
        // True for WHERE CURRENT OF, which no other path can run.
        #[cfg(feature = "pg18")]
        if pg_sys::create_tidscan_paths(root, rel) {
            return;
        }
        pg_sys::add_path(rel, pg_sys::create_seqscan_path(root, rel, (*rel).lateral_relids, 0));
        if (*rel).consider_parallel && (*rel).lateral_relids.is_null() {
            let most = pg_sys::max_parallel_workers_per_gather;
            let workers = pg_sys::compute_parallel_worker(rel, (*rel).pages.into(), -1.0, most);
            if workers > 0 {
                pg_sys::add_partial_path(
                    rel,
                    pg_sys::create_seqscan_path(root, rel, null_mut(), workers),
                );
            }
        }
        pg_sys::create_index_paths(root, rel);
    }
}
