//! Which expressions may be evaluated before any row is read.

use pgrx::pg_sys;

use crate::pg::locale::locale;
use crate::pg::server::datum::Field;
use crate::pg::server::{Expr, Parameter, Table, catalog};

/// Whether an expression cannot raise an error, short of making a text of a gigabyte.
pub fn is_harmless(table: Table, expression: Expr) -> bool {
    let all = |parts: &[Expr]| parts.iter().all(|&part| is_harmless(table, part));
    let expression = expression.bare();
    if let Some(parts) =
        expression.elements().or_else(|| expression.coalesced()).or_else(|| expression.fields())
    {
        return all(&parts);
    }
    let Some(call) = expression.call() else {
        return match expression.parameter() {
            Some(Parameter::Internal(number)) => !table.is_from_subquery(number),
            Some(Parameter::External) => true,
            None => expression.is_constant() || expression.column().is_some(),
        };
    };
    let cannot_fail = match call.function.to_u32() {
        pg_sys::F_TEXTCAT
        | pg_sys::F_BTRIM_TEXT
        | pg_sys::F_BTRIM_TEXT_TEXT
        | pg_sys::F_LEFT
        | pg_sys::F_RIGHT
        | pg_sys::F_TEXT_BPCHAR => true,
        pg_sys::F_REPLACE => catalog::is_deterministic(call.collation),
        pg_sys::F_LOWER_TEXT | pg_sys::F_UPPER_TEXT => {
            locale(call.collation).is_some_and(|own| own.knows_cases())
        }
        pg_sys::F_CONCAT => {
            call.arguments.iter().all(|own| own.kind().to_u32() < pg_sys::FirstNormalObjectId)
        }
        pg_sys::F_LIKE_ESCAPE_TEXT_TEXT => {
            matches!(call.arguments[1].constant(), Some(Field::Text([] | [_])))
        }
        _ => false,
    };
    cannot_fail && all(&call.arguments)
}
