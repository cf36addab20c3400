//! Has the server make paths for a copy of a table, and then hands them to the table itself.
//!
//! The copy can have other indexes, and *stand-ins* for its clauses: copies at another price, or
//! with a condition that the clause implies. The server's own code then finds the paths, for ORs,
//! joins and partial indexes too. In the paths that are handed over, each stand-in is replaced by
//! its clause, and only the index is still asked the implied condition. So the plan tests the
//! user's clause as it was written, in the order and with the errors that it always had.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Path, RelOptInfo, RestrictInfo};
use rustc_hash::FxHashMap;

use super::{IndexInfo, Pass, Restriction, Table};
use crate::pg::server::list::{items, list_of, node};
use crate::pg::server::{Expr, version};

pub struct Draft {
    table: Table,
    copy: *mut RelOptInfo,
    /// Each stand-in with its clause.
    originals: FxHashMap<*mut RestrictInfo, *mut RestrictInfo>,
    /// The stand-ins for whole restrictions, by their clauses.
    stand_ins: FxHashMap<*mut RestrictInfo, *mut RestrictInfo>,
    /// Each index of the copy with the restrictions that the plan must find in it.
    indexes: Vec<(IndexInfo, *mut pg_sys::List)>,
    is_implied: bool,
}

impl Table {
    /// A draft of all paths, with the clauses as they are written.
    pub fn draft(self) -> Draft {
        let none = null_mut();
        let copy = node(RelOptInfo {
            pathlist: none,
            partial_pathlist: none,
            ppilist: none,
            ..*self.rel()
        });
        let (originals, stand_ins) = Default::default();
        Draft { table: self, copy, originals, stand_ins, indexes: Vec::new(), is_implied: false }
    }

    /// Drops the server's paths, for a draft to replace. Those of other extensions stay.
    pub fn drop_paths(self) {
        // SAFETY: they are lists of paths, to which nothing refers yet.
        unsafe {
            for paths in [&mut (*self.rel).pathlist, &mut (*self.rel).partial_pathlist] {
                *paths = list_of(
                    items::<Path>(*paths).filter(|&path| (*path).type_ == NodeTag::T_CustomPath),
                );
            }
        }
    }
}

impl Draft {
    fn copy_of(&mut self, original: *mut RestrictInfo) -> *mut RestrictInfo {
        // SAFETY: the callers' restrictions are live.
        let copy = node(unsafe { *original });
        self.originals.insert(copy, original);
        copy
    }

    fn stand_in(&mut self, Restriction(original): Restriction) -> *mut RestrictInfo {
        let stand_in =
            self.stand_ins.get(&original).copied().unwrap_or_else(|| self.copy_of(original));
        self.stand_ins.insert(original, stand_in);
        stand_in
    }

    /// Gives a restriction the cost for each row that `price` makes of the stock one.
    ///
    /// The clause itself keeps its cost, which also decides the order of a node's filters:
    /// `col ~ '^\d+$' AND col::int > 5` must go on testing the pattern first.
    pub fn price(&mut self, restriction: Restriction, price: impl FnOnce(f64) -> f64) {
        let stand_in = self.stand_in(restriction);
        // SAFETY: it is our copy, whose cost the planner worked out when it sized the table.
        unsafe { (*stand_in).eval_cost.per_tuple = price((*stand_in).eval_cost.per_tuple) };
    }

    /// Shows the indexes, in place of each test in a restriction, what `imply` gives for it.
    /// From then on the draft makes only bitmap paths, which never evaluate an index's condition.
    pub fn imply(&mut self, restriction: Restriction, imply: &mut dyn FnMut(Expr) -> Option<Expr>) {
        self.is_implied = true;
        let stand_in = self.stand_in(restriction);
        self.imply_within(stand_in, imply);
    }

    fn imply_within(
        &mut self,
        copy: *mut RestrictInfo,
        imply: &mut dyn FnMut(Expr) -> Option<Expr>,
    ) {
        // SAFETY: it is our copy, and nothing else refers to it yet.
        let copy = unsafe { &mut *copy };
        if !copy.orclause.is_null() {
            copy.orclause = self.imply_in_arms(copy.orclause.cast(), imply).cast();
        } else if let Some(condition) = imply(Restriction(copy).clause()) {
            copy.clause = condition.raw();
            if let Some([left, right]) =
                condition.call().and_then(|call| <[Expr; 2]>::try_from(call.arguments).ok())
            {
                // SAFETY: the expressions are live.
                [copy.left_relids, copy.right_relids] = [left, right]
                    .map(|side| unsafe { pg_sys::pull_varnos(self.table.root, side.raw()) });
            }
        }
    }

    /// A copy of an OR's tree, whose nodes are ANDs, ORs and restrictions.
    fn imply_in_arms(
        &mut self,
        tree: *mut pg_sys::Node,
        imply: &mut dyn FnMut(Expr) -> Option<Expr>,
    ) -> *mut pg_sys::Node {
        // SAFETY: the tree is live, and is only looked at to see what its node is.
        let Some(&connective) = unsafe { Expr::new(tree) }.cast::<pg_sys::BoolExpr>() else {
            let copy = self.copy_of(tree.cast());
            self.imply_within(copy, imply);
            return copy.cast();
        };
        // SAFETY: it is a list of such nodes.
        let arms = unsafe { items(connective.args) }.map(|arm| self.imply_in_arms(arm, imply));
        node(pg_sys::BoolExpr { args: list_of(arms), ..connective }).cast()
    }

