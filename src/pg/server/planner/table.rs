//! A plain table that is being planned.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, PlannerInfo, RangeTblEntry, RelOptInfo, RestrictInfo};

use super::{IndexInfo, indexes_of};
use crate::pg::server::guarded_fn;
use crate::pg::server::list::{ints, items, list_of};
use crate::pg::server::{Expr, Ordering, nearest, version};

/// A handle to a clause of a query, with what the planner knows of it.
#[derive(Clone, Copy, PartialEq)]
pub struct Restriction(pub(super) *mut RestrictInfo);

impl Restriction {
    pub fn clause(self) -> Expr {
        // SAFETY: a restriction has its clause.
        unsafe { Expr::new((*self.0).clause) }
    }

    /// Sets the estimate of the share of rows that pass.
    pub fn set_share(self, share: f64) {
        // SAFETY: the field is the planner's memo of just that.
        unsafe { (*self.0).norm_selec = share.clamp(0.0, 1.0) };
    }
}

/// The first key by which the query wants its rows sorted.
pub struct SortKey {
    pub expression: Expr,
    pub is_descending: bool,
    pub nulls_first: bool,
    key: *mut pg_sys::PathKey,
}

/// A handle to the table.
#[derive(Clone, Copy)]
pub struct Table {
    pub(super) root: *mut PlannerInfo,
    pub(super) rel: *mut RelOptInfo,
}

impl Table {
    /// `None` for anything but a plain table that is scanned as a whole.
    ///
    /// # Safety
    /// `root` is planning `rel`, and `entry` is its own.
    pub(in super::super) unsafe fn new(
        root: *mut PlannerInfo,
        rel: *mut RelOptInfo,
        entry: *mut RangeTblEntry,
    ) -> Option<Self> {
        // SAFETY: by the caller's promise.
        let is_plain = unsafe {
            (*rel).rtekind == pg_sys::RTEKind::RTE_RELATION
                && !(*entry).inh
                && (*entry).tablesample.is_null()
                && !pg_sys::is_dummy_rel(rel)
        };
        is_plain.then_some(Self { root, rel })
    }

    /// The table of a range table's entry.
    ///
    /// # Safety
    /// `root` is live.
    pub(in super::super) unsafe fn find(
        root: *mut PlannerInfo,
        entry: *mut RangeTblEntry,
    ) -> Option<Self> {
        // SAFETY: both arrays are of that size, and an entry and its relation have the same place.
        unsafe {
            let mut places = 1..(*root).simple_rel_array_size as usize;
            let place = places.find(|&place| *(*root).simple_rte_array.add(place) == entry)?;
            Self::new(root, (*(*root).simple_rel_array.add(place)).as_mut()?, entry)
        }
    }

    pub(super) fn rel(&self) -> &RelOptInfo {
        // SAFETY: by `new`.
        unsafe { &*self.rel }
    }

    /// The planners of this query and of those around it.
    fn planners(&self) -> impl Iterator<Item = &PlannerInfo> {
        // SAFETY: a planner outlives those of its subqueries.
        std::iter::successors(unsafe { self.root.as_ref() }, |root| unsafe {
            root.parent_root.as_ref()
        })
    }

    fn root(&self) -> &PlannerInfo {
        // SAFETY: by `new`.
        unsafe { &*self.root }
    }

    /// The places in the range table of the table, and of those that it is a part of.
    fn lineage(&self) -> impl Iterator<Item = usize> {
        let parents = self.root().append_rel_array;
        std::iter::successors(Some(self.rel().relid as usize), move |&place| {
            // SAFETY: the array, if there is one, has a place for each entry.
            Some(
                unsafe { parents.as_ref().and_then(|_| (*parents.add(place)).as_ref()) }?
                    .parent_relid as usize,
            )
        })
    }

    /// All of its rows.
    pub fn tuples(&self) -> f64 {
        self.rel().tuples.max(1.0)
    }

    pub(in super::super) fn is_unsized(&self) -> bool {
        self.rel().rows == 0.0
    }

