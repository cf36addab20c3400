//! The nodes of a running plan.

use std::ffi::c_void;

use pgrx::pg_sys::{self, NodeTag, PlanState};

use super::catalog::{self, Catalog};
use super::list::{ints, items, oids};
use super::stand_in::Compiled;
use super::{Index, Relation, nearest};
use crate::pg::server::guarded_fn;

/// A handle to a node that has been set up, and has not run yet.
#[derive(Clone, Copy)]
pub struct PlanNode(*mut PlanState);

impl PlanNode {
    /// # Safety
    /// `node` is null or such a node.
    pub(super) unsafe fn new(node: *mut PlanState) -> Option<Self> {
        (!node.is_null()).then_some(Self(node))
    }

    fn state(&self) -> &PlanState {
        // SAFETY: by `new`.
        unsafe { &*self.0 }
    }

    /// # Safety
    /// The node's tag says that it is a `T`.
    unsafe fn cast<T>(&self) -> &T {
        // SAFETY: by the caller's promise.
        unsafe { &*self.0.cast() }
    }

    /// Whether a table that the whole statement has opened passes `test`.
    pub fn opens_table(&self, test: impl Fn(&Relation) -> bool) -> bool {
        // SAFETY: there is a place for each entry of the range table, and what is there is open.
        unsafe {
            let run = &*self.state().state;
            let mut tables =
                (0..run.es_range_table_size as usize).map(|at| *run.es_relations.add(at));
            tables.any(|table| !table.is_null() && test(&Relation::borrow(table)))
        }
    }

    /// The nodes directly below, with those of subplans.
    pub fn children(self) -> Vec<Self> {
        guarded_fn!(
            fn collect(node: *mut PlanState, children: *mut c_void) -> bool {
                // SAFETY: `children` is what was passed below.
                unsafe { (*children.cast::<Vec<PlanNode>>()).extend(PlanNode::new(node)) };
                false
            }
        );
        let mut children = Vec::new();
        // SAFETY: the node is live, and so is `children` during the walk.
        unsafe { pg_sys::planstate_tree_walker(self.0, Some(collect), (&raw mut children).cast()) };
        children
    }

    /// The table that the node scans.
    pub fn table(self) -> Option<Relation> {
        use NodeTag::*;
        let is_scan = matches!(
            self.state().type_,
            T_SeqScanState
                | T_SampleScanState
                | T_BitmapHeapScanState
                | T_IndexScanState
                | T_IndexOnlyScanState
                | T_TidScanState
                | T_TidRangeScanState
        ) || nearest::order_of(self.0).is_some();
        // SAFETY: these are all a `ScanState`, and hold their table open.
        is_scan.then(|| unsafe {
            Relation::share(self.cast::<pg_sys::ScanState>().ss_currentRelation)
        })
    }

    /// The index that the node scans.
    pub fn index(self) -> Option<Index> {
        // SAFETY: the tag tells the type, and a scan that has been set up holds its index open.
        unsafe {
            let index = match self.state().type_ {
                NodeTag::T_BitmapIndexScanState => {
                    self.cast::<pg_sys::BitmapIndexScanState>().biss_RelationDesc
                }
                NodeTag::T_IndexScanState => self.cast::<pg_sys::IndexScanState>().iss_RelationDesc,
                _ => return None,
            };
            (!index.is_null()).then(|| Index::new(Relation::share(index)))
        }
    }

    /// The indexes of ours into which the node will insert. They are locked as it will lock them.
    pub fn written_indexes(self) -> Vec<Index> {
        if self.state().type_ != NodeTag::T_ModifyTableState {
            return Vec::new();
        }
        // SAFETY: the tag tells the type. The node has that many tables, and holds them open.
        let indexes: Vec<_> = unsafe {
            let node = self.cast::<pg_sys::ModifyTableState>();
            let count =
                if node.operation == pg_sys::CmdType::CMD_DELETE { 0 } else { node.mt_nrels };
            let tables =
                (0..count as usize).map(|at| (*node.resultRelInfo.add(at)).ri_RelationDesc);
            let tables = tables.filter(|&table| catalog::has_our_index(&Relation::borrow(table)));
            tables.flat_map(|table| oids(pg_sys::RelationGetIndexList(table))).collect()
        };
        let ours = indexes.into_iter().filter(|&index| Catalog::is_our_index(index));
        ours.map(|index| Index::new(Relation::open(index, pg_sys::RowExclusiveLock))).collect()
    }

    /// The rows that the planner expects the node to give.
    pub fn planned_rows(self) -> f64 {
        // SAFETY: every node has its plan.
        unsafe { (*self.state().plan).plan_rows }
    }

    /// The parameters that the node's subqueries set once, for the whole run.
    pub fn fixed_parameters(self) -> Vec<i32> {
        // SAFETY: the list holds the states of subplans, each with its plan and its node.
        unsafe {
            items::<pg_sys::SubPlanState>(self.state().initPlan)
                .filter(|&own| pg_sys::bms_num_members((*(*(*own).planstate).plan).extParam) == 0)
                .flat_map(|own| ints((*(*own).subplan).setParam))
                .collect()
        }
    }

    /// Drops a bitmap scan's recheck if its filter makes the same tests, as it does for an OR with
    /// an implied condition. They then run once, and in their place among the other filters.
    pub fn drop_repeated_recheck(self) {
        if self.state().type_ != NodeTag::T_BitmapHeapScanState {
            return;
        }
        // SAFETY: the tag tells the types of the node and of its plan, whose lists are only read.
        unsafe {
            let plan = &*self.state().plan.cast::<pg_sys::BitmapHeapScan>();
            if items(plan.bitmapqualorig)
                .all(|test: *mut c_void| pg_sys::list_member(plan.scan.plan.qual, test))
            {
                (*self.0.cast::<pg_sys::BitmapHeapScanState>()).bitmapqualorig =
                    std::ptr::null_mut();
            }
        }
    }

    /// Its filters and rechecks, its select list, and the arguments of its aggregates.
    pub fn expressions(self) -> Vec<Compiled> {
        use NodeTag::*;
        let mut all = vec![self.state().qual];
        // SAFETY: the tag tells the type, and an aggregate has that many phases.
        unsafe {
            all.extend(self.state().ps_ProjInfo.as_mut().map(|list| &raw mut list.pi_state));
            match self.state().type_ {
                T_BitmapHeapScanState => {
                    all.push(self.cast::<pg_sys::BitmapHeapScanState>().bitmapqualorig)
                }
                T_IndexScanState => all.push(self.cast::<pg_sys::IndexScanState>().indexqualorig),
                T_NestLoopState | T_HashJoinState | T_MergeJoinState => {
                    all.push(self.cast::<pg_sys::JoinState>().joinqual);
                }
                T_AggState => {
                    let node = self.cast::<pg_sys::AggState>();
                    all.extend(
                        (0..node.numphases as usize).map(|at| (*node.phases.add(at)).evaltrans),
                    );
                }
                _ => all.extend(nearest::order_of(self.0)),
            }
        }
        all.into_iter().filter(|state| !state.is_null()).map(Compiled).collect()
    }
}
