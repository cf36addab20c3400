//! What scans with patterns cost, in the planner's units.

use pgrx::PgRelation;
use pgrx::pg_sys::{
    self, Cost, IndexClause, IndexOptInfo, IndexPath, PlannerInfo, RelOptInfo, RestrictInfo,
};
use pgrx::prelude::*;

use super::our_columns;
use crate::graph::{Lookup, Reader};

use crate::pg::gin::{self, Column};
use crate::pg::nodes::{Expr, PatternClause, items, list_of};
use crate::pg::sys::CostEstimator;
use crate::pg::{datum, searches, table};
use crate::search::{Lease, Search};

/// Nanoseconds that `cpu_tuple_cost` stands for.
const TUPLE: f64 = 20.0;

/// The share of rows that a pattern is expected to pass when it is not known yet, and how many
/// patterns an unknown list is expected to have.
const UNKNOWN_SHARE: f64 = 0.005;
const UNKNOWN_LIST: f64 = 10.0;

/// Nanoseconds in GIN for such a pattern: to start, and for each row that it passes.
const UNKNOWN_START: f64 = 10_000.0;
const UNKNOWN_ROW: f64 = 100.0;

/// Nanoseconds for GiST to test an entry, and for each term that it has to look for.
const GIST_ENTRY: f64 = 20.0;
const GIST_TERM: f64 = 10.0;

/// Nanoseconds for GiST to queue a row and fetch it on its own, which the stock costs leave out.
const GIST_ROW: f64 = 100.0;
/// The share of GiST's leaves that one term leads to.
const GIST_TERM_SHARE: f64 = 0.25;

/// How many times slower the DFA reads than a prefilter skips. A list has no prefilter.
const LIST_SLOWDOWN: f64 = 3.0;

fn units(nanoseconds: f64) -> Cost {
    // SAFETY: a plain read of a setting.
    nanoseconds / TUPLE * unsafe { pg_sys::cpu_tuple_cost }
}

/// Runs `plan` while the table's pattern tests have their real price.
///
/// The prices are put back afterwards, because they also decide the order of a node's filters.
/// `col ~ '^\d+$' AND col::int > 5` must go on testing the pattern first.
///
/// # Safety
/// `rel` is being planned, and `columns` are our columns of its indexes.
pub unsafe fn with_matching_priced(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    columns: &[(*mut IndexOptInfo, usize)],
    plan: impl FnOnce(),
) {
    // SAFETY: the planner's structures are live. It has costed these restrictions already.
    unsafe {
        let restrictions = items::<RestrictInfo>((*rel).baserestrictinfo);
        let stock: Vec<_> =
            restrictions.clone().map(|restriction| (*restriction).eval_cost).collect();
        let price = |clause: &PatternClause| {
            let reads = |&&(index, column): &&(*mut IndexOptInfo, usize)| {
                clause.value.any(&mut |node| {
                    pg_sys::match_index_to_operand(node.raw(), column as i32, index)
                })
            };
            let Some(&(index, column)) = columns.iter().find(reads) else { return 0.0 };
            let cost = table::match_cost(&table::open((*index).indexoid), column, (*rel).tuples);
            units(if clause.is_list { cost * LIST_SLOWDOWN } else { cost })
        };
        for restriction in restrictions.clone() {
            let clause = Expr::new((*restriction).clause);
            let ours: Cost = clause.pattern_clauses().iter().map(price).sum();
            // The stock price of a list grows with its length, and ours does not.
            let is_list =
                ours > 0.0 && clause.pattern_clause().is_some_and(|clause| clause.is_list);
            (*restriction).eval_cost.per_tuple =
                ours + if is_list { 0.0 } else { (*restriction).eval_cost.per_tuple };
        }
        pg_sys::cost_qual_eval(&raw mut (*rel).baserestrictcost, (*rel).baserestrictinfo, root);
        plan();
        restrictions.zip(stock).for_each(|(restriction, cost)| (*restriction).eval_cost = cost);
    }
}

/// Gives an index our estimator.
///
/// # Safety
/// `index` is live and has one of our columns.
pub unsafe fn adopt(index: *mut IndexOptInfo) {
    // SAFETY: PostgreSQL 15 declares the field without its parameters; the call is the same.
    unsafe { (&raw mut (*index).amcostestimate).cast::<CostEstimator>().write(estimate) };
}

/// The share of an index's rows that a condition passes, and the nanoseconds that finding them takes.
#[derive(Clone, Copy)]
struct Estimate {
    share: f64,
    time: f64,
}

#[pg_guard]
#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn estimate(
    root: *mut PlannerInfo,
    path: *mut IndexPath,
    loops: f64,
    startup: *mut Cost,
    total: *mut Cost,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the planner's structures are live, the index is locked, and the rest are the
    // places for the results. The access method's estimator gets what it always gets.
    unsafe {
        let info = (*path).indexinfo;
        let index = table::open((*info).indexoid);
        let columns = our_columns(info);
        let is_ours = |&clause: &*mut IndexClause| columns.contains(&((*clause).indexcol as usize));
        let (ours, others): (Vec<_>, Vec<_>) = items((*path).indexclauses).partition(is_ours);

        (*startup, *total, *selectivity, *correlation, *pages) = (0.0, 0.0, 1.0, 0.0, 1.0);
        if ours.is_empty() || !others.is_empty() {
            let mut rest = IndexPath { indexclauses: list_of(others.iter().copied()), ..*path };
            let stock =
                (*index.rd_indam).amcostestimate.expect("every access method has an estimator");
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                stock(root, &mut rest, loops, startup, total, selectivity, correlation, pages)
            });
        } else {
            *selectivity = (*info).tuples.max(1.0) / (*(*info).rel).tuples.max(1.0);
        }

        let reader = gin::reader(others.is_empty());
        let mut estimates: Vec<_> = ours
            .into_iter()
            .map(|clause| (estimate_clause(root, &*info, &index, clause, reader), clause))
            .collect();
        estimates.sort_by(|a, b| a.0.time.total_cmp(&b.0.time));
        let mut kept = others;
        for (Estimate { share, time }, clause) in estimates {
            // A pattern that is dearer to look up than to test on the rows left becomes a filter.
            let rows = *selectivity * (*(*info).rel).tuples;
            let recheck = || {
                table::describe(&index, (*clause).indexcol as usize, (*info).tuples)
                    .recheck_cost(rows)
            };
            if kept.is_empty() || time < recheck() {
                *total += units(time);
                *selectivity = (*selectivity * share).clamp(0.0, 1.0);
                kept.push(clause);
            }
        }
        (*path).indexclauses =
            list_of(items((*path).indexclauses).filter(|clause| kept.contains(clause)));
    }
}

