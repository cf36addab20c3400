//! The index condition that a clause implies.
//!
//! It may pass more rows than the clause, never fewer, and it must raise no error of its own. So it
//! calls no function, and its operand must be one that is safe to evaluate before any row is read.

use pgrx::pg_sys::Oid;

use super::Searched;
use super::harmless::is_harmless;
use super::reach::{Reach, Target};
use crate::matcher::Verdict;
use crate::pattern::{Flags, Operator, embed_flags};
use crate::pg::condition::{self, Condition};
use crate::pg::gin;
use crate::pg::locale::locale;
use crate::pg::searches::{self, Syntax};
use crate::pg::server::catalog::{self, Catalog};
use crate::pg::server::datum::Field;
use crate::pg::server::{Expr, Method, Quantifier, Restriction};
use crate::pg::spellings::{self, Output, Similar, Spelling, Test};
use crate::search::Lease;

/// Patterns of a list that are tried on the fallback of a `coalesce`.
const MAX_TRIED: usize = 256;

pub enum Implied {
    /// The clause is of no use to our indexes.
    Nothing,
    /// The server can hand it to them as it is.
    Itself(Reach),
    Condition(Expr, Reach),
    /// A view of an index would take the clause, and must not.
    Hidden,
}

impl Searched {
    /// Whether some test in a restriction needs an implied condition or a view to use an index.
    pub fn has_implied(&self, restriction: Restriction) -> bool {
        fn any_test(clause: Expr, test: &dyn Fn(Expr) -> bool) -> bool {
            clause.arms().map_or_else(
                || test(clause),
                |(_, arms)| arms.into_iter().any(|arm| any_test(arm, test)),
            )
        }
        any_test(restriction.clause(), &|clause| {
            matches!(self.implied(clause, restriction), Implied::Condition(..))
        })
    }

    /// What one test implies. It is `within` a restriction, or all of that.
    pub fn implied(&self, clause: Expr, within: Restriction) -> Implied {
        let Some(written) = Spelling::of_clause(clause) else { return Implied::Nothing };
        let reached = |spelling: Spelling| Some((spelling, self.reach(spelling.value)?));
        let Some((spelling, reach)) = reached(written).or_else(|| reached(written.commuted()?))
        else {
            return Implied::Nothing;
        };
        let is_native = spelling.native_operator().is_some();
        if is_native && !reach.is_viewed {
            return Implied::Itself(reach);
        }
        let is_alone = within.clause() == clause && self.table.restrictions() == [within];
        let condition =
            self.is_safe(&spelling, is_alone).then(|| self.condition(&spelling, &reach)).flatten();
        match condition
            .filter(|&condition| reach.fallback.as_ref().is_none_or(|text| fails(condition, text)))
        {
            Some(condition) => Implied::Condition(condition, reach),
            None if is_native => Implied::Hidden,
            None => Implied::Nothing,
        }
    }

    /// Whether evaluating the operands first can raise no error that the stock plan would not.
    fn is_safe(&self, spelling: &Spelling, is_alone: bool) -> bool {
        let threshold = match spelling.test {
            Test::Similar(Similar {
                output: Output::Above(threshold, _) | Output::Within(threshold),
                ..
            }) => Some(threshold),
            _ => None,
        };
        // The estimators of the operators have already run the stable functions in theirs.
        let is_estimated = || {
            spelling.operator.is_some_and(catalog::has_estimator)
                && spelling.operand.is_invariant()
                && self.table.estimate_value(spelling.operand).is_constant()
        };
        // The first row evaluates a table's only filter anyway.
        (is_alone && self.table.tuples() > 1.0)
            || threshold
                .into_iter()
                .chain([spelling.operand])
                .all(|own| is_harmless(self.table, own))
            || (threshold.is_none() && is_estimated())
    }