    fn with_stand_ins(
        &self,
        restrictions: impl Iterator<Item = *mut RestrictInfo>,
    ) -> *mut pg_sys::List {
        list_of(restrictions.map(|own| self.stand_ins.get(&own).copied().unwrap_or(own)))
    }

    /// Makes the paths over these indexes, and offers them to the table.
    ///
    /// A path that does not ask one of our indexes has to come upon its rows by chance. It is
    /// taken to run for the share `wait` of its length before it gives the first.
    pub fn offer(mut self, indexes: &[IndexInfo], joins: &[Restriction], wait: f64) {
        self.fill_in(indexes, joins);
        self.make_paths();
        for &(index, restrictions) in &self.indexes {
            // SAFETY: it is our copy.
            unsafe {
                ((*index.0).rel, (*index.0).indrestrictinfo) = (self.table.rel, restrictions)
            };
        }
        // SAFETY: they are lists of paths, and the copy is not used again.
        let lists = unsafe {
            [(*self.copy).pathlist, (*self.copy).partial_pathlist].map(|list| items::<Path>(list))
        };
        for (paths, add) in lists.into_iter().zip([pg_sys::add_path, pg_sys::add_partial_path]) {
            for path in paths {
                let asks_us = self.hand_over(path);
                // SAFETY: the path is whole, and is now for this table.
                unsafe {
                    if !asks_us && (*path).param_info.is_null() {
                        (*path).startup_cost += wait * ((*path).total_cost - (*path).startup_cost);
                    }
                    if asks_us || !self.is_implied {
                        add(self.table.rel, path);
                    }
                }
            }
        }
    }

    fn fill_in(&mut self, indexes: &[IndexInfo], joins: &[Restriction]) {
        for index in indexes.iter().map(|index| index.copy()) {
            self.indexes.push((index, index.info().indrestrictinfo));
            if !index.our_columns().is_empty() {
                index.use_our_estimator(if self.is_implied {
                    Pass::Implied
                } else {
                    Pass::Written
                });
            }
            // SAFETY: it is our copy, with a list of restrictions.
            unsafe {
                (*index.0).rel = self.copy;
                (*index.0).indrestrictinfo = self.with_stand_ins(items((*index.0).indrestrictinfo));
                (*index.0).amhasgettuple &= !self.is_implied;
            }
        }
        // SAFETY: it is our copy, and the planner is live.
        unsafe {
            let copy = &mut *self.copy;
            copy.indexlist = list_of(self.indexes.iter().map(|index| index.0.0));
            copy.joininfo = self.with_stand_ins(joins.iter().map(|join| join.0));
            copy.baserestrictinfo = self.with_stand_ins(items(copy.baserestrictinfo));
            pg_sys::cost_qual_eval(
                &mut copy.baserestrictcost,
                copy.baserestrictinfo,
                self.table.root,
            );
        }
    }

    /// The planner's own steps for a plain table.
    fn make_paths(&self) {
        let (root, rel, table) = (self.table.root, self.copy, self.table.rel());
        // SAFETY: the copy is a whole plain table.
        unsafe {
            if version::add_tid_paths(root, rel) {
                return;
            }
            if !self.is_implied {
                pg_sys::add_path(
                    rel,
                    pg_sys::create_seqscan_path(root, rel, table.lateral_relids, 0),
                );
                let most = pg_sys::max_parallel_workers_per_gather;
                let workers = pg_sys::compute_parallel_worker(rel, table.pages.into(), -1.0, most);
                if table.consider_parallel && table.lateral_relids.is_null() && workers > 0 {
                    pg_sys::add_partial_path(
                        rel,
                        pg_sys::create_seqscan_path(root, rel, null_mut(), workers),
                    );
                }
            }
            pg_sys::create_index_paths(root, rel);
        }
    }

    /// Makes a path one of the table itself. True if it has a condition for one of our indexes.
    fn hand_over(&self, path: *mut Path) -> bool {
        let Table { root, rel } = self.table;
        // SAFETY: the path is the copy's, and its tag tells its type.
        let parts: Vec<*mut Path> = unsafe {
            (*path).parent = rel;
            if let Some(parameters) = (*path).param_info.as_ref() {
                (*path).param_info =
                    pg_sys::get_baserel_parampathinfo(root, rel, parameters.ppi_req_outer);
                (*path).rows = (*(*path).param_info).ppi_rows;
            }
            match (*path).type_ {
                NodeTag::T_IndexPath => return self.restore_clauses(path.cast()),
                NodeTag::T_BitmapHeapPath => {
                    vec![(*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual]
                }
                NodeTag::T_BitmapAndPath => {
                    items((*path.cast::<pg_sys::BitmapAndPath>()).bitmapquals).collect()
                }
                NodeTag::T_BitmapOrPath => {
                    items((*path.cast::<pg_sys::BitmapOrPath>()).bitmapquals).collect()
                }
                _ => Vec::new(),
            }
        };
        parts.into_iter().filter(|&part| self.hand_over(part)).count() > 0
    }

    fn restore_clauses(&self, path: *mut pg_sys::IndexPath) -> bool {
        let mut asks_us = false;
        // SAFETY: the path and its clauses were made for the copy, and nothing else has them.
        unsafe {
            let ours = IndexInfo((*path).indexinfo).our_columns();
            for clause in items::<pg_sys::IndexClause>((*path).indexclauses) {
                if let Some(&original) = self.originals.get(&(*clause).rinfo) {
                    (*clause).lossy |= (*original).clause != (*(*clause).rinfo).clause;
                    (*clause).rinfo = original;
                }
                asks_us |= ours.contains(&((*clause).indexcol as usize));
            }
        }
        asks_us
    }
}