/// # Safety
/// `clause` is a live condition on one of our columns of this index.
unsafe fn estimate_clause(
    root: *mut PlannerInfo,
    info: &IndexOptInfo,
    index: &PgRelation,
    clause: *mut IndexClause,
    reader: Reader,
) -> Estimate {
    let rows = info.tuples.max(1.0);
    let unknown = match info.relam {
        pg_sys::GIN_AM_OID => Estimate {
            share: UNKNOWN_SHARE,
            time: UNKNOWN_START + rows * UNKNOWN_SHARE * UNKNOWN_ROW,
        },
        _ => Estimate { share: UNKNOWN_SHARE, time: gist_time(rows, 1) },
    };
    // SAFETY: the planner's structures are live, and a constant pattern is `text` or an array of it.
    unsafe {
        let condition = items::<RestrictInfo>((*clause).indexquals).next();
        let Some(call) =
            condition.and_then(|condition| Expr::new((*condition).clause).pattern_clause())
        else {
            return unknown;
        };
        let pattern = Expr::new(pg_sys::estimate_expression_value(root, call.pattern.raw()));
        let Some(searches) = searches(PatternClause { pattern, ..call }) else {
            let count = if call.is_list { UNKNOWN_LIST } else { 1.0 };
            return Estimate { share: unknown.share * count, time: unknown.time * count };
        };
        if info.relam == pg_sys::GIN_AM_OID {
            return gin_estimate(
                &Column::new(index, (*clause).indexcol as usize),
                &searches,
                reader,
            );
        }

        let (table, join) = ((*info.rel).relid as i32, pg_sys::JoinType::JOIN_INNER);
        let matching = pg_sys::clause_selectivity(
            root,
            (*clause).rinfo.cast(),
            table,
            join,
            std::ptr::null_mut(),
        );
        sum(&searches, |search| match search.packed(Lookup::Keys) {
            packed if packed.is_everything() => {
                Estimate { share: 1.0, time: rows * (GIST_ENTRY + GIST_ROW) }
            }
            packed => Estimate {
                share: matching / searches.len() as f64,
                time: gist_time(rows, packed.first_terms())
                    + rows * matching / searches.len() as f64 * GIST_ROW,
            },
        })
    }
}

/// The share of rows that a GIN index expects for a clause, if its patterns are constants. A
/// pattern that is anchored at both ends has none: the stock estimator may know it as an equality.
pub fn share_of_inexact(info: &IndexOptInfo, column: usize, call: PatternClause) -> Option<f64> {
    let searches = searches(call)?;
    let is_inexact =
        |search: &Lease| search.pattern().is_some_and(|pattern| !pattern.spans_the_value());
    let index = table::open(info.indexoid);
    searches
        .iter()
        .all(is_inexact)
        .then(|| gin_estimate(&Column::new(&index, column), &searches, gin::reader(true)).share)
}

/// Whether a clause's patterns are constants that the stock engine will not reject.
pub fn is_known_valid(call: PatternClause) -> bool {
    searches(call).is_some_and(|all| all.iter().all(|search| search.pattern().is_some()))
}

/// The searches of a clause whose pattern, or list, is a constant.
fn searches(call: PatternClause) -> Option<Vec<Lease>> {
    let constant = call.pattern.constant()?;
    // SAFETY: the operators take `text`, or with ANY an array of it.
    let patterns = unsafe {
        if call.is_list {
            datum::text_elements(constant)
        } else {
            vec![Some(datum::bytes(constant))]
        }
    };
    Some(
        patterns
            .iter()
            .flatten()
            .map(|pattern| searches::for_operator(pattern, call.builtin.operator, call.collation))
            .collect(),
    )
}

fn sum(searches: &[Lease], estimate: impl Fn(&Search) -> Estimate) -> Estimate {
    searches.iter().map(|search| estimate(search)).fold(
        Estimate { share: 0.0, time: 0.0 },
        |sum, one| Estimate { share: (sum.share + one.share).min(1.0), time: sum.time + one.time },
    )
}

fn gin_estimate(column: &Column, searches: &[Lease], reader: Reader) -> Estimate {
    sum(searches, |search| {
        let choice = column.choose(search, reader);
        let share = if choice.packed.is_everything() {
            1.0
        } else {
            choice.candidates.max(1.0) / choice.table.rows.max(1.0)
        };
        Estimate { share, time: choice.cost }
    })
}

fn gist_time(rows: f64, terms: usize) -> f64 {
    let terms = terms.max(1) as f64;
    rows * (terms * GIST_TERM_SHARE).min(1.0) * (GIST_ENTRY + terms * GIST_TERM)
}