    /// Whether the query may stop before it has all rows, as under `LIMIT` or `EXISTS`.
    pub fn may_stop_early(&self) -> bool {
        self.rel().consider_startup
    }

    pub fn is_joined(&self) -> bool {
        // SAFETY: the set is only read.
        self.root().query_level > 1
            || unsafe { pg_sys::bms_num_members(self.root().all_baserels) } > 1
    }

    /// Whether a policy or a security barrier may hide some of its rows from the user.
    pub fn has_hidden_rows(&self) -> bool {
        let has_policy = |place: usize| {
            // SAFETY: each place has its entry.
            unsafe { !(**self.root().simple_rte_array.add(place)).securityQuals.is_null() }
        };
        // SAFETY: a planner has its query, with a range table.
        let has_barrier = |outer: &PlannerInfo| unsafe {
            outer.qual_security_level > 0
                || items::<RangeTblEntry>((*outer.parse).rtable)
                    .any(|entry| (*entry).security_barrier)
        };
        self.lineage().any(has_policy) || self.planners().skip(1).any(has_barrier)
    }

    /// Whether a parameter is the result of a subquery, which runs when it is first read.
    pub fn is_from_subquery(&self, parameter: i32) -> bool {
        // SAFETY: the lists hold subplans, which list their parameters.
        self.planners().any(|root| unsafe {
            items::<pg_sys::SubPlan>(root.init_plans)
                .any(|plan| ints((*plan).setParam).any(|own| own == parameter))
        })
    }

    pub fn indexes(&self) -> Vec<IndexInfo> {
        // SAFETY: by `new`.
        unsafe { indexes_of(self.rel) }
    }

    /// The clauses on this table alone.
    pub fn restrictions(&self) -> Vec<Restriction> {
        // SAFETY: it is a list of those.
        unsafe { items(self.rel().baserestrictinfo) }.map(Restriction).collect()
    }

    /// The clauses that join it to others, but for equalities.
    pub fn join_clauses(&self) -> Vec<Restriction> {
        // SAFETY: it is a list of those.
        unsafe { items(self.rel().joininfo) }.map(Restriction).collect()
    }

    /// The equalities that join an expression which passes `test` to other tables.
    pub fn join_equalities(&self, mut test: &dyn Fn(Expr) -> bool) -> Vec<Restriction> {
        guarded_fn!(
            fn matches(
                _root: *mut PlannerInfo,
                _rel: *mut RelOptInfo,
                _class: *mut pg_sys::EquivalenceClass,
                member: *mut pg_sys::EquivalenceMember,
                test: *mut c_void,
            ) -> bool {
                // SAFETY: `test` is what was passed below, and a member has its expression.
                unsafe { (*test.cast::<&dyn Fn(Expr) -> bool>())(Expr::new((*member).em_expr)) }
            }
        );
        if !self.rel().has_eclass_joins {
            return Vec::new();
        }
        let (test, lateral) = ((&raw mut test).cast(), self.rel().lateral_referencers);
        // SAFETY: this is how the server finds them for an index's column.
        unsafe {
            items(pg_sys::generate_implied_equalities_for_column(
                self.root,
                self.rel,
                Some(matches),
                test,
                lateral,
            ))
        }
        .map(Restriction)
        .collect()
    }

    /// An expression with its stable functions run, which may raise their errors.
    pub fn estimate_value(&self, expression: Expr) -> Expr {
        if expression.is_constant() {
            return expression;
        }
        // SAFETY: both are live, and the result is a copy.
        unsafe { Expr::new(pg_sys::estimate_expression_value(self.root, expression.raw())) }
    }

    /// The planner's estimate of the share of rows that pass a clause.
    pub fn share(&self, restriction: Restriction) -> f64 {
        // SAFETY: the estimator takes a restriction for its clause, and remembers the result in it.
        self.share_of(unsafe { Expr::new(restriction.0) })
    }

