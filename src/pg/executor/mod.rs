//! Puts the DFA and the scorer in the place of the stock functions, when a plan starts.
//!
//! PostgreSQL rechecks with the operator's own function, so an operator class alone never reaches
//! the DFA. Only the state of the one run is changed. So `EXPLAIN`, foreign servers and the plan
//! cache see the stock clauses, a setting or a privilege takes effect on cached plans, and each
//! parallel worker does the same for itself.

mod latest;
mod list;
mod nearest;
mod pattern;
mod similar;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::searches::Syntax;
use super::server::catalog::{self, Catalog};
use super::server::{Expr, Parameter, PlanNode, StandIn};
use super::settings::{ACCELERATE, Accelerate};
use super::spellings::{Spelling, Test};
use crate::matcher::Verdict;
use crate::pattern::Operator;
pub use list::BATCH_BYTES;
pub use nearest::NearestRows;

/// How many values we and the stock engine have decided in this backend.
static DECIDED: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

pub fn decided() -> [u64; 2] {
    DECIDED.each_ref().map(|count| count.load(Relaxed))
}

#[inline]
fn count(is_ours: bool) {
    let counter = &DECIDED[usize::from(!is_ours)];
    counter.store(counter.load(Relaxed) + 1, Relaxed);
}

/// Counts a verdict, and gives its answer unless the stock engine has to.
#[inline]
pub fn counted(verdict: Verdict) -> Option<bool> {
    count(verdict != Verdict::Unknown);
    (verdict != Verdict::Unknown).then_some(verdict == Verdict::Match)
}

/// Nanoseconds that the stock engine takes for a pattern on a value of so many bytes. A pattern is
/// compiled once the stock engine has had as long as that takes, which at worst doubles the time.
fn stock_time(syntax: Syntax, bytes: usize) -> usize {
    match syntax {
        Syntax::Operator(Operator::Like) => 20 + bytes,
        Syntax::Operator(Operator::ILike) => 100 + 8 * bytes,
        _ => 500 + 10 * bytes,
    }
}

pub fn start(top: PlanNode) {
    let mode = ACCELERATE.get();
    if mode == Accelerate::All || top.opens_table(catalog::has_our_index) {
        let catalog =
            Catalog::get().filter(|catalog| mode != Accelerate::Off && catalog.may_recheck());
        Run { catalog, is_everywhere: mode == Accelerate::All, fixed: Vec::new() }.visit(top);
    }
}

struct Run {
    /// `None` if no function is to be replaced.
    catalog: Option<Catalog>,
    is_everywhere: bool,
    /// The parameters that are set once for the whole run.
    fixed: Vec<i32>,
}

impl Run {
    /// True if the node, or one below it, scans a table with one of our indexes.
    fn visit(&mut self, node: PlanNode) -> bool {
        self.fixed.extend(node.fixed_parameters());
        let is_above = node.children().into_iter().filter(|&child| self.visit(child)).count() > 0;
        node.index().into_iter().chain(node.written_indexes()).for_each(|index| index.adopt());
        let table = node.table();
        let is_indexed = table.as_ref().map_or(is_above, catalog::has_our_index);
        if is_indexed {
            node.drop_repeated_recheck();
        }
        if let Some(catalog) = self.catalog.filter(|_| is_indexed || self.is_everywhere) {
            let rows = table.map_or(0.0, |table| table.rows()).max(node.planned_rows());
            for expression in node.expressions() {
                expression.replace_calls(&catalog, &|call| self.stand_in(call, rows));
            }
        }
        is_indexed || is_above
    }

    fn is_fixed(&self, operand: Expr) -> bool {
        match operand.parameter() {
            Some(Parameter::External) => true,
            Some(Parameter::Internal(number)) => self.fixed.contains(&number),
            None => operand.is_constant(),
        }
    }

    fn stand_in(&self, call: Expr, rows: f64) -> Option<Box<dyn StandIn>> {
        let spelling = Spelling::of_call(call)?;
        let (syntax, negated) = match spelling.test {
            Test::Pattern { operator, negated } => (Syntax::Operator(operator), negated),
            Test::Regex(flags, _) => (Syntax::Test(flags), false),
            Test::Similar(test) => {
                let is_fixed = [spelling.value, spelling.operand].map(|own| self.is_fixed(own));
                return Some(Box::new(similar::Scoring::new(
                    test,
                    is_fixed,
                    spelling.operand.column().is_some(),
                )));
            }
            Test::Literal(_) => return None,
        };
        let test = pattern::Test { syntax, negated, collation: spelling.collation };
        let is_fixed = self.is_fixed(spelling.operand);
        Some(match spelling.quantifier {
            Some(quantifier) => Box::new(list::Listing::new(test, quantifier, is_fixed, rows)),
            None => Box::new(pattern::Matching::new(test, is_fixed)),
        })
    }
}
