//! Row estimates for rare patterns, from the index.
//!
//! The stock estimator runs its own matcher over the column's whole histogram, which can take as
//! long as the search. And since the histogram has a hundred values, for a rare pattern it learns
//! nothing. So where a GIN index shows that every pattern on a column is rare, the estimator is
//! given no statistics, and its guess is then replaced by the index's.

use pgrx::pg_sys::{self, IndexOptInfo, PlannerInfo, RelOptInfo, RestrictInfo};

use super::{cost, our_columns, spellings};
use crate::pg::nodes::{Expr, items};

/// The share of rows below which the index knows better, and the stock estimator's lower limit.
const RARE: f64 = 0.01;
const LEAST: f64 = 0.0001;

/// The restrictions on one column of a table with their selectivities, if all are rare patterns.
///
/// # Safety
/// `rel` is being planned.
pub unsafe fn of_rare_patterns(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    attribute: i32,
) -> Option<Vec<(*mut RestrictInfo, f64)>> {
    // SAFETY: the planner's structures are live.
    unsafe {
        // The size of a partition is summed up before we could correct it. And the index counts
        // rows that a policy may hide.
        if (*rel).reloptkind != pg_sys::RelOptKind::RELOPT_BASEREL
            || (*root).qual_security_level > 0
        {
            return None;
        }
        let (index, column) = items::<IndexOptInfo>((*rel).indexlist)
            .filter(|&index| (*index).relam == pg_sys::GIN_AM_OID && (*index).indpred.is_null())
            .find_map(|index| {
                Some((
                    index,
                    our_columns(index)
                        .into_iter()
                        .find(|&column| *(*index).indexkeys.add(column) == attribute)?,
                ))
            })?;

        let is_column = |node: Expr| {
            node.cast::<pg_sys::Var>().is_some_and(|var| i32::from(var.varattno) == attribute)
        };
        let estimate = |restriction: *mut RestrictInfo| {
            let call = Expr::new((*restriction).clause).pattern_clause()?;
            let is_plain = !call.builtin.negated
                && is_column(spellings::without_case(call.value.bare(), call.collation))
                && call.collation == *(*index).indexcollations.add(column);
            let share = is_plain.then(|| cost::share_of_inexact(&*index, column, call))??;
            (share < RARE).then_some((restriction, share.max(LEAST)))
        };
        let restrictions = items::<RestrictInfo>((*rel).baserestrictinfo);
        let estimates: Vec<_> = restrictions
            .filter(|&restriction| {
                Expr::new((*restriction).clause).any(&mut |node| is_column(node))
            })
            .map(estimate)
            .collect::<Option<_>>()?;
        (!estimates.is_empty()).then_some(estimates)
    }
}

/// Replaces the guesses that were made without statistics.
///
/// # Safety
/// `rel` is being planned, and `columns` are our columns of its indexes.
pub unsafe fn correct(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    columns: &[(*mut IndexOptInfo, usize)],
) {
    // SAFETY: the planner's structures are live, and the table's size may be estimated again.
    unsafe {
        for &(index, column) in columns {
            if let Some(estimates) = of_rare_patterns(root, rel, *(*index).indexkeys.add(column)) {
                estimates
                    .into_iter()
                    .for_each(|(restriction, share)| (*restriction).norm_selec = share);
                pg_sys::set_baserel_size_estimates(root, rel);
                // Those of parameterized paths were made from the old guess too.
                (*rel).ppilist = std::ptr::null_mut();
            }
        }
    }
}
