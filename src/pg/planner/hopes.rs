//! The paths that walk a table in the hope of meeting enough matches early.
//!
//! Where the index has shown how many matches there are and where they lie, such a path is charged
//! for the wait. Where the operand is not known, or its sample is rough, the walk
//! gets our own node above it, which hands over to the index if the hope fails.

use super::evidence::Inquiry;
use super::rows::{self, Wait};
use super::searched::Searched;
use crate::pg::server::node::{Patience, Plan};
use crate::pg::server::{Parameter, Path, Table};

/// The share of a lookup's cost that may be lost on trying a walk for a known word.
const STAKE: f64 = 0.5;

/// A share of a cost that the planner still tells from the whole.
const NEARLY: f64 = 0.9;

pub fn temper(searched: &Searched, inquiry: &Inquiry, paths: Vec<Path>) -> Vec<Path> {
    let table = searched.table;
    let is_search = |path: &Path| path.asks_us() && path.stands_alone();
    let searches = paths.iter().copied().filter(|path| is_search(path) && !path.is_partial());
    let Some(search) = searches.min_by(|a, b| a.cost().total_cmp(&b.cost())) else { return paths };
    let (wait, mut tempered) = (rows::wait(searched, inquiry), Vec::new());
    // With a switch on, the index's plan would sort the whole table, so it is only handed over to.
    let walks_first = may_gamble(searched, inquiry) && paths.iter().any(|path| path.is_ordered());
    for path in paths.into_iter().filter(|path| !(walks_first && is_search(path))) {
        if path.asks_us() || !path.stands_alone() {
            tempered.push(path);
            continue;
        }
        let is_dearer = path.cost() > search.cost() && !path.is_partial();
        let goes_first = is_dearer && is_worth_a_try(table, path, search, wait);
        path.delay(wait.by_chance.max(gap_ahead(table, path, wait)));
        // An ordered append takes each partition's best path in that order.
        if is_dearer && table.is_partition() && !walks_first {
            tempered.extend(table.sorted_like(search, path));
        }
        let is_guarded = goes_first || is_dearer && wait.is_unknown;
        let walk = is_guarded.then(|| guarded(table, path, search)).flatten();
        if let Some(walk) = walk.filter(|_| goes_first) {
            walk.cap((table.wanted_rows() / table.rows()).min(1.0), NEARLY * search.cost());
        }
        tempered.push(walk.unwrap_or(path));
    }
    // A generic plan is taken if it looks as cheap as the custom ones, which know their words.
    let is_generic = searched.clauses.iter().any(|clause| {
        clause.restriction.clause().any(&mut |node| node.parameter() == Some(Parameter::External))
    });
    if wait.is_unknown && is_generic && !table.is_joined() {
        let least = NEARLY * NEARLY * search.cost();
        tempered.iter().for_each(|path| path.surcharge(least));
    }
    tempered
}

/// The share of its length that a walk is known to go before its first matches.
fn gap_ahead(table: Table, walk: Path, wait: Wait) -> f64 {
    let is_telling = wait.gaps.iter().any(|&gap| gap > wait.by_chance);
    let course = if is_telling { table.course(walk) } else { 0.0 };
    course * course * wait.gaps[usize::from(course < 0.0)]
}

/// Whether a walk is better tried first, whatever the estimates say. The search would sort all
/// matches of a common word, and the walk loses little on a rare one.
fn is_worth_a_try(table: Table, walk: Path, search: Path, wait: Wait) -> bool {
    // A search that another index narrows too has few rows to sort, whatever the word.
    if !table.is_limited_in_order_of(walk) || !search.clauses(false).is_empty() {
        return false;
    }
    let loss = patience(table).after(0) as f64 / table.tuples() * walk.cost();
    let is_cheap = loss < STAKE * search.startup_cost();
    wait.is_unknown || wait.is_rough && is_cheap && gap_ahead(table, walk, wait) == 0.0
}

/// Whether a switch is the only way to our indexes, and a walk could hand over to it.
pub fn may_gamble(searched: &Searched, inquiry: &Inquiry) -> bool {
    let Searched { table, clauses, .. } = searched;
    !clauses.is_empty()
        && clauses.iter().all(|clause| inquiry.has_gamble(clause))
        && (!table.may_stop_early() || is_steady(*table))
}

/// A walk that hands over tests rows twice, so nothing of that may be volatile.
fn is_steady(table: Table) -> bool {
    table.restrictions().iter().all(|filter| !table.is_volatile(filter.clause()))
}

fn patience(table: Table) -> Patience {
    Patience { tuples: table.tuples() as u32, wanted: table.wanted_rows() as u32 }
}

fn guarded(table: Table, walk: Path, search: Path) -> Option<Path> {
    is_steady(table).then(|| Plan::walk(table, walk, search, patience(table)))?
}
