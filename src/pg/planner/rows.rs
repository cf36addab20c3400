//! Row estimates for searches, from the index.
//!
//! The stock estimator runs its own matcher over the column's whole histogram, which can take as
//! long as the search. And since the histogram has a hundred values, for a rare pattern it learns
//! nothing. So where a GIN index shows that a search is rare, its estimate is the index's.

use super::asked::Asked;
use super::cost;
use super::implied::Implied;
use super::{Searched, Target};
use crate::pg::condition::Condition;
use crate::pg::gin;
use crate::pg::server::{Connective, Expr, Method, Restriction, Table};
use crate::pg::spellings::{Place, Spelling, Test};

/// The share of rows below which the index knows better, and the stock estimator's lower limit.
const RARE: f64 = 0.01;
const LEAST: f64 = 0.0001;

/// Matches come in clusters. The first is expected only where this many would be by chance.
const CLUSTER: f64 = 50.0;

/// Whether the plan depends on the estimate enough to count candidates for it.
pub fn sifts(table: Table) -> bool {
    table.may_stop_early() || table.is_joined()
}

/// What the index makes of a clause.
#[derive(Clone, Copy)]
struct Share {
    share: f64,
    /// Whether it is the better estimate even if it is not rare.
    is_better: bool,
}

impl Searched {
    fn share(&self, clause: Expr, within: Restriction, sifts: bool) -> Option<Share> {
        if let Some((connective, arms)) = clause.arms() {
            let shares = arms.into_iter().map(|arm| self.share(arm, within, sifts));
            return match connective {
                Connective::And => shares.flatten().min_by(|a, b| a.share.total_cmp(&b.share)),
                Connective::Or => shares.reduce(|a, b| {
                    Some(Share {
                        share: a?.share + b?.share,
                        is_better: a?.is_better || b?.is_better,
                    })
                })?,
            };
        }
        let spelling = Spelling::of_clause(clause)?;
        // The statistics know a column's common values better, and pg_trgm's operators use them.
        let is_plain_equality = matches!(spelling.test, Test::Literal(Place::Whole))
            && [spelling.value, spelling.operand].iter().any(|own| own.column().is_some());
        if is_plain_equality
            || (matches!(spelling.test, Test::Similar(_)) && spelling.operator.is_some())
        {
            return None;
        }
        let (condition, reach) = match self.implied(clause, within) {
            Implied::Itself(reach) => (clause, reach),
            Implied::Condition(condition, reach) => (condition, reach),
            Implied::Nothing | Implied::Hidden => return None,
        };
        let is_guessed = spelling.operator.is_none();
        let asked = Asked::new(self.table, condition, false)?;
        let collation = condition.call()?.collation;
        let is_whole = |own: &Target| {
            own.index.method() == Method::Gin
                && !own.index.is_partial()
                && own.collation() == collation
        };
        let target =
            reach.targets.into_iter().find(is_whole).filter(|_| !self.table.has_hidden_rows());
        let (Asked::Known(conditions, count), Some(target)) = (&asked, target) else {
            return is_guessed.then_some(Share { share: cost::UNKNOWN_SHARE, is_better: true });
        };
        // A pattern that is anchored at both ends may be known to the statistics as an equality.
        let is_inexact = |condition: &Condition| match condition {
            Condition::Patterns(searches) => searches.iter().all(|search| {
                search
                    .pattern()
                    .is_some_and(|own| reach.is_viewed || is_guessed || !own.spans_the_value())
            }),
            _ => true,
        };
        conditions.iter().all(is_inexact).then_some(())?;
        let index = target.index.open();
        let (column, sifts) = (gin::column(&index, target.column), sifts && conditions.len() <= 4);
        let estimate = asked.estimate(target, &|search| {
            cost::by_frequencies(&column, search, gin::reader(true), sifts)
        });
        // The stock estimator tries each pattern of a long list on the whole histogram.
        Some(Share {
            share: estimate.share,
            is_better: *count > 1.0 || (is_guessed && estimate.share < 1.0),
        })
    }

    fn trusted_share(&self, restriction: Restriction) -> Option<f64> {
        let Share { share, is_better } = self.share(restriction.clause(), restriction, false)?;
        (is_better || share < RARE).then_some(share.max(LEAST))
    }
}

/// Whether every restriction on a column of the table will get its estimate from [`correct`].
pub fn estimates_column(table: Table, attribute: i16) -> bool {
    let Some(searched) = Searched::new(table) else { return false };
    let reads = |own: &Restriction| own.clause().any(&mut |node| node.column() == Some(attribute));
    let restrictions: Vec<_> = table.restrictions().into_iter().filter(reads).collect();
    !restrictions.is_empty()
        && restrictions.into_iter().all(|own| searched.trusted_share(own).is_some())
}

/// Replaces the estimates that the index knows better. With `sifts`, it counts candidates.
pub(super) fn correct(searched: &Searched, sifts: bool) {
    let mut is_changed = false;
    for restriction in searched.table.restrictions() {
        let trusted = searched.trusted_share(restriction);
        let sifted =
            sifts.then(|| searched.share(restriction.clause(), restriction, true)).flatten();
        let sifted = sifted.map(|own| own.share).filter(|&share| trusted.is_some() || share < RARE);
        if let Some(share) = sifted.or(trusted) {
            restriction.set_share(share);
            is_changed = true;
        }
    }
    if is_changed {
        searched.table.resize();
    }
}

/// The share of a scan that is expected to pass before it comes upon a match, beyond what chance
/// says. A plan that hopes to stop early has no bound on its worst case, and the index's plan has.
pub(super) fn wait(searched: &Searched) -> f64 {
    fn longest(searched: &Searched, clause: Expr, within: Restriction) -> f64 {
        if let Some((_, arms)) = clause.arms() {
            return arms.into_iter().map(|arm| longest(searched, arm, within)).fold(0.0, f64::max);
        }
        let condition = match searched.implied(clause, within) {
            Implied::Itself(_) => clause,
            Implied::Condition(condition, _) => condition,
            Implied::Nothing | Implied::Hidden => return 0.0,
        };
        match Asked::new(searched.table, condition, false) {
            Some(Asked::Known(..)) => {
                CLUSTER / (searched.table.share(within) * searched.table.tuples()).max(CLUSTER)
            }
            // A generic plan will also be run for a word that is in no row.
            _ => 1.0,
        }
    }
    let restrictions =
        searched.table.restrictions().into_iter().filter(|_| searched.table.may_stop_early());
    restrictions.map(|own| longest(searched, own.clause(), own)).fold(0.0, f64::max)
}
