//! What the planner can know of an index condition before the scan.

use super::harmless::is_harmless;
use crate::pg::condition::Condition;
use crate::pg::searches::Syntax;
use crate::pg::server::catalog::Catalog;
use crate::pg::server::datum::Field;
use crate::pg::server::{Expr, Quantifier, Table};
use crate::pg::spellings::Spelling;

/// Patterns of a list that are looked at, and how many an unknown list is expected to have.
const SAMPLED_PATTERNS: usize = 64;
const UNKNOWN_LIST: f64 = 10.0;

/// A condition on one of our columns, as far as the planner knows it.
pub enum Asked {
    /// Any of some conditions, each of which stands for so many.
    Known(Vec<Condition>, f64),
    /// So many patterns.
    Patterns(f64),
    Similar,
}

impl Asked {
    /// `None` for a condition that is not one of our operators'. With `may_fail`, the operand's
    /// stable functions are run even if they can raise an error.
    pub fn new(table: Table, condition: Expr, may_fail: bool) -> Option<Self> {
        let call = condition.call()?;
        let &[_, operand] = &call.arguments[..] else { return None };
        let known =
            |own| if may_fail || is_harmless(table, own) { table.estimate_value(own) } else { own };
        if call.operator.is_some() && call.operator == Catalog::get()?.implied {
            let fields: Vec<_> =
                operand.fields().unwrap_or_default().into_iter().map(known).collect();
            let constants: Option<Vec<_>> = fields.iter().map(Expr::constant).collect();
            let is_similar = matches!(fields.first().and_then(Expr::constant), Some(Field::Text(name)) if name.ends_with(b"similarity"));
            return Some(
                match constants.and_then(|fields| Condition::of_row(&fields, call.collation)) {
                    Some(condition) => Self::Known(vec![condition], 1.0),
                    None if is_similar => Self::Similar,
                    None => Self::Patterns(1.0),
                },
            );
        }
        let syntax = Syntax::Operator(Spelling::of_call(condition)?.native_operator()?);
        let compile = |pattern: &[u8]| Condition::of_pattern(pattern, syntax, call.collation);
        Some(match known(operand).constant() {
            Some(Field::Text(pattern)) => Self::Known(vec![compile(pattern)], 1.0),
            Some(Field::Texts(patterns)) => {
                let step = patterns.len().div_ceil(SAMPLED_PATTERNS).max(1);
                Self::Known(
                    patterns.into_iter().flatten().step_by(step).map(compile).collect(),
                    step as f64,
                )
            }
            _ if call.quantifier == Some(Quantifier::Any) => Self::Patterns(UNKNOWN_LIST),
            _ => Self::Patterns(1.0),
        })
    }
}
