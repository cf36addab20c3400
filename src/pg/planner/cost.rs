//! What scans with searches cost, in the planner's units.

use super::Searched;
use super::asked::Asked;
use super::reach::Target;
use crate::graph::{Lookup, Reader};
use crate::pg::condition::Condition;
use crate::pg::executor::BATCH_BYTES;
use crate::pg::server::datum::Field;
use crate::pg::server::{self, Costs, Draft, Expr, IndexPath, Method, Pass, Restriction};
use crate::pg::spellings::{Spelling, Test};
use crate::pg::{gin, table};
use crate::search::Search;
use crate::similarity::Bound;

/// Nanoseconds that `cpu_tuple_cost` stands for.
const TUPLE: f64 = 20.0;

/// The share of rows that a search is expected to pass when it is not known yet.
pub const UNKNOWN_SHARE: f64 = 0.005;

/// Nanoseconds in GIN for such a pattern: to start, and for each row that it passes.
const UNKNOWN_START: f64 = 10_000.0;
const UNKNOWN_ROW: f64 = 100.0;

/// Nanoseconds to compile each pattern of a list that the planner did not look at.
const COMPILING: f64 = 40_000.0;

/// Nanoseconds for GiST to test an entry, and for each term that it has to look for.
const GIST_ENTRY: f64 = 20.0;
const GIST_TERM: f64 = 10.0;

/// Nanoseconds for GiST to queue a row and fetch it on its own, which the stock costs leave out.
const GIST_ROW: f64 = 100.0;
/// The share of GiST's leaves that one term leads to.
const GIST_TERM_SHARE: f64 = 0.25;

/// How many times slower than a prefilter skips the DFA reads a list, and the scorer a value.
const LIST_SLOWDOWN: f64 = 3.0;
pub const SCORING_SLOWDOWN: f64 = 8.0;

/// Nanoseconds to count a query's trigrams: to start, and for each of them and each row.
const COUNTING_START: f64 = 100_000.0;
const COUNTED_ROW: f64 = 0.3;

/// The trigrams of a query that is not known yet.
const UNKNOWN_QUERY: usize = 12;

pub fn units(nanoseconds: f64) -> f64 {
    nanoseconds / TUPLE * server::settings().cpu_tuple_cost
}

/// Gives a restriction's searches their real price in a draft.
pub(super) fn price(searched: &Searched, restriction: Restriction, draft: &mut Draft) {
    let price = |&(call, target): &(Spelling, Target)| {
        let slowdown = match (call.test, call.quantifier, call.operand.constant()) {
            (Test::Similar(_), ..) => SCORING_SLOWDOWN,
            (_, Some(_), Some(Field::Texts(patterns))) => {
                let bytes: usize = patterns.iter().flatten().map(|pattern| pattern.len() + 1).sum();
                LIST_SLOWDOWN * bytes.div_ceil(BATCH_BYTES).max(1) as f64
            }
            (_, Some(_), _) => LIST_SLOWDOWN,
            _ => 1.0,
        };
        units(
            slowdown
                * table::match_cost(&target.index.open(), target.column, searched.table.tuples()),
        )
    };
    let ours: f64 = searched.calls(restriction.clause()).iter().map(price).sum();
    // The stock price of a list grows with its length, and ours does not.
    let is_list =
        Spelling::of_call(restriction.clause()).is_some_and(|call| call.quantifier.is_some());
    if ours > 0.0 {
        draft.price(restriction, |stock| if is_list { ours } else { ours + stock });
    }
}

/// The share of an index's rows that a condition passes, and the nanoseconds that finding them takes.
#[derive(Clone, Copy)]
pub struct Estimate {
    pub share: f64,
    pub time: f64,
}

impl Asked {
    /// Whether a scan for it leaves all other conditions to the recheck.
    fn scans_alone(&self) -> bool {
        match self {
            Self::Known(conditions, _) => {
                conditions.iter().any(|own| !matches!(own, Condition::Patterns(_)))
            }
            Self::Patterns(_) => false,
            Self::Similar => true,
        }
    }

