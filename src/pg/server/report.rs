//! What we tell the user.

use std::fmt::Display;

use pgrx::pg_sys::panic::ErrorReport;
use pgrx::{PgLogLevel, PgSqlErrorCode, pg_sys};

/// Raises an SQL error.
pub fn raise(code: PgSqlErrorCode, message: &str, hint: &str) -> ! {
    ErrorReport::new(code, message.to_owned(), "pg_regram")
        .set_hint(hint)
        .report(PgLogLevel::ERROR);
    unreachable!("reporting an error does not return")
}

/// Says at the level `debug1` why we gave up on something.
pub fn explain_why(outcome: &str, reason: impl Display) {
    explain(format_args!("{outcome}, because {reason}"));
}

/// Says something at that level.
pub fn explain(message: impl Display) {
    // SAFETY: takes no pointers.
    if unsafe { pg_sys::message_level_is_interesting(pg_sys::DEBUG1 as i32) } {
        pgrx::debug1!("regram: {message}");
    }
}
