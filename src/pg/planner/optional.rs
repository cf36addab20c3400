//! The arms of an OR that a whole scan can settle at once, beside a search.
//!
//! `$1 IS NULL` passes all rows or none, and so does `id::text ILIKE $1`, as far as the index need
//! know. Each becomes a condition on the search's index, which gives the whole table or nothing.

use pgrx::pg_sys;

use super::implied::Context;
use super::reach::{Wrapper, unwrap};
use crate::pg::condition;
use crate::pg::server::Expr;
use crate::pg::spellings::{Spelling, Test};

const INTEGER: &str = "-0123456789";
const UUID: &str = "-0123456789abcdefABCDEF";

/// Whether a test reads no row of the table, and may be evaluated before any is read.
pub fn is_switch(test: Expr, context: Context) -> bool {
    !context.table.is_read_by(test) && !context.table.is_volatile(test) && context.is_harmless(test)
}

/// For a pattern on the text of an integer or a uuid, the row that asks whether it can match one.
pub fn numeral_row(test: Expr, context: Context, collation: pg_sys::Oid) -> Option<Expr> {
    let Spelling {
        test: Test::Pattern { operator, negated: false },
        mut value,
        operand,
        quantifier: None,
        collation: own,
        ..
    } = Spelling::of_call(test)?
    else {
        return None;
    };
    while let Some((Wrapper::Case { .. }, inner)) = unwrap(value) {
        value = inner;
    }
    let letters = match value.printed().filter(|number| number.column().is_some())?.kind() {
        pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID => INTEGER,
        pg_sys::UUIDOID => UUID,
        _ => return None,
    };
    (own == collation && is_switch(operand, context))
        .then(|| condition::spelled_row(operator, operand, letters))
}
