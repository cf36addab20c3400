//! `value OP pattern`

use pgrx::pg_sys::{Datum, Oid};

use super::latest::{Change, Latest};
use super::{counted, stock_time};
use crate::matcher::Verdict;
use crate::pattern::Operator;
use crate::pg::searches::{self, Syntax};
use crate::pg::server::{Invocation, StandIn, Value};
use crate::search::Lease;

/// Nanoseconds to compile a pattern for `LIKE`.
const COMPILING: usize = 20_000;

/// Bytes of text after which a search is measured again, for its DFA grows as it reads.
const MEASURE_EVERY: usize = 1 << 14;

#[derive(Clone, Copy)]
pub struct Test {
    pub syntax: Syntax,
    pub negated: bool,
    pub collation: Oid,
}

/// A search in use, which is given up if those in use outgrow their memory.
pub struct Held {
    search: Option<Lease>,
    unmeasured: usize,
}

impl Held {
    pub fn new(search: Option<Lease>) -> Self {
        Self { search, unmeasured: 0 }
    }

    #[inline(always)]
    pub fn verdict(&mut self, value: &mut Value) -> Verdict {
        let Some(search) = &self.search else { return Verdict::Unknown };
        let verdict = search.matcher().map_or(Verdict::Unknown, |mut matcher| {
            value.search(&mut matcher, &mut self.unmeasured)
        });
        if self.unmeasured > MEASURE_EVERY {
            self.unmeasured = 0;
            search.measure();
            self.search.take_if(|_| searches::is_overdrawn());
        }
        verdict
    }
}

pub struct Matching {
    test: Test,
    latest: Latest,
    /// `None` until the pattern has been worth compiling.
    held: Option<Held>,
    /// Nanoseconds that the stock engine has had for this pattern.
    spent: usize,
}

impl Matching {
    pub fn new(test: Test, is_fixed: bool) -> Self {
        Self { test, latest: Latest::new(1, is_fixed), held: None, spent: 0 }
    }

    #[cold]
    fn consider(&mut self, change: Change, call: &mut Invocation, value: &Value) {
        let Test { syntax, collation, .. } = self.test;
        if change == Change::Another {
            (self.held, self.spent) = (None, 0);
        }
        // The stock `LIKE` compiles nothing, so it is the faster for a pattern that does not last.
        let is_like = matches!(syntax, Syntax::Operator(Operator::Like | Operator::ILike));
        let search = if !is_like || change == Change::First || self.spent > COMPILING {
            Some(searches::get(call.bytes(1), syntax, collation))
        } else if change == Change::Another {
            self.latest.bypass_if_fleeting(call);
            searches::cached(call.bytes(1), syntax, collation)
        } else {
            None
        };
        self.spent += stock_time(syntax, value.size());
        self.held = search.map(|search| Held::new(Some(search)));
    }
}

impl StandIn for Matching {
    fn answer(&mut self, call: &mut Invocation) -> Option<Datum> {
        let (mut value, change) = (call.value(0)?, self.latest.update(call));
        if change != Change::None || self.held.is_none() {
            self.consider(change, call, &value);
        }
        let verdict = self.held.as_mut().map_or(Verdict::Unknown, |held| held.verdict(&mut value));
        Some(
            counted(verdict).map_or_else(
                || call.stock(&value),
                |matches| (matches != self.test.negated).into(),
            ),
        )
    }
}
