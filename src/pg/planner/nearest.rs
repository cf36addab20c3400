//! `ORDER BY col <-> q LIMIT k`, and the other orders by similarity.

use super::Searched;
use super::cost::{self, units};
use super::harmless::is_harmless;
use crate::pg::server::catalog::Catalog;
use crate::pg::server::{self, Ordering};
use crate::pg::spellings::{Output, Spelling, Test};
use crate::pg::{gin, table};
use crate::similarity::Measure;

/// The share of the rows that are expected to be scored before the first is given.
const SCORED_FIRST: f64 = 0.005;

/// Offers a path that gives the rows in the query's order, if that is one of similarity.
pub(super) fn offer(searched: &Searched) -> Option<()> {
    let table = searched.table;
    (table.may_stop_early() && server::settings().enable_indexscan).then_some(())?;
    let key = table.sort_key()?;
    let written = Spelling::of_call(key.expression)?;
    let spelling = [Some(written), written.commuted()]
        .into_iter()
        .flatten()
        .find(|own| own.operand.is_invariant())?;
    let Test::Similar(similar) = spelling.test else { return None };
    let is_distance = matches!(similar.output, Output::Distance);
    let reach = searched.reach(spelling.value).filter(|reach| reach.fallback.is_none())?;
    let target = reach.for_similarity()?;

    let index = target.index.open();
    let is_served = key.is_descending != is_distance
        && !similar.is_reversed
        && table.is_read_plainly()
        // Rows are scored before they are filtered, and the query is evaluated before that.
        && !table.has_hidden_rows()
        && (is_harmless(table, spelling.operand) || table.restrictions().is_empty())
        && gin::extent(&index).is_some()
        && Catalog::get()?.implied.is_some();
    is_served.then_some(())?;

    let rows = target.index.tuples();
    let scoring = cost::SCORING_SLOWDOWN * table::match_cost(&index, target.column, rows);
    let each = table::describe(&index, target.column, rows).recheck_cost(1.0) + scoring;
    let startup = cost::counting_time(None, rows) + rows * SCORED_FIRST * each;
    let ordering = Ordering {
        index: target.index.oid(),
        column: target.column,
        is_whole: similar.measure == Measure::Whole,
        is_distance,
        nulls_first: key.nulls_first,
    };
    table.add_nearest_path(
        &key,
        spelling.operand,
        ordering,
        [startup, startup + rows * each].map(units),
    );
    Some(())
}
