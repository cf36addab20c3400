//! Has the server make a table's paths again, under our prices or with our conditions.
//!
//! Its own code then finds them, for ORs, joins and partial indexes too. What a draft changes of
//! the table it puts back, and after an error nothing of the planner is left.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, RelOptInfo, RestrictInfo};

use super::estimator::{Estimator, with_estimator};
use super::{Path, Restriction, Seal, Table};
use crate::pg::server::list::{items, list_of, node};
use crate::pg::server::{Expr, version};

impl Table {
    /// Runs `work` while some restrictions have the cost for each row that `price` makes of the
    /// stock one. They keep that otherwise, for it also decides the order of a node's filters:
    /// `col ~ '^\d+$' AND col::int > 5` must go on testing the pattern first.
    pub fn with_prices<R>(
        self,
        price: impl Fn(Restriction, f64) -> f64,
        work: impl FnOnce() -> R,
    ) -> R {
        // SAFETY: the planner worked these costs out when it sized the table.
        let set = |costs: &[(Restriction, f64)]| unsafe {
            costs
                .iter()
                .for_each(|&(restriction, cost)| (*restriction.0).eval_cost.per_tuple = cost);
            let rel = &mut *self.rel;
            pg_sys::cost_qual_eval(&mut rel.baserestrictcost, rel.baserestrictinfo, self.root);
        };
        let with_cost =
            |restriction: Restriction| (restriction, restriction.info().eval_cost.per_tuple);
        let stock: Vec<_> = self.restrictions().into_iter().map(with_cost).collect();
        set(&Vec::from_iter(
            stock.iter().map(|&(restriction, cost)| (restriction, price(restriction, cost))),
        ));
        let result = work();
        set(&stock);
        result
    }

    /// The paths for the clauses as they are written, by the planner's own steps for a plain table.
    pub fn written_paths(self, estimator: Estimator) -> Vec<Path> {
        let Self { root, rel } = self;
        // SAFETY: it is a plain table that is being planned.
        self.draft(estimator, || unsafe {
            if version::add_tid_paths(root, rel) {
                return;
            }
            let lateral = (*rel).lateral_relids;
            pg_sys::add_path(rel, pg_sys::create_seqscan_path(root, rel, lateral, 0));
            let most = pg_sys::max_parallel_workers_per_gather;
            let workers = pg_sys::compute_parallel_worker(rel, (*rel).pages.into(), -1.0, most);
            if (*rel).consider_parallel && lateral.is_null() && workers > 0 {
                pg_sys::add_partial_path(
                    rel,
                    pg_sys::create_seqscan_path(root, rel, null_mut(), workers),
                );
            }
            pg_sys::create_index_paths(root, rel);
        })
    }

    /// The sealed bitmap paths for what some restrictions imply. Those conditions name our columns
    /// by their tokens. `seal` is shown each path, and may refuse it.
    pub fn implied_paths(
        self,
        implied: &[(Restriction, Expr)],
        estimator: Estimator,
        seal: impl Fn(Path) -> Option<Seal>,
    ) -> Vec<Path> {
        let Self { root, rel } = self;
        let (mut restrictions, mut joins) = (self.restrictions(), self.join_clauses());
        let own_clauses = restrictions.len();
        for &(original, condition) in implied {
            // SAFETY: the condition is of the original's columns, and may go wherever that may.
            let added = unsafe {
                let RestrictInfo { clause, orclause, left_relids, right_relids, .. } =
                    *version::restriction(root, condition.raw());
                node(RestrictInfo {
                    clause,
                    orclause,
                    left_relids,
                    right_relids,
                    security_level: 0,
                    parent_ec: null_mut(),
                    norm_selec: 1.0,
                    outer_selec: 1.0,
                    eval_cost: Default::default(),
                    ..*original.info()
                })
            };
            let is_own = restrictions[..own_clauses].contains(&original);
            if is_own { &mut restrictions } else { &mut joins }.push(Restriction(added));
        }
        let list = |restrictions: &[Restriction]| {
            list_of(restrictions.iter().map(|restriction| restriction.0))
        };
        let views =
            self.indexes().into_iter().map(|index| index.view(&restrictions[own_clauses..]).0);
        let views = list_of(views);
        // SAFETY: it is a plain table that is being planned.
        let paths = self.draft(estimator, || unsafe {
            ((*rel).baserestrictinfo, (*rel).joininfo) = (list(&restrictions), list(&joins));
            (*rel).indexlist = views;
            if !version::add_tid_paths(root, rel) {
                (*rel).pathlist = null_mut();
                pg_sys::create_index_paths(root, rel);
            }
        });
        paths.into_iter().filter_map(|path| self.sealed(path, seal(path)?)).collect()
    }

    /// The paths that `make` adds, which the table is then without.
    fn draft(self, estimator: Estimator, make: impl FnOnce()) -> Vec<Path> {
        let (saved, none) = (*self.rel(), null_mut());
        // SAFETY: the table is live, and has its own lists again before anybody else sees it.
        unsafe {
            *self.rel =
                RelOptInfo { pathlist: none, partial_pathlist: none, ppilist: none, ..saved };
            with_estimator(self, estimator, make);
            let made = std::mem::replace(&mut *self.rel, saved);
            let paths: Vec<_> =
                items(made.pathlist).chain(items(made.partial_pathlist)).map(Path).collect();
            paths.iter().for_each(|&path| self.rejoin(path));
            paths
        }
    }

    /// Gives a path of a draft the table's own account of the join clauses that it tests.
    fn rejoin(self, path: Path) {
        // SAFETY: both are live.
        unsafe {
            if let Some(outer) = path.info().param_info.as_ref().map(|join| join.ppi_req_outer) {
                let join = pg_sys::get_baserel_parampathinfo(self.root, self.rel, outer);
                ((*path.0).param_info, (*path.0).rows) = (join, (*join).ppi_rows);
            }
        }
        path.parts().into_iter().for_each(|part| self.rejoin(part));
    }
}
