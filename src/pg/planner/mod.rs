//! Plans searches on the tables that have one of our indexes.
//!
//! The stock planner takes a pattern test to be as cheap as an integer comparison and all GIN keys
//! to be equally common, and knows only four operators of ours. So a table that is searched gets
//! its `rows` estimated from the index, and its paths made again with the tests at their `cost`.
//! More paths come of the conditions that other spellings imply, and of the `nearest` rows' order.

mod asked;
pub mod cost;
mod harmless;
mod implied;
mod nearest;
mod reach;
mod rows;

use super::server::{self, Expr, IndexInfo, Restriction, Table};
use super::spellings::{Place, Spelling, Test};
use implied::Implied;
use reach::Target;
pub use rows::estimates_column;

/// Pages that a lookup by another index may read at random, for us to leave the table alone.
const LOOKUP_PAGES: f64 = 4.0;

/// A table with the columns of its indexes that are ours.
struct Searched {
    table: Table,
    targets: Vec<Target>,
}

impl Searched {
    fn new(table: Table) -> Option<Self> {
        let targets = |index: IndexInfo| {
            index.our_columns().into_iter().map(move |column| Target { index, column })
        };
        let targets: Vec<_> = table.indexes().into_iter().flat_map(targets).collect();
        (!targets.is_empty()).then_some(Self { table, targets })
    }

    /// The calls in a clause that read one of our columns, each with that column.
    fn calls(&self, clause: Expr) -> Vec<(Spelling, Target)> {
        let mut calls = Vec::new();
        clause.any(&mut |node| {
            let reads = |spelling: Spelling, target: &Target| {
                let is_held = &mut |node| target.holds(node);
                spelling.value.any(is_held)
                    || spelling.commuted().is_some_and(|own| own.value.any(is_held))
            };
            let call =
                Spelling::of_call(node).filter(|call| !matches!(call.test, Test::Literal(_)));
            calls.extend(
                call.and_then(|call| {
                    Some((call, *self.targets.iter().find(|own| reads(call, own))?))
                }),
            );
            false
        });
        calls
    }

    /// The table's join clauses, with the equalities that no other index serves.
    fn joins(&self) -> Vec<Restriction> {
        let is_ours =
            |value| self.reach(value).is_some() && !self.has_other_index_for(value, Place::Whole);
        [self.table.join_clauses(), self.table.join_equalities(&is_ours)].concat()
    }
}

pub fn plan(table: Table) {
    let Some(searched) = Searched::new(table) else { return };
    // As by a primary key. Planning it again would take longer than running it.
    if table.has_lookup_within(LOOKUP_PAGES * server::settings().random_page_cost.max(1.0)) {
        return rows::correct(&searched, false);
    }
    rows::correct(&searched, rows::sifts(table));
    let (restrictions, joins) = (table.restrictions(), searched.joins());
    let wait = rows::wait(&searched);
    let priced = || {
        let mut draft = table.draft();
        restrictions
            .iter()
            .for_each(|&restriction| cost::price(&searched, restriction, &mut draft));
        draft
    };

    let clauses = || restrictions.iter().chain(&joins).copied();
    let has_call = clauses().any(|own| !searched.calls(own.clause()).is_empty());
    let has_implied = clauses().any(|own| searched.has_implied(own));
    if has_call || has_implied {
        table.drop_paths();
        priced().offer(&table.indexes(), &table.join_clauses(), wait);
    }
    if has_implied {
        let (mut draft, mut indexes) = (priced(), searched.indexes_for_implied());
        for restriction in clauses() {
            draft.imply(restriction, &mut |clause| match searched.implied(clause, restriction) {
                Implied::Nothing | Implied::Itself(_) => None,
                Implied::Hidden => Some(Expr::truth()),
                Implied::Condition(condition, reach) => {
                    reach.add_views(&mut indexes);
                    Some(condition)
                }
            });
        }
        draft.offer(&indexes, &joins, 0.0);
    }
    nearest::offer(&searched);
}
