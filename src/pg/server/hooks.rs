//! The server's hooks. They run for every statement of the connection, ours or not.
//!
//! So each first asks whether one of our indexes is involved, from arguments that every caller
//! sets, and otherwise touches nothing. The functions that the server calls are not guarded as a
//! whole: the errors of other hooks pass through untouched, and there is nothing here to drop.

use std::cell::Cell;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, PlannerInfo, QueryDesc, RangeTblEntry, RelOptInfo};

use super::{Pass, PlanNode, Table, builds, catalog, planner, version};
use crate::pg;
use crate::pg::server::guarded_fn;

static STATISTICS: OnceLock<pg_sys::get_relation_stats_hook_type> = OnceLock::new();
static PATHS: OnceLock<pg_sys::set_rel_pathlist_hook_type> = OnceLock::new();
static START: OnceLock<pg_sys::ExecutorStart_hook_type> = OnceLock::new();

thread_local! {
    /// The latest answer of `withholds_statistics`, with the address of its table and its column.
    /// The estimator of a list asks once for each element.
    static WITHHELD: Cell<Option<((usize, i16), bool)>> = const { Cell::new(None) };
}

pub fn install() {
    version::install_table_hook();
    // SAFETY: hooks are set while the backend does nothing else.
    unsafe {
        STATISTICS.get_or_init(|| pg_sys::get_relation_stats_hook);
        PATHS.get_or_init(|| pg_sys::set_rel_pathlist_hook);
        START.get_or_init(|| pg_sys::ExecutorStart_hook);
        pg_sys::get_relation_stats_hook = Some(statistics);
        pg_sys::set_rel_pathlist_hook = Some(paths);
        pg_sys::ExecutorStart_hook = Some(start);
    }
}

guarded_fn!(
    /// `get_relation_info_hook`, or from 19 on `build_simple_rel_hook`.
    ///
    /// Its caller has just described a relation of any kind, also for `CLUSTER` and `CREATE INDEX`,
    /// whose planners are mock-ups. The list of indexes is set, and may hold hypothetical ones.
    /// We change only the estimator in the planner's own description of an index of ours.
    /// A build that this backend is about to begin gets our routines here too.
    pub fn table_opened(rel: *mut RelOptInfo) {
        builds::adopt_unbuilt();
        if !pg::settings::PLAN.get() {
            return;
        }
        // SAFETY: by the contract above.
        let indexes = unsafe { planner::indexes_of(rel) };
        for index in indexes.into_iter().filter(|index| !index.our_columns().is_empty()) {
            index.use_our_estimator(Pass::Stock);
            catalog::has_our_index(&index.open().table());
            WITHHELD.set(None);
        }
    }
);

/// `get_relation_stats_hook`. It lets a rare pattern skip the stock estimator's run over the
/// column's histogram, which takes as long as the search.
///
/// `examine_simple_variable`, `btcostestimate` and `brincostestimate` call it, for an entry of
/// `root`'s range table of any kind. `variable` is only a place for results: the last of them leaves
/// it uninitialised. We answer "no statistics" only while the size of the table is first estimated,
/// and only for a column whose every restriction will get the index's estimate instead.
unsafe extern "C-unwind" fn statistics(
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
    attribute: i16,
    variable: *mut pg_sys::VariableStatData,
) -> bool {
    // SAFETY: the arguments are passed on as they came, and `variable` is only written.
    unsafe {
        if let Some(Some(previous)) = STATISTICS.get()
            && previous(root, entry, attribute, variable)
        {
            return true;
        }
        let is_withheld = catalog::is_known_to_have_our_index((*entry).relid)
            && withholds_statistics(root, entry, attribute);
        if is_withheld {
            (&raw mut (*variable).statsTuple).write(std::ptr::null_mut());
        }
        is_withheld
    }
}

guarded_fn!(
    fn withholds_statistics(
        root: *mut PlannerInfo,
        entry: *mut RangeTblEntry,
        attribute: i16,
    ) -> bool {
        if !pg::settings::PLAN.get() {
            return false;
        }
        crate::interrupt::check();
        // SAFETY: by the contract of `statistics`.
        let Some(table) = (unsafe { Table::find(root, entry) }).filter(Table::is_unsized) else {
            return false;
        };
        let question = (entry.addr(), attribute);
        let known = WITHHELD.get().filter(|known| known.0 == question).map(|known| known.1);
        let answer = known.unwrap_or_else(|| pg::planner::estimates_column(table, attribute));
        WITHHELD.set(Some((question, answer)));
        answer
    }
);

/// `set_rel_pathlist_hook`.
///
/// `set_rel_pathlist` calls it for every base relation and every member of an append, of any
/// kind, when its paths are made and before the cheapest are picked. We go first, so that others
/// see our paths. On a plain table with a search that one of our indexes serves, we correct the
/// estimate of its rows and replace the server's paths. No clause is changed.
unsafe extern "C-unwind" fn paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: u32,
    entry: *mut RangeTblEntry,
) {
    guarded_fn!(
        fn plan(root: *mut PlannerInfo, rel: *mut RelOptInfo, entry: *mut RangeTblEntry) {
            // SAFETY: by the contract above.
            if let Some(table) = unsafe { Table::new(root, rel, entry) } {
                pg::planner::plan(table);
            }
        }
    );
    // SAFETY: the arguments are passed on as they came.
    unsafe {
        if !(*rel).indexlist.is_null() && pg::settings::PLAN.get() {
            plan(root, rel, entry);
        }
        if let Some(Some(previous)) = PATHS.get() {
            previous(root, rel, index, entry);
        }
    }
}

/// `ExecutorStart_hook`.
///
/// It is called for every plan, in parallel workers too, and not for the copy that
/// `EvalPlanQual` starts. Under a plain `EXPLAIN` the nodes are only half set up. We wait until
/// the server has set the plan up and checked all privileges, and then change only the state of
/// this one run. The plan itself may be cached and shared, and is never touched.
unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: i32) {
    unsafe extern "C-unwind" {
        fn standard_ExecutorStart(query: *mut QueryDesc, flags: i32);
    }
    guarded_fn!(
        fn started(query: *mut QueryDesc) {
            // SAFETY: the plan is set up, and what we add goes into the context that it lives in.
            unsafe {
                let Some(top) = PlanNode::new((*query).planstate) else { return };
                let outer = pg_sys::MemoryContextSwitchTo((*(*query).estate).es_query_cxt);
                pg::executor::start(top);
                pg_sys::MemoryContextSwitchTo(outer);
            }
        }
    );
    // SAFETY: the arguments are passed on as they came.
    unsafe {
        START.get().copied().flatten().unwrap_or(standard_ExecutorStart)(query, flags);
        if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32 == 0 {
            started(query);
        }
    }
}
