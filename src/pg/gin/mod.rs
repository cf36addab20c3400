//! `gin_regram_ops`: its scans, its statistics and its build.

mod build;
mod pending;
mod scan;
mod similar;
mod statistics;

pub use build::build;
pub use pending::insert_limits;
pub use scan::{can_count, extent, graph, reader, scan};
pub use statistics::{Frequencies, choose, recount};

use super::server::Index;

pub type Column<'a> = crate::gin::Column<&'a Index>;

pub fn column(index: &Index, number: usize) -> Column<'_> {
    Column::new(index, number, index.columns() > 1)
}
