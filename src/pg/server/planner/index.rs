//! The planner's description of an index, and the estimate of a path over one.

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Cost, IndexClause, IndexOptInfo, Oid, PlannerInfo, RelOptInfo};

use super::{Restriction, Table};
use crate::pg::planner::cost;
use crate::pg::server::catalog::Catalog;
use crate::pg::server::list::{items, list_of, node};
use crate::pg::server::sys::CostEstimator;
use crate::pg::server::{Expr, Index, Method, Relation, datum};

/// A handle to the description.
#[derive(Clone, Copy, PartialEq)]
pub struct IndexInfo(pub(super) *mut IndexOptInfo);

/// # Safety
/// `rel` is being planned.
pub unsafe fn indexes_of(rel: *mut RelOptInfo) -> Vec<IndexInfo> {
    // SAFETY: it is a list of those.
    unsafe { items((*rel).indexlist) }.map(IndexInfo).collect()
}

impl IndexInfo {
    pub(super) fn info(&self) -> &IndexOptInfo {
        // SAFETY: the planner's structures are live.
        unsafe { &*self.0 }
    }

    pub fn oid(self) -> Oid {
        self.info().indexoid
    }

    /// That of a hypothetical index is `Other`.
    pub fn method(self) -> Method {
        if self.info().hypothetical { Method::Other } else { Method::of(self.info().relam) }
    }

    /// The number of its key columns.
    pub fn columns(self) -> usize {
        self.info().nkeycolumns as usize
    }

    /// What one of the description's arrays holds for a key column.
    fn of_column<T: Copy>(self, array: *const T, column: usize) -> T {
        assert!(column < self.columns());
        // SAFETY: the callers' arrays have an element for each key column.
        unsafe { *array.add(column) }
    }

    /// The columns, from 0, that have one of our operator classes.
    pub fn our_columns(self) -> Vec<usize> {
        let columns =
            if matches!(self.method(), Method::Gin | Method::Gist) { self.columns() } else { 0 };
        (0..columns)
            .filter(|&column| Catalog::is_our_family(self.of_column(self.info().opfamily, column)))
            .collect()
    }

    /// Whether it has a column of text, and none of ours.
    pub fn reads_text_otherwise(self) -> bool {
        let is_text =
            |&column: &usize| self.of_column(self.info().opcintype, column) == pg_sys::TEXTOID;
        (0..self.columns()).any(|column| is_text(&column)) && self.our_columns().is_empty()
    }

    pub fn collation(self, column: usize) -> Oid {
        self.of_column(self.info().indexcollations, column)
    }

    /// The rows that it holds.
    pub fn tuples(self) -> f64 {
        self.info().tuples.max(1.0)
    }

    pub fn is_partial(self) -> bool {
        !self.info().indpred.is_null()
    }

    /// Whether it holds every row that the query can want.
    pub fn is_usable(self) -> bool {
        !self.is_partial() || self.info().predOK
    }

    /// Whether a column holds this very expression.
    pub fn holds(self, column: usize, value: Expr) -> bool {
        assert!(column < self.columns());
        // SAFETY: both are live, and there is such a column.
        unsafe { pg_sys::match_index_to_operand(value.raw(), column as i32, self.0) }
    }

    /// It must be one of ours, for a hypothetical index cannot be opened.
    pub fn open(self) -> Index {
        Index(Relation::open(self.oid(), pg_sys::NoLock), self.info().pages.into())
    }

    pub(super) fn copy(self) -> Self {
        Self(node(*self.info()))
    }

    /// A copy that presents the index as one on another expression in this column.
    pub fn viewed_as(self, column: usize, expression: Expr) -> Self {
        // SAFETY: there are that many keys, and `indexprs` has an expression for each 0 among them.
        let (keys, mut expressions): (_, Vec<*mut pg_sys::Node>) = unsafe {
            let info = self.info();
            (
                std::slice::from_raw_parts(info.indexkeys, info.ncolumns as usize),
                items(info.indexprs).collect(),
            )
        };
        let place = keys[..column].iter().filter(|&&key| key == 0).count();
        expressions
            .splice(place..place + usize::from(keys[column] == 0), [expression.bare().raw()]);
        let keys = keys.iter().enumerate().map(|(at, &key)| if at == column { 0 } else { key });
        let (indexkeys, indexprs) = (datum::palloc_copy(keys), list_of(expressions));
        // A value's being NULL says nothing of the expression's.
        Self(node(IndexOptInfo { indexkeys, indexprs, amsearchnulls: false, ..*self.info() }))
    }