    /// `of_search` estimates one pattern.
    pub fn estimate(&self, target: Target, of_search: &dyn Fn(&Search) -> Estimate) -> Estimate {
        let (rows, is_gin) = (target.index.tuples(), target.index.method() == Method::Gin);
        let anything = Estimate { share: 1.0, time: rows * TUPLE };
        let similar = |bound: Option<&Bound>| {
            if is_gin {
                Estimate { share: UNKNOWN_SHARE, time: counting_time(bound, rows) }
            } else {
                anything
            }
        };
        let one = |condition: &Condition| match condition {
            Condition::Patterns(searches) => {
                let all = searches.iter().map(|search| of_search(search));
                all.min_by(|a, b| a.share.total_cmp(&b.share)).unwrap_or(anything)
            }
            Condition::Similar(wanted) => similar(Some(&wanted.bound)),
            Condition::Anything => anything,
            Condition::Nothing => Estimate { share: 0.0, time: 0.0 },
        };
        let (each, count, compiling) = match self {
            Self::Known(conditions, count) => {
                let add = |a: Estimate, b: Estimate| Estimate {
                    share: a.share + b.share,
                    time: a.time + b.time,
                };
                let sum = conditions.iter().map(one).fold(Estimate { share: 0.0, time: 0.0 }, add);
                (sum, *count, (count - 1.0) * conditions.len() as f64 * COMPILING)
            }
            Self::Patterns(count) => (unknown(target), *count, 0.0),
            Self::Similar => (similar(None), 1.0, 0.0),
        };
        Estimate { share: (each.share * count).min(1.0), time: each.time * count + compiling }
    }
}

fn unknown(target: Target) -> Estimate {
    let rows = target.index.tuples();
    let time = match target.index.method() {
        Method::Gin => UNKNOWN_START + rows * UNKNOWN_SHARE * UNKNOWN_ROW,
        _ => gist_time(rows, 1),
    };
    Estimate { share: UNKNOWN_SHARE, time }
}

pub fn counting_time(bound: Option<&Bound>, rows: f64) -> f64 {
    COUNTING_START + (bound.map_or(UNKNOWN_QUERY, Bound::lookups) + 2) as f64 * rows * COUNTED_ROW
}

fn gist_time(rows: f64, terms: usize) -> f64 {
    let terms = terms.max(1) as f64;
    rows * (terms * GIST_TERM_SHARE).min(1.0) * (GIST_ENTRY + terms * GIST_TERM)
}

/// A pattern by the frequencies in a GIN index. With `sifts`, its candidates are counted.
pub fn by_frequencies(
    column: &gin::Column,
    search: &Search,
    reader: Reader,
    sifts: bool,
) -> Estimate {
    /// Candidates below which no plan is worth a closer look.
    const FEW: f64 = 20.0;

    let choice = gin::choose(column, search, reader);
    if choice.packed.is_everything() {
        return Estimate { share: 1.0, time: choice.cost };
    }
    let counted = (sifts && reader == Reader::Sieve && choice.candidates > FEW)
        .then(|| choice.sample(column));
    let candidates = counted.flatten().unwrap_or(choice.candidates);
    Estimate {
        share: (candidates.max(1.0) / choice.table.rows.max(1.0)).min(1.0),
        time: choice.cost,
    }
}

