//! The candidates that the planner has found, kept for the scan that follows.
//!
//! A row is in the index before anybody can see it. So what was read after a snapshot was taken
//! serves every scan that sees no more than that snapshot did.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::column::Column;
use crate::graph::{Choice, Row};
use crate::pg::server::snapshot::View;

/// Searches that are kept, and their rows.
const MAX_SEARCHES: usize = 256;
const MAX_ROWS: usize = 1 << 19;

/// The candidates of a search.
#[derive(Clone, Default)]
pub struct Found {
    /// Those of the trees, sorted.
    pub rows: Vec<Row>,
    /// Those that are pending or opaque, of which the trees tell nothing.
    pub others: Vec<Row>,
}

pub enum Name {
    Pattern(Rc<Choice>),
    Similar(Vec<u8>, f64),
}

struct Kept {
    /// The index, its file and its column.
    column: (Oid, Oid, usize),
    name: Name,
    found: Found,
}

thread_local! {
    static KEPT: RefCell<(Option<View>, Vec<Kept>)> = const { RefCell::new((None, Vec::new())) };
}

fn identity(column: &Column) -> (Oid, Oid, usize) {
    (column.pages.relation.oid(), column.pages.relation.file(), column.number)
}

/// Keeps what was read under the active snapshot.
pub fn keep(column: &Column, name: Name, found: &Found) {
    let Some(active) = View::active() else { return };
    KEPT.with_borrow_mut(|(view, all)| {
        if view.replace(active) != *view {
            all.clear();
        }
        let rows = all
            .iter()
            .map(|kept| &kept.found)
            .chain([found])
            .map(|found| found.rows.len() + found.others.len());
        if all.len() < MAX_SEARCHES && rows.sum::<usize>() <= MAX_ROWS {
            all.push(Kept { column: identity(column), name, found: found.clone() });
        }
    });
}

/// Takes what is kept of a search, if it serves a scan with this view.
pub fn take(column: &Column, name: &Name, seen: &dyn Fn() -> Option<View>) -> Option<Found> {
    let is_named = |kept: &Kept| match (&kept.name, name) {
        _ if kept.column != identity(column) => false,
        (Name::Pattern(one), Name::Pattern(other)) => Rc::ptr_eq(one, other),
        (Name::Similar(one, least), Name::Similar(other, wanted)) => {
            one == other && least == wanted
        }
        _ => false,
    };
    KEPT.with_borrow_mut(|(view, all)| {
        let kept = all.swap_remove(all.iter().position(is_named)?);
        (seen() == *view).then_some(kept.found)
    })
}
