//! Row estimates for searches, from the index.
//!
//! The stock estimator runs its own matcher over the column's whole histogram, which can take as
//! long as the search. And since the histogram has a hundred values, for a rare pattern it learns
//! nothing. So a table is first sized without that, and then again with what the index says. A
//! search of which it says nothing gets the stock estimate then.

use super::evidence::Inquiry;
use super::reach::Target;
use super::searched::{Search, Searched, Tree};
use crate::pg::server::{Connective, Table};
use crate::pg::spellings::{Place, Test};

/// Matches come in clusters. The first is expected only where this many would be by chance.
const CLUSTER: f64 = 50.0;

impl Search {
    /// The index that can tell how many rows match.
    fn witness(&self) -> Option<Target> {
        // The statistics know a column's common values better.
        let is_equality = matches!(self.spelling.test, Test::Literal(Place::Whole))
            && self.spelling.value.column().is_some();
        let is_whole = |target: &Target| {
            target.is_gin()
                && !target.index.is_partial()
                && target.collation() == self.implied.collation
        };
        let may_tell = !is_equality && !self.context.table.has_hidden_rows();
        self.reach.targets.iter().copied().find(is_whole).filter(|_| may_tell)
    }
}

impl Searched {
    fn witnessed(&self) -> impl Iterator<Item = (&Search, Target)> {
        let searches = self.clauses.iter().flat_map(|clause| clause.tree.searches());
        searches.filter_map(|search| Some((&**search, search.witness()?)))
    }
}

/// Whether [`correct`] will estimate the table again for the sake of a column.
pub fn estimates_column(table: Table, attribute: i16) -> bool {
    Searched::of(table)
        .witnessed()
        .any(|(search, _)| search.spelling.value.column() == Some(attribute))
}

/// Replaces the estimates that the index knows better.
pub fn correct(searched: &Searched, inquiry: &Inquiry) {
    if searched.witnessed().next().is_none() {
        return;
    }
    for part in
        searched.table.restrictions().into_iter().flat_map(|restriction| restriction.parts())
    {
        let search = searched.search(part.clause());
        part.set_share(search.and_then(|search| inquiry.ask(&search, search.witness()?).matches));
    }
    searched.table.resize();
}

/// The share of a scan that is expected to pass before it comes upon a match, beyond what chance
/// says. A plan that hopes to stop early has no bound on its worst case, and the index's plan has.
pub fn wait(searched: &Searched, inquiry: &Inquiry) -> f64 {
    fn longest(tree: &Tree, inquiry: &Inquiry) -> f64 {
        match tree {
            Tree::Search(search) => {
                match search.witness().map(|target| inquiry.ask(search, target)) {
                    Some(evidence) if evidence.is_known => {
                        let rows = |share| share * search.context.table.tuples();
                        evidence.matches.map_or(0.0, |share| CLUSTER / rows(share).max(CLUSTER))
                    }
                    // A generic plan will also be run for a word that is in no row.
                    Some(_) => 1.0,
                    None => 0.0,
                }
            }
            Tree::Arms(connective, arms) => {
                let pick = if *connective == Connective::And { f64::max } else { f64::min };
                arms.iter().map(|arm| longest(arm, inquiry)).reduce(pick).unwrap_or(0.0)
            }
            Tree::Other(_) | Tree::Unserved => 1.0,
        }
    }
    let clauses = searched.clauses.iter().filter(|_| searched.table.may_stop_early());
    clauses.map(|clause| longest(&clause.tree, inquiry)).fold(0.0, f64::max)
}
