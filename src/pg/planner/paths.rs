//! The paths of a searched table.

use super::evidence::Inquiry;
use super::reach::Target;
use super::searched::{Clause, Searched};
use super::{cost, hopes, nearest, rows};
use crate::pg::server::{self, IndexPath, Path, Restriction, Seal, Table};
use crate::pg::spellings::Spelling;
use crate::pg::table::COMPILING;

/// Pages that a lookup by another index may read at random, for us to leave the table alone.
const LOOKUP_PAGES: f64 = 4.0;

/// Searches of a clause that are worth planning whatever other paths cost.
const FEW_SEARCHES: usize = 16;

pub fn plan(table: Table) {
    if Target::all_of(table).is_empty() {
        return;
    }
    let searched = Searched::of(table);
    table.drop_note();
    // As by a primary key. Planning it again would take longer than running it.
    let lookup = LOOKUP_PAGES * server::settings::get().random_page_cost.max(1.0);
    let cheapest = table.cheapest_path();
    let is_lookup = cheapest.is_some_and(|path| path.cost() <= lookup && is_by_other_index(path));
    // A path that a setting forbids says nothing of how long the statement may take.
    let cost = cheapest.map_or(0.0, Path::cost).min(table.tuples() * lookup);
    let inquiry = Inquiry::new(table, cost / cost::units(1.0), !is_lookup);
    rows::correct(&searched, &inquiry);
    if !is_lookup {
        replace_paths(&searched, &inquiry);
        nearest::offer(&searched);
    }
}

fn is_by_other_index(path: Path) -> bool {
    !path.asks_us() && !path.clauses(false).is_empty()
}

fn replace_paths(searched: &Searched, inquiry: &Inquiry) {
    let table = searched.table;
    let priced =
        |restriction: Restriction| (restriction, cost::of_calls(searched, restriction.clause()));
    let prices: Vec<_> =
        table.restrictions().into_iter().map(priced).filter(|&(_, price)| price > 0.0).collect();
    if searched.joins().is_empty() && searched.clauses.is_empty() && prices.is_empty() {
        return;
    }
    let price = |restriction: Restriction, stock| {
        let is_list = || {
            Spelling::of_call(restriction.clause()).is_some_and(|call| call.quantifier.is_some())
        };
        match prices.iter().find(|(priced, _)| *priced == restriction) {
            // The stock price of a list grows with its length, and ours does not.
            Some(&(_, ours)) if is_list() => ours,
            Some(&(_, ours)) => ours + stock,
            None => stock,
        }
    };
    let estimator = |path: &IndexPath| cost::of_path(searched, inquiry, path);
    let paths = table.with_prices(price, || {
        let written = table.written_paths(&estimator);
        let others = written.iter().copied().filter(|path| path.stands_alone() && !path.asks_us());
        let other =
            others.filter(|path| !path.is_partial()).min_by(|a, b| a.cost().total_cmp(&b.cost()));
        [written.clone(), implied_paths(searched, inquiry, other, &estimator)].concat()
    });

    let paths =
        if table.may_stop_early() { hopes::temper(searched, inquiry, paths) } else { paths };
    table.drop_paths();
    paths.into_iter().for_each(|path| table.offer(path));
}

/// The paths for the spellings that the server cannot hand to an index. `other` is the cheapest
/// path without our indexes.
fn implied_paths(
    searched: &Searched,
    inquiry: &Inquiry,
    other: Option<Path>,
    estimator: &dyn Fn(&IndexPath) -> server::Costs,
) -> Vec<Path> {
    let table = searched.table;
    let is_affordable = |clause: &&Clause| {
        let count = clause.tree.searches().len();
        count <= FEW_SEARCHES
            || other.is_none_or(|other| {
                other.is_disabled() || cost::units(count as f64 * COMPILING) < other.cost()
            })
    };
    // A search that is sure to narrow comes before one that may have to read the whole table.
    let seals = |clause: &Clause| {
        clause.tree.searches().into_iter().map(|search| search.implied.seal).min()
    };
    let (has_plain, may_gamble) = (
        searched.clauses.iter().any(|clause| seals(clause) == Some(Seal::Plain)),
        hopes::may_gamble(searched, inquiry),
    );
    let is_wanted = |clause: &&Clause| {
        (may_gamble || !inquiry.has_gamble(clause))
            && (!has_plain || seals(clause) == Some(Seal::Plain))
    };
    let clauses: Vec<_> = searched
        .clauses
        .iter()
        .filter(is_wanted)
        .chain(searched.joins())
        .filter(is_affordable)
        .collect();
    if clauses.iter().flat_map(|clause| clause.tree.searches()).all(|search| search.is_native) {
        return Vec::new();
    }
    let implied: Vec<_> = clauses.iter().flat_map(|clause| clause.conditions()).collect();
    table.implied_paths(&implied, estimator, |path| {
        let searches: Vec<_> =
            path.clauses(true).into_iter().filter_map(|clause| searched.search(clause)).collect();
        let seal = searches.iter().map(|search| search.implied.seal).min()?;
        // Looking for a first row can take as long as a sequential scan, and so can a switch.
        let is_bounded =
            seal == Seal::Plain && !searches.iter().any(|search| inquiry.is_gamble(search));
        (is_bounded || !other.is_some_and(is_by_other_index)).then_some(seal)
    })
}
