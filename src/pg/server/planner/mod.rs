//! A table that is being planned, its restrictions, its indexes and its paths.

mod draft;
mod index;
mod table;

pub use draft::Draft;
pub(super) use index::indexes_of;
pub use index::{Costs, IndexInfo, IndexPath, Pass};
pub use table::{Restriction, Table};
