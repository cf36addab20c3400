//! `ORDER BY col <-> q LIMIT k`, and the other orders by similarity.

use super::cost::units;
use super::reach::Reach;
use super::searched::Searched;
use crate::pg::harmless::is_harmless;
use crate::pg::server::catalog::Catalog;
use crate::pg::server::nearest::{Ordering, Plan};
use crate::pg::server::{self, Expr};
use crate::pg::spellings::{Output, Spelling, Test};
use crate::pg::{gin, table};
use crate::similarity::Measure;

/// The share of the rows that are expected to be scored before the first is given.
const SCORED_FIRST: f64 = 0.005;

/// Offers a path that gives the rows in the query's order, if that is one of similarity.
///
/// It tests and scores fewer rows than the sort that it replaces, and in another order. So nothing
/// of that may be volatile, and nothing may have to wait for a policy.
pub fn offer(searched: &Searched) -> Option<()> {
    let table = searched.table;
    let is_wanted =
        table.may_stop_early() && table.stands_alone() && server::settings::get().enable_indexscan;
    let key = is_wanted.then(|| table.sort_key())??;
    let written = Spelling::of_call(key.expression)?;
    let is_query =
        |query: Expr| !query.any(&mut |node| node.column().is_some() || node.is_aggregate());
    let spelling = [Some(written), written.commuted()]
        .into_iter()
        .flatten()
        .find(|call| is_query(call.operand))?;
    let Test::Similar(similar) = spelling.test else { return None };
    let is_distance = matches!(similar.output, Output::Distance);
    let reach = Reach::find(&searched.targets, spelling.value)
        .filter(|reach| reach.value_of(None).is_none())?;
    let (target, other) = (reach.for_similarity()?, table.cheapest_path()?);

    let index = target.index.open();
    let filters = table.restrictions().into_iter().map(|filter| filter.clause());
    let is_served = key.is_descending != is_distance
        && !similar.is_reversed
        && !table.has_hidden_rows()
        && !filters.chain([key.expression]).any(|expression| table.is_volatile(expression))
        && gin::extent(&index).is_some()
        && Catalog::get()?.implied.is_some();
    if !is_served {
        return None;
    }

    let rows = target.index.tuples();
    let scoring = table::SCORING_SLOWDOWN * table::match_cost(&index, target.column, rows);
    let each = table::describe(&index, target.column, rows).recheck_cost(1.0) + scoring;
    let startup = table::counting_time(None, rows) + rows * SCORED_FIRST * each;
    let may_fail = !is_harmless(spelling.operand, &|parameter| table.is_from_subquery(parameter));
    let ordering = Ordering {
        index: target.index.oid(),
        column: target.column,
        is_whole: similar.measure == Measure::Whole,
        is_distance,
        nulls_first: key.nulls_first,
        first_rows: may_fail.into(),
    };
    let costs = [startup, startup + rows * each].map(units);
    table.offer(Plan { ordering, key, query: spelling.operand, other, costs }.path(table));
    Some(())
}