    /// The same for any condition on this table. Its estimator may raise an error.
    pub fn share_of(&self, condition: Expr) -> f64 {
        let (table, join) = (self.rel().relid as i32, pg_sys::JoinType::JOIN_INNER);
        // SAFETY: both are live.
        unsafe { pg_sys::clause_selectivity(self.root, condition.raw(), table, join, null_mut()) }
    }

    /// Estimates its rows again, and with them those of what it is a part of.
    pub fn resize(&self) {
        let before = self.rel().rows;
        // SAFETY: no join has been sized yet. The sizes of parameterized paths are only a memo.
        unsafe {
            pg_sys::set_baserel_size_estimates(self.root, self.rel);
            (*self.rel).ppilist = null_mut();
        }
        for place in self.lineage().skip(1) {
            // SAFETY: a parent has its relation, whose paths are made after those of its parts.
            let parent = unsafe { &mut **self.root().simple_rel_array.add(place) };
            parent.rows = (parent.rows - before + self.rel().rows).max(1.0);
        }
    }

    /// Whether another kind of index finds its rows for this cost or less.
    pub fn has_lookup_within(&self, cost: f64) -> bool {
        // SAFETY: it is a list of paths, whose tags tell their types.
        unsafe { items::<pg_sys::IndexPath>(self.rel().pathlist) }.any(|path| unsafe {
            (*path).path.type_ == pg_sys::NodeTag::T_IndexPath
                && (*path).path.total_cost <= cost
                && (*path).path.param_info.is_null()
                && !(*path).indexclauses.is_null()
                && IndexInfo((*path).indexinfo).our_columns().is_empty()
        })
    }

    /// The first sort key, if it is a float that this table's rows alone decide.
    pub fn sort_key(&self) -> Option<SortKey> {
        const FLOAT_ORDER: pg_sys::Oid = pg_sys::Oid::from_u32(1970);

        // SAFETY: it is a list of keys, each with its class.
        unsafe {
            let key = items::<pg_sys::PathKey>(self.root().query_pathkeys).next()?;
            ((*key).pk_opfamily == FLOAT_ORDER && !(*(*key).pk_eclass).ec_has_volatile)
                .then_some(())?;
            let (columns, own) = ((*self.rel().reltarget).exprs, self.rel().relids);
            let member =
                pg_sys::find_computable_ec_member(self.root, (*key).pk_eclass, columns, own, false);
            Some(SortKey {
                expression: Expr::new(member.as_ref()?.em_expr),
                is_descending: version::is_descending(&*key),
                nulls_first: (*key).pk_nulls_first,
                key,
            })
        }
    }

    /// Whether its rows are only read, as plain columns, and with no parameter from a join.
    pub fn is_read_plainly(&self) -> bool {
        let is_system = |node: Expr| node.column().is_some_and(|number| number < 0);
        // SAFETY: the query and the table's target are live.
        let (query, columns) =
            unsafe { (&*self.root().parse, Expr::new((*self.rel().reltarget).exprs)) };
        let mut expressions =
            self.restrictions().into_iter().map(Restriction::clause).chain([columns]);
        query.commandType == pg_sys::CmdType::CMD_SELECT
            && self.root().rowMarks.is_null()
            && self.rel().lateral_relids.is_null()
            && !expressions.any(|expression| expression.any(&mut |node| is_system(node)))
    }

    /// Offers our own node for rows in the order of `key`, with its start-up and total cost.
    pub fn add_nearest_path(
        &self,
        key: &SortKey,
        query: Expr,
        ordering: Ordering,
        costs: [f64; 2],
    ) {
        let path = pg_sys::Path {
            parent: self.rel,
            pathtarget: self.rel().reltarget,
            rows: self.rel().rows,
            startup_cost: costs[0],
            total_cost: costs[1],
            pathkeys: list_of([key.key]),
            ..Default::default()
        };
        // SAFETY: the path is whole, and is for this table.
        unsafe {
            pg_sys::add_path(self.rel, nearest::path(path, ordering, [key.expression, query]))
        };
    }
}