fn of_condition(
    path: &IndexPath,
    target: Target,
    asked: &Asked,
    clause: Restriction,
    reader: Reader,
) -> Estimate {
    let (table, rows) = (path.table, target.index.tuples());
    let is_gin = target.index.method() == Method::Gin;
    if is_gin && !table.has_hidden_rows() {
        let index = target.index.open();
        let (column, sifts) = (gin::column(&index, target.column), super::rows::sifts(table));
        return asked.estimate(target, &|search| by_frequencies(&column, search, reader, sifts));
    }
    let is_valid =
        |own: &Condition| matches!(own, Condition::Patterns(all) if all[0].pattern().is_some());
    let share = match asked {
        Asked::Known(all, count) if path.pass == Pass::Written => {
            table.share(clause) / (all.len().max(1) as f64 * count)
        }
        // The stock estimate of another spelling is a blind guess, so that of its condition is made.
        Asked::Known(all, 1.0)
            if all.iter().all(is_valid) && Spelling::of_call(clause.clause()).is_some() =>
        {
            table.share_of(clause.clause()) / all.len().max(1) as f64
        }
        _ => UNKNOWN_SHARE,
    };
    asked.estimate(target, &|search| match search.packed(if is_gin {
        Lookup::Ranges
    } else {
        Lookup::Keys
    }) {
        packed if packed.is_everything() => {
            Estimate { share: 1.0, time: rows * (GIST_ENTRY + GIST_ROW) }
        }
        _ if is_gin => Estimate { share, ..unknown(target) },
        packed => Estimate {
            share,
            time: gist_time(rows, packed.first_terms()) + rows * share * GIST_ROW,
        },
    })
}

/// The estimator of our indexes. It also drops the conditions that are better left as filters.
pub fn of_path(path: &IndexPath) -> Costs {
    let (our_columns, mut ours, mut others) = (path.index.our_columns(), Vec::new(), Vec::new());
    // Such a path is dropped, unless another index has a lookup that is better than any.
    let is_search = |own: &(usize, Expr, _)| our_columns.contains(&own.0) && own.1.call().is_some();
    if path.pass == Pass::Stock && path.conditions().iter().any(is_search) {
        let total = units(path.table.tuples() * UNKNOWN_ROW + UNKNOWN_START);
        return Costs { startup: 0.0, total, share: 1.0, correlation: 0.0, pages: 1.0 };
    }
    for (number, (column, condition, clause)) in path.conditions().into_iter().enumerate() {
        let asked = our_columns
            .contains(&column)
            .then(|| Asked::new(path.table, condition, path.pass == Pass::Written));
        match asked.flatten() {
            Some(asked) => ours.push((number, Target { index: path.index, column }, asked, clause)),
            None => others.push(number),
        }
    }
    let reader = gin::reader(others.is_empty());
    let estimate = |(number, target, asked, clause): (usize, Target, Asked, Restriction)| {
        (number, target, asked.scans_alone(), of_condition(path, target, &asked, clause, reader))
    };
    let mut ours: Vec<_> = ours.into_iter().map(estimate).collect();
    ours.sort_by(|a, b| {
        (a.3.share >= 1.0, a.3.time)
            .partial_cmp(&(b.3.share >= 1.0, b.3.time))
            .unwrap_or(std::cmp::Ordering::Equal)
    });
    if ours.first().is_some_and(|first| first.2 && (others.is_empty() || first.3.share < 1.0)) {
        ours.truncate(1);
        others.clear();
    } else {
        ours.retain(|own| !own.2);
    }

    let mut costs = if ours.is_empty() || !others.is_empty() {
        path.stock_costs(&others)
    } else {
        let share = (path.index.tuples() / path.table.tuples()).min(1.0);
        Costs { startup: 0.0, total: 0.0, share, correlation: 0.0, pages: 1.0 }
    };
    let mut kept = others;
    for (number, target, _, Estimate { share, time }) in ours {
        // A pattern that is dearer to look up than to test on the rows left becomes a filter.
        let rows = costs.share * path.table.tuples();
        let recheck = || {
            table::describe(&target.index.open(), target.column, target.index.tuples())
                .recheck_cost(rows)
        };
        if kept.is_empty() || time < recheck() {
            costs.total += units(time);
            costs.share *= share;
            kept.push(number);
        }
    }
    path.keep(&kept);
    costs
}
