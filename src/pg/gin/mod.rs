//! `gin_regram_ops`: its scans, its statistics and its build.

mod build;
mod column;
mod pending;
mod scan;
mod similar;
mod statistics;

pub use build::build;
pub use column::{can_count, column, extent, reader};
pub use pending::insert_limits;
pub use scan::{graph, scan};
pub use statistics::{Frequencies, choose, recount};
