//! The paths that walk a table in the hope of meeting enough matches early.
//!
//! Where the index has shown how many matches there are and where they lie, such a path is charged
//! for the wait. Where the operand is not known, the walk gets our own node above it, which hands
//! over to the index if the hope fails.

use super::evidence::Inquiry;
use super::rows::{self, Wait};
use super::searched::Searched;
use crate::pg::server::node::Plan;
use crate::pg::server::{Parameter, Path, Table};

/// How many rows of a walk take as long as one that is found through the index.
const FOUND_ROW: f64 = 3.0;

/// A share of a cost that the planner still tells from the whole.
const NEARLY: f64 = 0.9;

pub fn temper(searched: &Searched, inquiry: &Inquiry, paths: Vec<Path>) -> Vec<Path> {
    let table = searched.table;
    let searches = paths
        .iter()
        .copied()
        .filter(|path| path.asks_us() && path.stands_alone() && !path.is_partial());
    let Some(search) = searches.min_by(|a, b| a.cost().total_cmp(&b.cost())) else { return paths };
    let (wait, mut tempered) = (rows::wait(searched, inquiry), Vec::new());
    // With a switch on, the index's plan would sort the whole table, so it is only handed over to.
    let walks_first = may_gamble(searched, inquiry) && paths.iter().any(|path| path.is_ordered());
    for path in
        paths.into_iter().filter(|path| !(walks_first && path.asks_us() && path.stands_alone()))
    {
        if path.asks_us() || !path.stands_alone() {
            tempered.push(path);
            continue;
        }
        let is_dearer = path.cost() > search.cost() && !path.is_partial();
        path.delay(delay(table, path, wait));
        // An ordered append takes each partition's best path in that order.
        tempered.extend(
            (is_dearer && table.is_partition() && !walks_first)
                .then(|| table.sorted_like(search, path))
                .flatten(),
        );
        let walk = (is_dearer && wait.is_unknown).then(|| guarded(table, path, search)).flatten();
        // The index's plan would sort all matches of a common word, and this one loses little on a
        // rare one. So it takes the place of that plan.
        let share = (table.wanted_rows() / table.rows()).min(1.0);
        if let Some(walk) = walk.filter(|walk| walk.is_ordered() && !table.is_joined()) {
            walk.cap(share, NEARLY * search.cost());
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

fn delay(table: Table, path: Path, wait: Wait) -> f64 {
    let is_telling = wait.gaps.iter().any(|&gap| gap > wait.by_chance);
    let course = if is_telling { table.course(path) } else { 0.0 };
    wait.by_chance.max(course * course * wait.gaps[usize::from(course < 0.0)])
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

fn guarded(table: Table, walk: Path, search: Path) -> Option<Path> {
    // With a match in every so many rows, both ways take the same time.
    let patience = (FOUND_ROW * table.tuples() / table.wanted_rows()).sqrt();
    is_steady(table).then(|| Plan::walk(table, walk, search, patience as usize))?
}
