//! What the index says of a search. It is asked once for each.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::implied::Question;
use super::reach::Target;
use super::searched::Search;
use crate::graph::{Lookup, Reader};
use crate::pg::condition::Condition;
use crate::pg::server::datum::Field;
use crate::pg::server::{Expr, Table};
use crate::pg::spellings::{self, Test};
use crate::pg::{gin, table};

/// The share of rows that a search is expected to pass when it is not known yet.
const UNKNOWN_SHARE: f64 = 0.005;

/// Patterns of a list that are looked at, and how many an unknown list is expected to have.
const MAX_PATTERNS: usize = 64;
const UNKNOWN_LIST: f64 = 10.0;

/// Nanoseconds to compile a pattern and choose its keys.
pub const COMPILING: f64 = 30_000.0;

#[derive(Clone, Copy, Default)]
pub struct Evidence {
    /// The share of the index's rows that a scan gives, and the nanoseconds that it takes.
    pub candidates: f64,
    pub time: f64,
    /// The share of them that match, if the index knows better than the statistics.
    pub matches: Option<f64>,
    /// Whether the operand is known.
    pub is_known: bool,
    /// Whether the scan leaves all other conditions to the recheck.
    pub scans_alone: bool,
}

pub struct Inquiry {
    table: Table,
    answers: RefCell<FxHashMap<(Expr, Oid, usize), Evidence>>,
}

impl Inquiry {
    pub fn new(table: Table) -> Self {
        Self { table, answers: RefCell::default() }
    }

    pub fn ask(&self, search: &Search, target: Target) -> Evidence {
        let name = (search.implied.clause, target.index.oid(), target.column);
        let known = self.answers.borrow().get(&name).copied();
        let evidence = known.unwrap_or_else(|| self.work_out(search, target));
        self.answers.borrow_mut().insert(name, evidence);
        evidence
    }

    fn work_out(&self, search: &Search, target: Target) -> Evidence {
        let may_run = |part| search.is_native || search.context.is_harmless(part);
        let value = |part| if may_run(part) { self.table.estimate_value(part) } else { part };
        let known =
            search.implied.question.with_fields(value, |all| self.of_all(search, target, all));
        known.unwrap_or_else(|| {
            let (rows, is_similar) =
                (target.index.tuples(), matches!(search.spelling.test, Test::Similar(_)));
            let count = if matches!(search.implied.question, Question::Pattern(.., true)) {
                UNKNOWN_LIST
            } else {
                1.0
            };
            let time = match (target.is_gin(), is_similar) {
                (true, true) => table::counting_time(None, rows),
                (true, false) => table::lookup_time(rows * UNKNOWN_SHARE),
                (false, true) => return Evidence::anything(rows),
                (false, false) => table::gist_time(rows, 1, 0.0),
            };
            Evidence {
                candidates: UNKNOWN_SHARE * count,
                time: time * count,
                scans_alone: is_similar,
                ..Evidence::default()
            }
        })
    }

    /// For any of some alternatives, of which a few stand for the rest.
    fn of_all(&self, search: &Search, target: Target, all: Vec<Vec<Field>>) -> Evidence {
        let step = all.len().div_ceil(MAX_PATTERNS).max(1);
        let each_share = (!target.is_gin() || self.table.has_hidden_rows())
            .then(|| self.stock_share(search) / all.len() as f64);
        let mut sum = Evidence { matches: Some(0.0), is_known: true, ..Evidence::default() };
        for fields in all.iter().step_by(step) {
            let condition = search.implied.question.compile(fields, search.implied.collation);
            let (one, weight) = (self.of_one(&condition, target, each_share), step as f64);
            sum.candidates = (sum.candidates + weight * one.candidates).min(1.0);
            sum.time += weight * one.time + (weight - 1.0) * COMPILING;
            sum.matches =
                sum.matches.zip(one.matches).map(|(sum, one)| (sum + weight * one).min(1.0));
            sum.scans_alone |= one.scans_alone;
        }
        sum
    }

    /// With a `share`, the index's frequencies are not to be used.
    fn of_one(&self, condition: &Condition, target: Target, share: Option<f64>) -> Evidence {
        let rows = target.index.tuples();
        let of_search = |search: &crate::search::Lease| {
            let Some(share) = share else {
                let index = target.index.open();
                let column = gin::column(&index, target.column);
                let choice = gin::choose(&column, search, Reader::Sieve);
                let counted = (gin::can_count()
                    && (self.table.may_stop_early() || self.table.is_joined()))
                .then(|| choice.sample(&column));
                let share = (counted.flatten().unwrap_or(choice.candidates).max(1.0)
                    / choice.table.rows.max(1.0))
                .min(1.0);
                let matches = (!choice.packed.is_everything()).then_some(share);
                return Evidence {
                    candidates: share,
                    time: choice.cost,
                    matches,
                    ..Evidence::default()
                };
            };
            let packed = search.packed(if target.is_gin() { Lookup::Ranges } else { Lookup::Keys });
            let (candidates, time) = match target.is_gin() {
                _ if packed.is_everything() => (1.0, table::gist_time(rows, 4, 1.0)),
                true => (share, table::lookup_time(rows * share)),
                false => (share, table::gist_time(rows, packed.first_terms(), share)),
            };
            Evidence { candidates, time, ..Evidence::default() }
        };
        match condition {
            Condition::Patterns(searches) => {
                let all = searches.iter().map(of_search);
                all.min_by(|a, b| a.candidates.total_cmp(&b.candidates)).unwrap_or_default()
            }
            Condition::Similar(wanted) if target.is_gin() => Evidence {
                candidates: UNKNOWN_SHARE,
                time: table::counting_time(Some(&wanted.bound), rows),
                scans_alone: true,
                ..Evidence::default()
            },
            Condition::Similar(_) | Condition::Anything => Evidence::anything(rows),
            Condition::Nothing => {
                Evidence { matches: Some(0.0), scans_alone: true, ..Evidence::default() }
            }
        }
    }

    /// The stock estimate. That of another spelling is a blind guess, so its pattern's is taken.
    fn stock_share(&self, search: &Search) -> f64 {
        let Question::Pattern(operator, pattern, is_any) = search.implied.question else {
            return UNKNOWN_SHARE;
        };
        if search.is_native && search.context.is_whole {
            return self.table.share(search.context.restriction);
        }
        let (operator, arguments) =
            (spellings::builtin(operator).operator, [search.spelling.value, pattern]);
        self.table.share_of(Expr::condition(operator, arguments, is_any, search.implied.collation))
    }
}

impl Evidence {
    fn anything(rows: f64) -> Self {
        Self { candidates: 1.0, time: rows * table::TUPLE, scans_alone: true, ..Self::default() }
    }
}