    pub(in super::super) fn use_our_estimator(self, pass: Pass) {
        let estimator: CostEstimator = match pass {
            Pass::Stock => estimate_stock,
            Pass::Written => estimate_written,
            Pass::Implied => estimate_implied,
        };
        // SAFETY: 15 declares the field without its parameters; the call is the same.
        unsafe { (&raw mut (*self.0).amcostestimate).cast::<CostEstimator>().write(estimator) };
    }
}

/// What an access method's estimator gives.
pub struct Costs {
    pub startup: Cost,
    pub total: Cost,
    /// The share of the table's rows that are fetched.
    pub share: f64,
    pub correlation: f64,
    pub pages: f64,
}

/// What a path is made for.
#[derive(Clone, Copy, PartialEq)]
pub enum Pass {
    /// The server's own paths, which a draft replaces if one of our indexes can be of use.
    Stock,
    /// A draft with the user's own clauses.
    Written,
    /// A draft with the conditions that those imply.
    Implied,
}

/// A handle to a path that is being costed.
pub struct IndexPath {
    pub table: Table,
    pub index: IndexInfo,
    pub pass: Pass,
    path: *mut pg_sys::IndexPath,
    loops: f64,
}

impl IndexPath {
    fn clauses(&self) -> impl Iterator<Item = *mut IndexClause> {
        // SAFETY: it is a list of those.
        unsafe { items((*self.path).indexclauses) }
    }

    /// For each condition: its column, what the index is asked, and the clause that this comes of.
    pub fn conditions(&self) -> Vec<(usize, Expr, Restriction)> {
        // SAFETY: an index clause has its restriction, and at least one for the index.
        let read = |clause: *mut IndexClause| unsafe {
            let asked = items((*clause).indexquals).next().unwrap_or((*clause).rinfo);
            ((*clause).indexcol as usize, Restriction(asked).clause(), Restriction((*clause).rinfo))
        };
        self.clauses().map(read).collect()
    }

    fn some(&self, numbers: &[usize]) -> *mut pg_sys::List {
        list_of(
            self.clauses()
                .enumerate()
                .filter(|(number, _)| numbers.contains(number))
                .map(|own| own.1),
        )
    }

    /// Leaves out all but these conditions. The others' clauses are then filters.
    pub fn keep(&self, numbers: &[usize]) {
        // SAFETY: the path is still being made, and an index may be asked any of its conditions.
        unsafe { (*self.path).indexclauses = self.some(numbers) };
    }

    /// What the access method's own estimator makes of the path with only these conditions.
    pub fn stock_costs(&self, numbers: &[usize]) -> Costs {
        let (index, [mut startup, mut total, mut share, mut correlation, mut pages]) =
            (self.index.open(), [0.0; 5]);
        // SAFETY: the estimator gets what it always gets, with a copy of the path.
        unsafe {
            let estimate = (*index.0.data().rd_indam).amcostestimate.expect("every method has one");
            let mut path = pg_sys::IndexPath { indexclauses: self.some(numbers), ..*self.path };
            pg_guard_ffi_boundary(|| {
                estimate(
                    self.table.root,
                    &mut path,
                    self.loops,
                    &mut startup,
                    &mut total,
                    &mut share,
                    &mut correlation,
                    &mut pages,
                );
            });
        }
        Costs { startup, total, share, correlation, pages }
    }
}

/// `amcostestimate`. Its only caller, `cost_index`, passes a path that is new.
macro_rules! estimator {
    ($name:ident, $pass:expr) => {
        #[allow(clippy::too_many_arguments)]
        unsafe extern "C-unwind" fn $name(
            root: *mut PlannerInfo,
            path: *mut pg_sys::IndexPath,
            loops: f64,
            startup: *mut Cost,
            total: *mut Cost,
            share: *mut f64,
            correlation: *mut f64,
            pages: *mut f64,
        ) {
            // SAFETY: the path has its index and table, and the rest are places for the results.
            unsafe {
                let (index, table) =
                    (IndexInfo((*path).indexinfo), Table { root, rel: (*path).path.parent });
                let path = IndexPath { table, index, pass: $pass, path, loops };
                let costs = crate::pg::server::guard(|| cost::of_path(&path));
                (*startup, *total, *share) = (costs.startup, costs.total, costs.share);
                (*correlation, *pages) = (costs.correlation, costs.pages);
            }
        }
    };
}

estimator!(estimate_stock, Pass::Stock);
estimator!(estimate_written, Pass::Written);
estimator!(estimate_implied, Pass::Implied);
