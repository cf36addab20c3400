//! Small safe types around the server's C interface: the only `unsafe` in the crate.
//!
//! | module | wraps |
//! |---|---|
//! | `hooks`, `routines`, `builds`, `scans` | the server's calls to us, each with its contract |
//! | `exports`, `support`, `call`, `rows` | the SQL functions, and the operator classes' |
//! | `expr`, `planner` | a clause; a table and an index being planned, and their paths |
//! | `executor`, `stand_in`, `nearest` | a plan node and its compiled expressions; our own scan node |
//! | `relation`, `storage`, `peek`, `catalog` | an open index, its locked pages, its table's values, and what objects are |
//! | `datum`, `value`, `text`, `regex`, `trgm` | values, and the engines that we must agree with |
//! | `version`, `sys` | all that differs between versions, and what pgrx does not bind |
//!
//! Two things hold throughout, and the safety notes rely on them.
//!
//! - A backend has one thread, and every call into the server goes through pgrx's guard. That
//!   turns an error into a panic, so Rust values are dropped in order before the error goes on.
//! - A *handle*, such as [`Expr`] or [`Table`], points into the planner's or the executor's memory.
//!   Only this folder can make one, and it lends them for the length of one hook or call. Nothing
//!   keeps a handle for longer.

#![allow(unsafe_code)]

mod builds;
mod call;
pub mod catalog;
pub mod datum;
mod executor;
mod exports;
mod expr;
mod guard;
mod hooks;
mod list;
mod nearest;
mod peek;
mod planner;
pub mod regex;
mod relation;
mod routines;
mod rows;
mod scans;
mod stand_in;
mod storage;
mod support;
mod sys;
pub mod text;
pub mod trgm;
mod value;
mod version;

use pgrx::pg_sys::panic::{CaughtError, ErrorReport, ErrorReportWithLevel};
use pgrx::prelude::*;

pub use builds::Heap;
pub use call::Call;
pub use executor::PlanNode;
pub use expr::{Connective, Expr, FunctionCall, Parameter, Quantifier};
pub use guard::guard;
pub(crate) use guard::guarded_fn;
pub use nearest::{Cursor, Ordering};
pub use peek::Peek;
pub use planner::{Costs, Draft, IndexInfo, IndexPath, Pass, Restriction, Table};
pub use relation::{Index, Method, Relation};
pub use rows::Rows;
pub use scans::{Argument, Bitmap, Scan};
pub use stand_in::{Invocation, StandIn};
pub use storage::{NewPages, TemporaryFile, is_cache_cold};
pub use value::{TextArray, Value};
pub use version::checks_old_snapshots;

pgrx::pg_module_magic!();

/// May run while the relcache builds an index's entry, so it must not read the catalogs.
#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    crate::interrupt::install(|| {
        check_for_interrupts!();
    });
    keep_backtraces_for_bugs();
    super::settings::define();
    // SAFETY: the server copies the string.
    unsafe { pg_sys::MarkGUCPrefixReserved(c"regram".as_ptr()) };
    catalog::watch();
    builds::watch();
    nearest::register();
    hooks::install();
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
pub fn raise(code: PgSqlErrorCode, message: &str, hint: &str) -> ! {
    ErrorReport::new(code, message.to_owned(), "pg_regram")
        .set_hint(hint)
        .report(PgLogLevel::ERROR);
    unreachable!("reporting an error does not return")
}

/// The server's own settings that we go by.
pub struct Settings {
    /// In bytes.
    pub work_mem: usize,
    pub maintenance_work_mem: usize,
    pub gin_pending_list_limit: usize,
    pub cpu_tuple_cost: f64,
    pub random_page_cost: f64,
    pub enable_indexscan: bool,
    pub is_serializable: bool,
}

#[inline]
pub fn settings() -> Settings {
    // SAFETY: plain reads of the backend's own variables.
    unsafe {
        Settings {
            work_mem: pg_sys::work_mem as usize * 1024,
            maintenance_work_mem: pg_sys::maintenance_work_mem as usize * 1024,
            gin_pending_list_limit: pg_sys::gin_pending_list_limit as usize * 1024,
            cpu_tuple_cost: pg_sys::cpu_tuple_cost,
            random_page_cost: pg_sys::random_page_cost,
            enable_indexscan: pg_sys::enable_indexscan,
            is_serializable: pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32,
        }
    }
}

/// Whether anybody has set `gin_pending_list_limit`, if only to its default.
pub fn is_pending_list_limit_set() -> bool {
    thread_local! {
        static RECORD: Option<*const pg_sys::config_generic> = version::setting(c"gin_pending_list_limit");
    }
    // SAFETY: the record of a built-in setting stays where it is.
    RECORD.with(|record| {
        record.is_none_or(|record| unsafe { (*record).source } != pg_sys::GucSource::PGC_S_DEFAULT)
    })
}
