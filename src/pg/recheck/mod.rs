//! The functions that stand in for the pattern operators in a running plan.
//!
//! Both take the value, the pattern, the operator's strategy number, and whether the pattern is
//! the same for every row.

mod list;
mod toast;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{Datum, Oid};

use super::call::{Call, sql_function};
use super::searches::{self, Syntax};
use super::{datum, stock};
use crate::matcher::{Matcher, Verdict};
use crate::pattern::Operator;
use crate::search::Lease;
pub use toast::Value;

/// Rows that a changing pattern has to last before it is worth compiling.
const PATIENCE: u32 = 8;

/// How many values the DFA and the stock engine have decided in this backend.
pub static DECIDED: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

/// Counts a verdict, and gives its answer unless the stock engine has to.
#[inline]
pub fn counted(verdict: Verdict) -> Option<bool> {
    let counter = &DECIDED[usize::from(verdict == Verdict::Unknown)];
    counter.store(counter.load(Relaxed) + 1, Relaxed);
    (verdict != Verdict::Unknown).then_some(verdict == Verdict::Match)
}

/// What one place in a plan keeps of its latest pattern.
struct Site<T> {
    /// The strategy and the bytes of the pattern argument.
    seen: Option<(i32, Vec<u8>)>,
    /// Rows to go before the pattern is compiled in full. A site's first pattern never waits.
    wait: u32,
    compiled: Option<T>,
}

impl<T> Default for Site<T> {
    fn default() -> Self {
        Self { seen: None, wait: 0, compiled: None }
    }
}

impl<T> Site<T> {
    /// Forgets what was compiled if the pattern has changed. True if the new one has to wait.
    #[inline]
    fn update(&mut self, call: &Call) -> bool {
        let is_fixed = call.datum(3).value() != 0;
        let is_same = |(strategy, text): &(i32, Vec<u8>)| {
            is_fixed || (*strategy == call.int(2) && text == call.text(1))
        };
        if self.seen.as_ref().is_some_and(is_same) {
            self.wait = self.wait.saturating_sub(1);
        } else {
            self.compiled = None;
            self.wait = if self.seen.is_some() { PATIENCE } else { 0 };
            let mut text = self.seen.take().unwrap_or_default().1;
            call.text(1).clone_into(&mut text);
            self.seen = Some((call.int(2), text));
        }
        self.wait > 0
    }
}

/// The search for a pattern. The stock `LIKE` compiles nothing, so for a pattern that may not
/// last it is the faster, unless we have that pattern already.
fn search(pattern: &[u8], operator: Operator, collation: Oid, may_not_last: bool) -> Option<Lease> {
    if may_not_last && !operator.is_regex() {
        searches::cached(pattern, Syntax::Operator(operator), collation)
    } else {
        Some(searches::for_operator(pattern, operator, collation))
    }
}

/// The operator's answer: the matcher's if it has one, or else the stock function's.
#[inline]
fn decide(
    matcher: Option<&mut Matcher>,
    value: &mut Value,
    pattern: impl FnOnce() -> Datum,
    call: &Call,
) -> bool {
    counted(matcher.map_or(Verdict::Unknown, |matcher| value.search(matcher))).unwrap_or_else(
        || {
            // SAFETY: both are `text`.
            unsafe {
                stock::matches(
                    stock::by_strategy(call.int(2)),
                    value.datum(),
                    pattern(),
                    call.collation(),
                )
            }
        },
    )
}

sql_function!(
    /// `value OP pattern`
    fn regram_recheck(call: Call) -> Datum {
        call.with_state(|site: &mut Site<Lease>| {
            let waits = site.update(&call);
            if site.compiled.is_none() {
                site.compiled =
                    search(call.text(1), stock::by_strategy(call.int(2)), call.collation(), waits);
            }
            let mut matcher = site.compiled.as_ref().and_then(|search| search.matcher());
            // SAFETY: the argument is `text`, and lasts as long as the call.
            let mut value = unsafe { Value::new(call.datum(0)) };
            decide(matcher.as_deref_mut(), &mut value, || call.datum(1), &call).into()
        })
    }
);

sql_function!(
    /// `value OP ANY (patterns)`. Not strict: an empty list gives false even for a NULL value.
    fn regram_recheck_any(call: Call) -> Datum {
        let [Some(patterns), Some(_), Some(_)] = [1, 2, 3].map(|index| call.nullable(index)) else {
            return call.null();
        };
        call.with_state(|site: &mut Site<list::List>| {
            let waits = site.update(&call);
            // SAFETY: the arguments are `text[]` and `text`, and last as long as the call.
            let (patterns, value) = unsafe {
                (|| datum::text_elements(patterns), call.nullable(0).map(|value| Value::new(value)))
            };
            let list = site.compiled.get_or_insert_with(|| list::List::new(patterns()));
            list.matches(value, waits, &call).map_or_else(|| call.null(), Datum::from)
        })
    }
);
