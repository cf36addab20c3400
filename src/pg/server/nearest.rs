//! The plan node that gives a table's rows in the order of their similarity to a query.
//!
//! GIN cannot order, so this is a custom scan. It fetches rows under the statement's snapshot, as
//! an index scan does, and the server's `ExecScan` filters and projects them. Beside that it has
//! the plan that would have fed a sort, which gives the place and the key of each row that passes.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, ExprState, List, NodeTag, Oid, PlanState};

use super::fetch::{self, Fetcher, place_of, row_of};
use super::guard::guarded_fn;
use super::list::{ints, items, list_of, node};
use super::planner::SortKey;
use super::{Expr, Index, Path, Relation, Table, datum, version};
use crate::graph::Row;

pub const NAME: &CStr = c"regram nearest";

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
    /// Rows that the other plan must have before the query is evaluated and the index is read.
    pub first_rows: usize,
}

impl Ordering {
    fn to_list(self) -> *mut List {
        let Self { index, column, is_whole, is_distance, nulls_first, first_rows } = self;
        let numbers = [
            index.to_u32() as usize,
            column,
            is_whole.into(),
            is_distance.into(),
            nulls_first.into(),
            first_rows,
        ];
        // SAFETY: the list is null or the one just made.
        numbers
            .into_iter()
            .fold(null_mut(), |list, number| unsafe { pg_sys::lappend_int(list, number as i32) })
    }

    /// # Safety
    /// `to_list` has made the list, or the server a copy of that.
    unsafe fn of_list(list: *mut List) -> Self {
        // SAFETY: by the caller's promise.
        let mut numbers = unsafe { ints(list) };
        let mut next = || numbers.next().expect("each field is listed") as u32;
        Self {
            index: next().into(),
            column: next() as usize,
            is_whole: next() != 0,
            is_distance: next() != 0,
            nulls_first: next() != 0,
            first_rows: next() as usize,
        }
    }
}

/// What a path for the node is made of.
pub struct Plan {
    pub ordering: Ordering,
    pub key: SortKey,
    /// The text within the key that rows are compared with.
    pub query: Expr,
    pub other: Path,
    /// To start, and in all.
    pub costs: [f64; 2],
}

thread_local! {
    static PATH_METHODS: &'static pg_sys::CustomPathMethods = Box::leak(Box::new(pg_sys::CustomPathMethods {
        CustomName: NAME.as_ptr(),
        PlanCustomPath: Some(make_plan),
        ..Default::default()
    }));
}

impl Plan {
    pub fn path(self, table: Table) -> Path {
        let Table { root, rel } = table;
        // SAFETY: the table is being planned, and the other path is a copy or is new.
        let other = unsafe {
            let other = self.other.copy().map_or_else(
                || pg_sys::create_seqscan_path(root, rel, null_mut(), 0),
                |copy| copy.0,
            );
            let (number, none) = (pg_sys::SelfItemPointerAttributeNumber as i16, Oid::INVALID);
            let place = pg_sys::makeVar((*rel).relid as _, number, pg_sys::TIDOID, -1, none, 0);
            let exprs = list_of([place, self.key.expression.raw()]);
            (*other).pathtarget =
                node(pg_sys::PathTarget { exprs, sortgrouprefs: null_mut(), ..*(*rel).reltarget });
            if (*other).pathtype == NodeTag::T_IndexOnlyScan {
                (*other).pathtype = NodeTag::T_IndexScan;
            }
            other
        };
        let expressions = list_of([self.key.expression, self.query].map(Expr::raw::<pg_sys::Node>));
        let path = pg_sys::Path {
            type_: NodeTag::T_CustomPath,
            pathtype: NodeTag::T_CustomScan,
            parent: rel,
            pathtarget: table.rel().reltarget,
            rows: table.rel().rows,
            startup_cost: self.costs[0],
            total_cost: self.costs[1],
            pathkeys: list_of([self.key.key]),
            ..Default::default()
        };
        Path(
            #[allow(clippy::needless_update, reason = "later versions have more fields")]
            node(pg_sys::CustomPath {
                path,
                flags: pg_sys::CUSTOMPATH_SUPPORT_PROJECTION
                    | pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN,
                custom_paths: list_of([other]),
                custom_private: list_of([self.ordering.to_list(), expressions]),
                methods: PATH_METHODS.with(|methods| *methods),
                ..Default::default()
            })
            .cast(),
        )
    }
}

