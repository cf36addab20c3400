//! The plan node that gives a table's rows in the order of their similarity to a query.
//!
//! GIN cannot order, so this is a custom scan. It fetches rows under the statement's snapshot, as
//! an index scan does, and the server's `ExecScan` filters and projects them.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, ExprState, List, NodeTag, Oid, TupleTableSlot};

use super::list::{ints, items, list_of, node};
use super::scans::place_of;
use super::{Expr, Index, Relation, datum, version};
use crate::graph::Row;
use crate::pg::executor::NearestRows;
use crate::pg::server::guarded_fn;

const NAME: &CStr = c"regram nearest";

/// What the node orders by.
#[derive(Clone, Copy)]
pub struct Ordering {
    pub index: Oid,
    pub column: usize,
    /// The score is `similarity`, and not one of the word similarities.
    pub is_whole: bool,
    /// The sort key is a distance that rises, and not a score that falls.
    pub is_distance: bool,
    pub nulls_first: bool,
}

struct Methods {
    path: pg_sys::CustomPathMethods,
    plan: pg_sys::CustomScanMethods,
    run: pg_sys::CustomExecMethods,
}

thread_local! {
    static METHODS: &'static Methods = Box::leak(Box::new(Methods {
        path: pg_sys::CustomPathMethods {
            CustomName: NAME.as_ptr(),
            PlanCustomPath: Some(make_plan),
            ..Default::default()
        },
        plan: pg_sys::CustomScanMethods {
            CustomName: NAME.as_ptr(),
            CreateCustomScanState: Some(make_state),
        },
        run: pg_sys::CustomExecMethods {
            CustomName: NAME.as_ptr(),
            BeginCustomScan: Some(begin),
            ExecCustomScan: Some(next),
            EndCustomScan: Some(end),
            ReScanCustomScan: Some(rescan),
            ExplainCustomScan: Some(explain),
            ..Default::default()
        },
    }));
}

fn methods() -> &'static Methods {
    METHODS.with(|methods| *methods)
}

pub(super) fn register() {
    // SAFETY: the methods last for ever.
    unsafe { pg_sys::RegisterCustomScanMethods(&methods().plan) };
}

/// A path for this node. `expressions` are the sort key, and the query within it.
pub(super) fn path(
    path: pg_sys::Path,
    ordering: Ordering,
    expressions: [Expr; 2],
) -> *mut pg_sys::Path {
    let Ordering { index, column, is_whole, is_distance, nulls_first } = ordering;
    let numbers = [
        index.to_u32() as i32,
        column as i32,
        is_distance.into(),
        nulls_first.into(),
        is_whole.into(),
    ];
    // SAFETY: the list is null or the one just made.
    let numbers = numbers
        .into_iter()
        .fold(null_mut(), |list, number| unsafe { pg_sys::lappend_int(list, number) });
    node(pg_sys::CustomPath {
        path: pg_sys::Path {
            type_: NodeTag::T_CustomPath,
            pathtype: NodeTag::T_CustomScan,
            ..path
        },
        flags: pg_sys::CUSTOMPATH_SUPPORT_PROJECTION,
        custom_private: list_of([numbers, list_of(expressions.map(Expr::raw::<pg_sys::Node>))]),
        methods: &methods().path,
        ..Default::default()
    })
    .cast()
}

/// The two items of one of our own lists.
fn pair<T>(list: *mut List) -> [*mut T; 2] {
    // SAFETY: `path` made it, or the server made it as a copy of that.
    Vec::from_iter(unsafe { items(list) }).try_into().expect("the list has two items")
}

guarded_fn!(
    fn make_plan(
        _root: *mut pg_sys::PlannerInfo,
        rel: *mut pg_sys::RelOptInfo,
        path: *mut pg_sys::CustomPath,
        targets: *mut List,
        restrictions: *mut List,
        _children: *mut List,
    ) -> *mut pg_sys::Plan {
        // SAFETY: the path is ours, and the restrictions are its table's, in their order.
        let (path, scanrelid, qual) =
            unsafe { (&*path, (*rel).relid, pg_sys::extract_actual_clauses(restrictions, false)) };
        let [custom_private, expressions] = pair::<List>(path.custom_private);
        let plan = pg_sys::Plan {
            type_: NodeTag::T_CustomScan,
            targetlist: targets,
            qual,
            ..Default::default()
        };
        node(pg_sys::CustomScan {
            scan: pg_sys::Scan { plan, scanrelid },
            flags: path.flags,
            // SAFETY: the server may change the plan's expressions, so they are copied.
            custom_exprs: unsafe { pg_sys::copyObjectImpl(expressions.cast()) }.cast(),
            custom_private,
            methods: &methods().plan,
            ..Default::default()
        })
        .cast()
    }
);

