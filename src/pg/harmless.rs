//! Which expressions may be evaluated before any row is read.

use pgrx::pg_sys::{self, Oid};

use super::locale::locale;
use super::server::datum::Field;
use super::server::{Expr, FunctionCall, Parameter, catalog};

/// Whether an expression cannot raise an error, short of making a text of a gigabyte. `may_run`
/// tells whether reading one of the plan's own parameters may run a subquery.
pub fn is_harmless(expression: Expr, may_run: &dyn Fn(i32) -> bool) -> bool {
    !expression.any(&mut |node| match (node.call(), node.parameter()) {
        (Some(call), _) => may_fail(&call),
        (_, Some(Parameter::Internal(number))) => may_run(number),
        _ => !node.is_plumbing(),
    })
}

fn may_fail(call: &FunctionCall) -> bool {
    let constant = |at: usize| call.arguments.get(at).and_then(Expr::constant);
    let is_builtin = |argument: &Expr| argument.kind().to_u32() < pg_sys::FirstNormalObjectId;
    let cannot_fail = match call.function.to_u32() {
        pg_sys::F_TEXTCAT
        | pg_sys::F_BTRIM_TEXT
        | pg_sys::F_BTRIM_TEXT_TEXT
        | pg_sys::F_LEFT
        | pg_sys::F_RIGHT
        | pg_sys::F_TEXT_BPCHAR => true,
        pg_sys::F_REPLACE | pg_sys::F_TEXTEQ | pg_sys::F_TEXTNE => {
            catalog::is_deterministic(call.collation)
        }
        pg_sys::F_LOWER_TEXT | pg_sys::F_UPPER_TEXT => {
            locale(call.collation).is_some_and(|locale| locale.knows_cases())
        }
        pg_sys::F_CONCAT => call.arguments.iter().all(is_builtin),
        pg_sys::F_LIKE_ESCAPE_TEXT_TEXT => matches!(constant(1), Some(Field::Text([] | [_]))),
        // No argument makes such a function fail, though a collation may.
        _ => call.collation == Oid::INVALID && catalog::is_leakproof(call.function),
    };
    !cannot_fail
}