guarded_fn!(
    /// `PlanCustomPath`. The restrictions are the table's, in their order.
    fn make_plan(
        _root: *mut pg_sys::PlannerInfo,
        rel: *mut pg_sys::RelOptInfo,
        path: *mut pg_sys::CustomPath,
        targetlist: *mut List,
        restrictions: *mut List,
        custom_plans: *mut List,
    ) -> *mut pg_sys::Plan {
        // SAFETY: the path is ours. The server may change a plan's expressions, so they are copied.
        unsafe {
            let lists: Vec<*mut List> = items((*path).custom_private).collect();
            let qual = pg_sys::extract_actual_clauses(restrictions, false);
            let plan = pg_sys::Plan {
                type_: NodeTag::T_CustomScan,
                targetlist,
                qual,
                ..Default::default()
            };
            node(pg_sys::CustomScan {
                scan: pg_sys::Scan { plan, scanrelid: (*rel).relid },
                flags: (*path).flags,
                custom_plans,
                custom_exprs: Expr::new(lists[1]).copy().raw(),
                custom_private: lists[0],
                methods: pg_sys::GetCustomScanMethods(NAME.as_ptr(), false),
                ..Default::default()
            })
            .cast()
        }
    }
);

/// The running node.
#[repr(C)]
pub struct State {
    pub node: pg_sys::CustomScanState,
    pub(super) key: *mut ExprState,
    query: *mut ExprState,
    /// `EXPLAIN` is told of it only once it has run.
    pub other_plan: *mut PlanState,
}

impl State {
    /// # Safety
    /// `node` is live.
    pub(super) unsafe fn of<'a>(node: *mut PlanState) -> Option<&'a Self> {
        // SAFETY: the tag and then the name tell the type.
        unsafe {
            let name =
                || CStr::from_ptr((*(*node.cast::<pg_sys::CustomScanState>()).methods).CustomName);
            ((*node).type_ == NodeTag::T_CustomScanState && name() == NAME).then(|| &*node.cast())
        }
    }

    /// Sets up what the server has not.
    ///
    /// # Safety
    /// The server has just set up the rest, for a run with these flags.
    pub unsafe fn begin(this: *mut Self, run: *mut pg_sys::EState, flags: i32) {
        // SAFETY: by the caller's promise. These are the steps of a scan of a table.
        unsafe {
            let (scan, table) = (&raw mut (*this).node.ss, (*this).node.ss.ss_currentRelation);
            let plan = &*(*scan).ps.plan.cast::<pg_sys::CustomScan>();
            // The server has set it up for rows that are copies, without their system columns.
            pg_sys::ExecInitScanTupleSlot(
                run,
                scan,
                (*table).rd_att,
                pg_sys::table_slot_callbacks(table),
            );
            (*scan).ps.subPlan = null_mut();
            pg_sys::ExecAssignScanProjectionInfo(scan);
            (*scan).ps.qual = pg_sys::ExecInitQual(plan.scan.plan.qual, scan.cast());
            let compiled: Vec<_> = items(plan.custom_exprs)
                .map(|expression| pg_sys::ExecInitExpr(expression, scan.cast()))
                .collect();
            ((*this).key, (*this).query) = (compiled[0], compiled[1]);
            let other = items(plan.custom_plans).next().expect("the path had one");
            (*this).other_plan =
                pg_sys::ExecInitNode(other, run, flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32);
        }
    }

    pub fn ordering(&self) -> Ordering {
        // SAFETY: the plan is ours.
        unsafe {
            Ordering::of_list((*self.node.ss.ps.plan.cast::<pg_sys::CustomScan>()).custom_private)
        }
    }
}

/// One scan of the running node.
pub struct Cursor {
    state: *mut State,
    pub ordering: Ordering,
    pub index: Index,
    fetcher: Fetcher,
}