#[repr(C)]
struct State {
    node: pg_sys::CustomScanState,
    ordering: Ordering,
    order: *mut ExprState,
    query: *mut ExprState,
    /// These three are null under a plain `EXPLAIN`.
    index: pg_sys::Relation,
    fetcher: *mut pg_sys::IndexFetchTableData,
    fetched: *mut TupleTableSlot,
    /// Dropped with the run's memory context.
    rows: *mut Option<NearestRows>,
}

/// The compiled sort key of a plan node, if the node is this one.
pub(super) fn order_of(node: *mut pg_sys::PlanState) -> Option<*mut ExprState> {
    // SAFETY: the callers' nodes are live. The tag and then the methods tell the type.
    unsafe {
        let is_ours = (*node).type_ == NodeTag::T_CustomScanState
            && std::ptr::eq((*node.cast::<pg_sys::CustomScanState>()).methods, &methods().run);
        is_ours.then(|| (*node.cast::<State>()).order)
    }
}

guarded_fn!(
    fn make_state(plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
        // SAFETY: the plan is ours, with the numbers that `path` listed.
        let numbers = Vec::from_iter(unsafe { ints((*plan).custom_private) });
        let mut state = pg_sys::CustomScanState { methods: &methods().run, ..Default::default() };
        state.ss.ps.type_ = NodeTag::T_CustomScanState;
        node(State {
            node: state,
            ordering: Ordering {
                index: Oid::from(numbers[0] as u32),
                column: numbers[1] as usize,
                is_distance: numbers[2] != 0,
                nulls_first: numbers[3] != 0,
                is_whole: numbers[4] != 0,
            },
            order: null_mut(),
            query: null_mut(),
            index: null_mut(),
            fetcher: null_mut(),
            fetched: null_mut(),
            rows: PgMemoryContexts::CurrentMemoryContext.leak_and_drop_on_delete(None),
        })
        .cast()
    }
);

guarded_fn!(
    fn begin(node: *mut pg_sys::CustomScanState, run: *mut pg_sys::EState, flags: c_int) {
        // SAFETY: the node is ours, and the server has opened and locked its table.
        unsafe {
            let (state, table) = (node.cast::<State>(), (*node).ss.ss_currentRelation);
            let expressions = pair((*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>()).custom_exprs);
            [(*state).order, (*state).query] =
                expressions.map(|own| pg_sys::ExecInitExpr(own, node.cast()));
            if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
                (*state).index =
                    pg_sys::index_open((*state).ordering.index, pg_sys::AccessShareLock as _);
                (*state).fetched = pg_sys::table_slot_create(table, &raw mut (*run).es_tupleTable);
                (*state).fetcher = pg_guard_ffi_boundary(|| version::begin_fetching(table))
                    .expect("every table can fetch");
            }
        }
    }
);

guarded_fn!(
    fn next(node: *mut pg_sys::CustomScanState) -> *mut TupleTableSlot {
        guarded_fn!(
            fn next_row(node: *mut pg_sys::ScanState) -> *mut TupleTableSlot {
                let mut cursor = Cursor(node.cast());
                // SAFETY: the node is ours, and is not entered again while it runs.
                let (rows, slot) = unsafe { (&mut *cursor.state().rows, (*node).ss_ScanTupleSlot) };
                let has_row =
                    rows.get_or_insert_with(|| NearestRows::new(&cursor)).advance(&mut cursor);
                if has_row { slot } else { null_mut() }
            }
        );
        /// The planner keeps this node from the tables whose rows `EvalPlanQual` rechecks.
        extern "C-unwind" fn recheck(_: *mut pg_sys::ScanState, _: *mut TupleTableSlot) -> bool {
            true
        }
        // SAFETY: the node is a scan, and the callbacks are for it.
        unsafe { pg_sys::ExecScan(node.cast(), Some(next_row), Some(recheck)) }
    }
);

guarded_fn!(
    fn rescan(node: *mut pg_sys::CustomScanState) {
        // SAFETY: the node is ours.
        unsafe {
            *(*node.cast::<State>()).rows = None;
            pg_sys::ExecScanReScan(node.cast());
        }
    }
);

