//! Points a starting plan's pattern operators at the DFA, and takes over its GIN scans.
//!
//! PostgreSQL rechecks with the operator's own function, so an operator class alone never
//! reaches the DFA. Once the executor has set a plan up, its filters are compiled again from a
//! copy that calls `regram_recheck`. The plan itself is never changed. So path matching, `EXPLAIN`,
//! foreign servers and the plan cache see the stock operators, a setting takes effect on cached
//! plans, and each parallel worker does the same for itself.

use std::ffi::c_void;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, NodeTag, PlanState};
use pgrx::prelude::*;

use super::catalog::Catalog;
use super::nodes::{Expr, PatternClause};
use super::settings::{ACCELERATE, Accelerate};
use super::{gin, stock, sys};

static PREVIOUS: OnceLock<pg_sys::ExecutorStart_hook_type> = OnceLock::new();

pub fn install() {
    // SAFETY: hooks are set while the backend does nothing else.
    unsafe {
        PREVIOUS.get_or_init(|| pg_sys::ExecutorStart_hook);
        pg_sys::ExecutorStart_hook = Some(start);
    }
}

/// Not guarded as a whole: an error of the previous hook passes through untouched, with all its
/// fields, and there is nothing here to drop.
unsafe extern "C-unwind" fn start(query: *mut pg_sys::QueryDesc, flags: i32) {
    unsafe extern "C-unwind" {
        fn standard_ExecutorStart(query: *mut pg_sys::QueryDesc, flags: i32);
    }
    // SAFETY: the arguments are passed on as they came, and then the plan is set up.
    unsafe {
        PREVIOUS.get().copied().flatten().unwrap_or(standard_ExecutorStart)(query, flags);
        if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32 == 0 && !(*query).planstate.is_null() {
            let outer = pg_sys::MemoryContextSwitchTo((*(*query).estate).es_query_cxt);
            prepare((*query).planstate, std::ptr::null_mut());
            pg_sys::MemoryContextSwitchTo(outer);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn prepare(node: *mut PlanState, _context: *mut c_void) -> bool {
    // SAFETY: a node's tag tells its type and that of its plan.
    unsafe {
        pg_sys::planstate_tree_walker(node, Some(prepare), std::ptr::null_mut());
        let plan = (*node).plan;
        match (*node).type_ {
            NodeTag::T_BitmapIndexScanState => {
                gin::take_over((*node.cast::<pg_sys::BitmapIndexScanState>()).biss_RelationDesc)
            }
            NodeTag::T_BitmapHeapScanState => {
                let recheck = &raw mut (*node.cast::<pg_sys::BitmapHeapScanState>()).bitmapqualorig;
                accelerate(node, (*plan.cast::<pg_sys::BitmapHeapScan>()).bitmapqualorig, recheck);
            }
            NodeTag::T_IndexScanState => {
                let recheck = &raw mut (*node.cast::<pg_sys::IndexScanState>()).indexqualorig;
                accelerate(node, (*plan.cast::<pg_sys::IndexScan>()).indexqualorig, recheck);
            }
            _ if is_join(node) => {
                accelerate(
                    node,
                    (*plan.cast::<pg_sys::Join>()).joinqual,
                    &raw mut (*node.cast::<pg_sys::JoinState>()).joinqual,
                );
            }
            _ => {}
        }
        if is_join(node) || is_table_scan(node) {
            accelerate(node, (*plan).qual, &raw mut (*node).qual);
        }
    }
    false
}

/// # Safety
/// `node` is live.
unsafe fn is_join(node: *mut PlanState) -> bool {
    matches!(
        // SAFETY: by the caller's promise.
        unsafe { (*node).type_ },
        NodeTag::T_NestLoopState | NodeTag::T_HashJoinState | NodeTag::T_MergeJoinState
    )
}

/// # Safety
/// `node` is live.
unsafe fn is_table_scan(node: *mut PlanState) -> bool {
    matches!(
        // SAFETY: by the caller's promise.
        unsafe { (*node).type_ },
        NodeTag::T_SeqScanState
            | NodeTag::T_SampleScanState
            | NodeTag::T_BitmapHeapScanState
            | NodeTag::T_IndexScanState
            | NodeTag::T_IndexOnlyScanState
            | NodeTag::T_TidScanState
            | NodeTag::T_TidRangeScanState
    )
}

/// Whether a node, or one below it, scans a table with one of our indexes.
#[pg_guard]
unsafe extern "C-unwind" fn reads_indexed_table(
    node: *mut PlanState,
    _context: *mut c_void,
) -> bool {
    // SAFETY: a table scan is a `ScanState`, and holds its table open.
    unsafe {
        if is_table_scan(node) {
            return Catalog::get().is_some_and(|catalog| {
                catalog.indexes((*node.cast::<pg_sys::ScanState>()).ss_currentRelation)
            });
        }
        pg_sys::planstate_tree_walker(node, Some(reads_indexed_table), std::ptr::null_mut())
    }
}

/// Compiles `qual` again with our matcher, if it has a use for it.
///
/// # Safety
/// `compiled` is the field of `node` that holds `qual` in its compiled form.
unsafe fn accelerate(
    node: *mut PlanState,
    qual: *mut pg_sys::List,
    compiled: *mut *mut pg_sys::ExprState,
) {
    // SAFETY: the plan outlasts its execution.
    let qual = unsafe { Expr::new(qual) };
    if !qual.any(&mut |node| node.pattern_clause().is_some()) {
        return;
    }
    let Some(catalog) = Catalog::get() else { return };
    let is_wanted = match ACCELERATE.get() {
        Accelerate::Off => false,
        // SAFETY: the node is live.
        Accelerate::Indexed => unsafe { reads_indexed_table(node, std::ptr::null_mut()) },
        Accelerate::All => true,
    };
    // The right to run the stock functions was checked when `qual` was first compiled.
    if is_wanted && sys::may_execute(catalog.recheck) && sys::may_execute(catalog.recheck_any) {
        let qual = qual.rewrite(&|node| Some(recheck_call(node.pattern_clause()?, &catalog)));
        // SAFETY: the copy has the variables of the original, and nothing has run yet.
        unsafe { *compiled = pg_sys::ExecInitQual(qual.raw(), node) };
    }
}

fn recheck_call(clause: PatternClause, catalog: &Catalog) -> Expr {
    let pattern = clause.pattern.bare();
    let is_fixed = pattern.cast::<pg_sys::Const>().is_some()
        || pattern
            .cast::<pg_sys::Param>()
            .is_some_and(|param| param.paramkind == pg_sys::ParamKind::PARAM_EXTERN);
    let arguments = [
        clause.value,
        clause.pattern,
        Expr::literal(pg_sys::INT4OID, 4, stock::strategy(clause.builtin.operator).into()),
        Expr::literal(pg_sys::BOOLOID, 1, is_fixed.into()),
    ];
    let function = if clause.is_list { catalog.recheck_any } else { catalog.recheck };
    let call = Expr::call(function, pg_sys::BOOLOID, &arguments, clause.collation);
    if clause.builtin.negated { call.negated() } else { call }
}