impl Cursor {
    /// # Safety
    /// The node is running, and the result goes before it ends.
    pub unsafe fn new(state: *mut State) -> Self {
        // SAFETY: by the caller's promise.
        let (ordering, table) =
            unsafe { ((*state).ordering(), Relation::share((*state).node.ss.ss_currentRelation)) };
        let index = Index::new(Relation::open(ordering.index, pg_sys::AccessShareLock));
        Self { state, ordering, index, fetcher: Fetcher::new(table) }
    }

    fn scan(&self) -> *mut pg_sys::ScanState {
        self.state.cast()
    }

    fn run(&self) -> &pg_sys::EState {
        // SAFETY: a running node has its run.
        unsafe { &*(*self.scan()).ps.state }
    }

    pub fn goes_backward(&self) -> bool {
        self.run().es_direction == pg_sys::ScanDirection::BackwardScanDirection
    }

    /// Takes the lock that a serializable transaction needs, and counts a scan of the index.
    pub fn begin_reading(&self) {
        self.index.lock_predicate(self.run().es_snapshot);
        // SAFETY: it is open.
        unsafe { version::count_scan(self.index.relation.raw()) };
    }

    /// The text that rows are compared with, unless it is NULL.
    pub fn query(&self) -> Option<Vec<u8>> {
        // SAFETY: it is the node's, and is an argument of a function that takes `text`.
        unsafe {
            fetch::evaluate(self.scan(), (*self.state).query, |text| datum::bytes(text).to_vec())
        }
    }

    /// The sort key of the current row, which is a `real`, unless it is NULL.
    pub fn sort_key(&self) -> Option<f32> {
        // SAFETY: it is the node's.
        unsafe {
            fetch::evaluate(
                self.scan(),
                (*self.state).key,
                |key| f32::from_bits(key.value() as u32),
            )
        }
    }

    /// Whether the current row passes the node's filter.
    pub fn passes(&self) -> bool {
        // SAFETY: it is the node's.
        unsafe { fetch::passes(self.scan(), (*self.scan()).ps.qual) }
    }

    /// Makes a row of the index the current one, and gives the place of the version that is seen.
    pub fn fetch(&mut self, row: Row) -> Option<Row> {
        // SAFETY: the slot is the table's, and the snapshot the statement's.
        unsafe {
            let slot = (*self.scan()).ss_ScanTupleSlot;
            self.fetcher.fetch(row, self.run().es_snapshot, slot).then(|| row_of((*slot).tts_tid))
        }
    }

    /// Makes a version that has been seen the current row again.
    pub fn fetch_version(&mut self, place: Row) -> bool {
        // SAFETY: this is `table_tuple_fetch_row_version`, for a place within the table.
        unsafe {
            let (table, slot) =
                ((*self.scan()).ss_currentRelation, (*self.scan()).ss_ScanTupleSlot);
            let fetch = (*(*table).rd_tableam).tuple_fetch_row_version.expect("every table has it");
            let (mut place, snapshot) = (place_of(place), self.run().es_snapshot);
            pg_guard_ffi_boundary(|| fetch(table, &mut place, snapshot, slot))
        }
    }

    /// Runs the other plan from its start, for as long as `visit` wants the place and the sort key
    /// of each row. True if it has come to its end.
    pub fn run_other_plan(&mut self, mut visit: impl FnMut(Row, Option<f32>) -> bool) -> bool {
        // SAFETY: the plan is set up, and gives a `tid` and a `real`. This is `ExecProcNode`.
        unsafe {
            let plan = (*self.state).other_plan;
            (*self.state).node.custom_ps = list_of([plan]);
            pg_sys::ExecReScan(plan);
            loop {
                let slot = pg_guard_ffi_boundary(|| {
                    (*plan).ExecProcNode.map_or(null_mut(), |next| next(plan))
                });
                if slot.is_null() || u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
                    return true;
                }
                // A projection gives a row whose values are all at hand.
                let (place, key) = (*(*slot).tts_values, *(*slot).tts_values.add(1));
                let key = (!*(*slot).tts_isnull.add(1)).then(|| f32::from_bits(key.value() as u32));
                if !visit(row_of(*place.cast_mut_ptr()), key) {
                    return false;
                }
            }
        }
    }
}