guarded_fn!(
    fn end(node: *mut pg_sys::CustomScanState) {
        // SAFETY: the node is ours, and ends once. Its table is still open.
        unsafe {
            let state = &*node.cast::<State>();
            if !state.fetcher.is_null() {
                let end = (*(*state.node.ss.ss_currentRelation).rd_tableam).index_fetch_end;
                pg_guard_ffi_boundary(|| end.map(|end| end(state.fetcher)));
                pg_sys::index_close(state.index, pg_sys::NoLock as _);
            }
        }
    }
);

guarded_fn!(
    fn explain(
        node: *mut pg_sys::CustomScanState,
        _ancestors: *mut List,
        output: *mut pg_sys::ExplainState,
    ) {
        // SAFETY: the node is ours, and the name is a terminated string or null.
        unsafe {
            let name = pg_sys::get_rel_name((*node.cast::<State>()).ordering.index);
            if !name.is_null() {
                pg_sys::ExplainPropertyText(c"Index Name".as_ptr(), name, output);
            }
        }
    }
);

/// A handle to the running node.
pub struct Cursor(*mut State);

impl Cursor {
    fn state(&self) -> &State {
        // SAFETY: only `next_row` makes a cursor, of a node that has begun.
        unsafe { &*self.0 }
    }

    pub fn ordering(&self) -> Ordering {
        self.state().ordering
    }

    pub fn index(&self) -> Index {
        // SAFETY: the node holds it open.
        Index::new(unsafe { Relation::share(self.state().index) })
    }

    fn snapshot(&self) -> pg_sys::Snapshot {
        // SAFETY: a running node has its run.
        unsafe { (*self.state().node.ss.ps.state).es_snapshot }
    }

    /// Counts the scan, and takes the lock that a serializable transaction needs.
    pub fn note(&self) {
        self.index().lock_predicate(self.snapshot());
        // SAFETY: the node holds it open.
        unsafe { version::count_scan(self.state().index) };
    }

    /// Evaluates one of the node's expressions. What `read` is shown lasts until the next.
    fn evaluate<R>(&self, expression: *mut ExprState, read: impl FnOnce(Datum) -> R) -> Option<R> {
        let (scan, mut is_null) = (&self.state().node.ss, false);
        // SAFETY: this is `ExecEvalExprSwitchContext`. The row that was given last is done with.
        unsafe {
            let (context, evaluate) = (scan.ps.ps_ExprContext, (*expression).evalfunc?);
            (*context).ecxt_scantuple = scan.ss_ScanTupleSlot;
            pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            let outer = pg_sys::MemoryContextSwitchTo((*context).ecxt_per_tuple_memory);
            let datum = pg_guard_ffi_boundary(|| evaluate(expression, context, &mut is_null));
            let result = (!is_null).then(|| read(datum));
            pg_sys::MemoryContextSwitchTo(outer);
            result
        }
    }

    /// The text that rows are compared with, unless it is NULL.
    pub fn query(&self) -> Option<Vec<u8>> {
        // SAFETY: it is an argument of one of pg_trgm's functions, which take `text`.
        self.evaluate(self.state().query, |text| unsafe { datum::bytes(text) }.to_vec())
    }

    /// The sort key of the fetched row, which is a `real`, unless it is NULL.
    pub fn sort_key(&self) -> Option<f32> {
        self.evaluate(self.state().order, |key| f32::from_bits(key.value() as u32))
    }

    /// Makes a row the node's current one. False if the snapshot does not see it.
    pub fn fetch(&mut self, row: Row) -> bool {
        let (State { node, fetcher, fetched, .. }, snapshot) = (self.state(), self.snapshot());
        let (slot, mut place) = (node.ss.ss_ScanTupleSlot, place_of(row));
        // SAFETY: these are `table_index_fetch_tuple` and `ExecCopySlot`. Under an MVCC snapshot a
        // chain has one visible row, so one call is enough.
        unsafe {
            let fetch = (*(*node.ss.ss_currentRelation).rd_tableam)
                .index_fetch_tuple
                .expect("every table can fetch");
            let copy = (*(*slot).tts_ops).copyslot.expect("every slot can copy");
            pg_guard_ffi_boundary(|| {
                let is_seen =
                    fetch(*fetcher, &mut place, snapshot, *fetched, &mut false, null_mut());
                if is_seen {
                    copy(slot, *fetched);
                }
                is_seen
            })
        }
    }
}