    fn condition(&self, spelling: &Spelling, reach: &Reach) -> Option<Expr> {
        let Spelling { test, value, operand, collation, quantifier, .. } = *spelling;
        let is_any = quantifier == Some(Quantifier::Any);
        let pattern = |operator, pattern, collation| {
            Some(Expr::condition(
                spellings::builtin(operator).operator,
                [value, pattern],
                is_any,
                collation,
            ))
        };
        let row = |row, collation| {
            Some(Expr::condition(Catalog::get()?.implied?, [value, row], false, collation))
        };
        match (test, operand.constant()) {
            (Test::Pattern { negated: true, .. }, _) => None,
            (Test::Pattern { operator, .. }, _) if quantifier == Some(Quantifier::All) => {
                row(condition::all_row(operator, operand), collation)
            }
            (Test::Pattern { operator, .. }, constant) => {
                // A B-tree's support function would compile a regex, and raise its error early.
                let is_known = spelling.native_operator().is_some() || is_any;
                (is_known || is_valid(constant, Syntax::Operator(operator), collation))
                    .then_some(())?;
                pattern(operator, operand, collation)
            }
            (Test::Regex(flags, letters), constant) => {
                is_valid(constant.clone(), Syntax::Test(flags), collation).then_some(())?;
                match (constant, letters) {
                    _ if flags == Flags::default() => pattern(Operator::Regex, operand, collation),
                    _ if flags == Flags::ignoring_case() => {
                        pattern(Operator::IRegex, operand, collation)
                    }
                    (Some(Field::Text(text)), Some(letters)) => {
                        let Field::Text(letters) = letters.constant()? else { return None };
                        pattern(Operator::Regex, Expr::text(&embed_flags(text, letters)), collation)
                    }
                    (_, letters) => row(condition::regex_row(operand, letters?), collation),
                }
            }
            (Test::Literal(place), constant) => {
                // These compare bytes under any deterministic collation.
                let is_ours =
                    catalog::is_deterministic(collation) && !self.has_other_index_for(value, place);
                let collation = is_ours.then(|| reach.targets[0].collation())?;
                let like = |text| condition::like_pattern(text, place);
                match (constant, quantifier) {
                    (Some(Field::Text(text)), None) => {
                        pattern(Operator::Like, Expr::text(&like(text)), collation)
                    }
                    (Some(Field::Texts(texts)), Some(Quantifier::Any)) => {
                        let patterns: Vec<_> = texts.into_iter().flatten().map(like).collect();
                        pattern(
                            Operator::Like,
                            (!patterns.is_empty()).then(|| Expr::texts(&patterns))?,
                            collation,
                        )
                    }
                    (_, None) => row(condition::literal_row(place, operand), collation),
                    _ => None,
                }
            }
            (Test::Similar(similar), _) => {
                let fields = condition::similar_row(similar, operand, reach.is_cased)?;
                row(fields, reach.for_similarity()?.collation())
            }
        }
    }
}

impl Reach {
    /// The column in which to count trigrams for the value, if there is one.
    pub fn for_similarity(&self) -> Option<Target> {
        let is_gin =
            |target: &&Target| target.index.method() == Method::Gin && target.index.is_usable();
        let target = *self.targets.iter().find(is_gin).filter(|_| gin::can_count())?;
        // A Turkish lower() can take a value out of ASCII, where the edges of words are other.
        let keeps_ascii = || locale(target.collation()).is_some_and(|own| own.ascii_stays_ascii());
        (!self.is_cased || keeps_ascii()).then_some(target)
    }
}

/// Whether a pattern is either not known yet, or one that the stock engine accepts.
fn is_valid(constant: Option<Field>, syntax: Syntax, collation: Oid) -> bool {
    match constant {
        Some(Field::Text(text)) => searches::get(text, syntax, collation).pattern().is_some(),
        _ => true,
    }
}

/// Whether a text is known to fail a condition.
fn fails(condition: Expr, text: &[u8]) -> bool {
    let Some(call) = condition.call() else { return false };
    let (operand, operator) =
        (call.arguments[1], Spelling::of_call(condition).and_then(|own| own.native_operator()));
    let is_failed = |search: &Lease| search.matches(text) == Verdict::NoMatch;
    let fails_pattern = |pattern: &[u8], operator| {
        is_failed(&searches::for_operator(pattern, operator, call.collation))
    };
    match (operand.constant(), operator) {
        (Some(Field::Text(pattern)), Some(operator)) => fails_pattern(pattern, operator),
        (Some(Field::Texts(patterns)), Some(operator)) => {
            patterns.len() <= MAX_TRIED
                && patterns.iter().flatten().all(|own| fails_pattern(own, operator))
        }
        _ => {
            let fields = operand.fields().unwrap_or_default();
            let constants: Option<Vec<_>> = fields.iter().map(Expr::constant).collect();
            match constants.and_then(|fields| Condition::of_row(&fields, call.collation)) {
                Some(Condition::Patterns(searches)) => searches.iter().any(is_failed),
                // It shares no trigram, and a scan that needs none passes NULLs too.
                Some(Condition::Similar(..)) => text.is_empty(),
                _ => false,
            }
        }
    }
}
