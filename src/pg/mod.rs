//! The server glue: the only code that knows PostgreSQL, and the only `unsafe`.
//!
//! | module | job |
//! |---|---|
//! | `gin`, `gist` | the operator classes |
//! | `planner` | prices pattern searches, and lets other spellings of them use the index |
//! | `executor` | points a plan's pattern operators at `recheck` when it starts |
//! | `recheck` | decides rows with the DFA, or with the `stock` function when unsure |
//! | `functions` | the SQL functions for people |
//! | `searches`, `locale`, `catalog`, `settings` | what a backend remembers |
//! | `call`, `datum`, `nodes`, `sys` | small wrappers around the server's C interface |
//!
//! A backend has one thread. Every call into the server goes through pgrx's guard, which turns
//! an error into a panic, so Rust values are dropped in order before the error goes on.

mod call;
mod catalog;
mod datum;
mod executor;
mod functions;
mod gin;
mod gist;
mod locale;
mod nodes;
mod planner;
mod recheck;
mod searches;
mod settings;
mod stock;
mod sys;
mod table;

use pgrx::pg_sys::panic::{CaughtError, ErrorReportWithLevel};
use pgrx::prelude::*;

pgrx::pg_module_magic!();

/// May run while the relcache builds an index's entry, so it must not read the catalogs.
#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    crate::interrupt::install(|| {
        check_for_interrupts!();
    });
    keep_backtraces_for_bugs();
    settings::define();
    catalog::watch();
    planner::install();
    executor::install();
}

/// With `RUST_BACKTRACE` set, pgrx would trace every SQL error and cancellation that passes
/// through Rust. That is slow, and adds a detail that the stock error lacks.
fn keep_backtraces_for_bugs() {
    let trace = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic.payload().is::<CaughtError>() && !panic.payload().is::<ErrorReportWithLevel>() {
            trace(panic);
        }
    }));
}

/// Raises an SQL error.
fn raise(code: PgSqlErrorCode, message: &str, hint: &str) -> ! {
    let report = pg_sys::panic::ErrorReport::new(code, message.to_owned(), "pg_regram");
    report.set_hint(hint).report(PgLogLevel::ERROR);
    unreachable!("reporting an error does not return")
}
