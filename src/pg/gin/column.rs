//! Reads one column of a GIN index, locking pages in the order that GIN's own scans do.
//!
//! Entries are never deleted and splits move them only to the right, so the entry tree is read a
//! page at a time. In a posting tree and in the pending list the next page is locked before the
//! last is released, which keeps VACUUM from deleting it.

use std::cell::RefCell;

use pgrx::PgRelation;
use pgrx::pg_sys;
use rustc_hash::FxHashMap;

use super::pages::{List, META_BLOCK, Page, Position, ROOT_BLOCK};
use crate::graph::{Packed, Postings, Row, Sink, Term};
use crate::interrupt;
use crate::trigram::Key;

/// A column of a GIN index that has our operator class.
pub struct Column<'a> {
    pub index: &'a PgRelation,
    /// Counted from 0.
    pub number: usize,
    is_multicolumn: bool,
    decoded: RefCell<Vec<Row>>,
}

/// A cancel cannot take effect under a page lock, so a long walk gives up when one is waiting.
fn may_go_on() -> Option<()> {
    // SAFETY: a plain read of the backend's own flag.
    (unsafe { (&raw const pg_sys::InterruptPending).read_volatile() } == 0).then_some(())
}

impl<'a> Column<'a> {
    pub fn new(index: &'a PgRelation, number: usize) -> Self {
        // SAFETY: an open index has its `pg_index` row.
        let is_multicolumn = unsafe { (*index.rd_index).indnkeyatts } > 1;
        Self { index, number, is_multicolumn, decoded: RefCell::default() }
    }

    fn position(&self, key: Key) -> Position {
        (self.number as u16 + 1, false, key)
    }

    /// Calls `visit` with the list of each key of a term. A tree is visited under no lock.
    pub(super) fn lists(
        &self,
        term: &Term,
        mut visit: impl FnMut(List) -> Option<()>,
    ) -> Option<()> {
        let (first, last) = (self.position(term.bounds().0), self.position(term.bounds().1));
        let (mut next, mut trees) = (Some(ROOT_BLOCK), Vec::new());
        while let Some(block) = next {
            interrupt::check();
            let page = Page::lock(self.index, block);
            next = page.right();
            // An inner entry holds its child's greatest key, except the last of a level.
            let is_unbounded = !page.is_leaf() && next.is_none();
            let (mut low, mut high) = (0, page.entries().checked_sub(is_unbounded.into())?);
            while low < high {
                let middle = low.midpoint(high);
                if page.position(middle, self.is_multicolumn)? < first {
                    low = middle + 1
                } else {
                    high = middle
                }
            }
            if !page.is_leaf() && low < page.entries() {
                next = Some(page.child(low)?);
                continue;
            }
            for entry in low..page.entries() {
                let position = page.position(entry, self.is_multicolumn)?;
                if position <= last && term.accepts(position.2) {
                    match page.list(entry)? {
                        List::Tree { root } => trees.push(root),
                        list => visit(list)?,
                    }
                }
                if position >= last {
                    next = None;
                    break;
                }
            }
            drop(page);
            trees.drain(..).try_for_each(|root| visit(List::Tree { root }))?;
        }
        Some(())
    }

    /// A leaf of a posting tree, by way of the child that `pick` takes of each page's children.
    pub(super) fn descend(
        &self,
        mut block: u32,
        mut pick: impl FnMut(usize) -> usize,
    ) -> Option<Page<'a>> {
        loop {
            let page = Some(Page::lock(self.index, block)).filter(Page::is_in_posting_tree)?;
            if page.is_leaf() {
                return Some(page);
            }
            may_go_on()?;
            block = page.posting_child(pick(Some(page.children()).filter(|&count| count > 0)?))?;
        }
    }

    fn read_tree(&self, root: u32, sink: &mut impl Sink) -> Option<()> {
        let (mut page, mut least) = (self.descend(root, |_| 0)?, 0);
        loop {
            let greatest = page.right_bound()?;
            if sink.wants(least..=greatest) {
                page.segments(|segment, bounds| match sink.wants(bounds) {
                    true => sink.take(segment.decode(&mut self.decoded.borrow_mut())),
                    false => Some(()),
                })?;
            }
            least = greatest;
            let Some(right) = page.right().filter(|_| sink.wants(least..=Row::MAX)) else {
                return Some(());
            };
            may_go_on()?;
            page = Some(Page::lock(self.index, right)).filter(Page::is_in_posting_tree)?;
        }
    }

    pub(super) fn pending_rows(&self) -> f64 {
        Page::lock(self.index, META_BLOCK).pending_rows().unwrap_or(0).max(0) as f64
    }

    /// The rows of the pending list that pass a graph or are opaque. A row leaves that list only
    /// after it is in the trees, so one that is read first and the trees second misses none.
    pub fn pending(&self, packed: &Packed) -> Option<Vec<Row>> {
        let mut page = Page::lock(self.index, META_BLOCK);
        let Some(head) = page.pending_head() else { return Some(Vec::new()) };

        let opaque = Term::Key(Key::OPAQUE);
        let terms = packed.terms.iter().chain([&opaque]).enumerate();
        let (ranges, keys): (Vec<_>, Vec<_>) = terms.partition(|(_, term)| term.is_range());
        let ranges: Vec<_> =
            ranges.into_iter().map(|(number, term)| (number, term.bounds(), term)).collect();
        let keys: FxHashMap<Key, usize> =
            keys.into_iter().map(|(number, term)| (term.bounds().0, number)).collect();

        // For each term, the last row that had it. A row's entries are next to each other.
        let mut seen_in = vec![None; packed.terms.len() + 1];
        let mut rows = Vec::new();
        let mut next = Some(head);
        while let Some(block) = next {
            may_go_on()?;
            page = Some(Page::lock(self.index, block)).filter(Page::is_in_pending_list)?;
            next = page.right();
            for entry in 0..page.entries() {
                let position @ (_, _, key) = page.position(entry, self.is_multicolumn)?;
                let in_ranges = ranges.iter().filter(|(_, (first, last), term)| {
                    (first..=last).contains(&&key) && term.accepts(key)
                });
                for term in in_ranges.map(|range| range.0).chain(keys.get(&key).copied()) {
                    let row = page.pending_row(entry)?;
                    if position == self.position(key) && rows.last() != Some(&row) {
                        seen_in[term] = Some(row);
                        if key == Key::OPAQUE || packed.accepts(|term| seen_in[term] == Some(row)) {
                            rows.push(row);
                        }
                    }
                }
            }
        }
        drop(page);
        Some(rows)
    }
}

impl Postings for Column<'_> {
    fn read(&self, term: &Term, sink: &mut impl Sink) -> Option<()> {
        self.lists(term, |list| match list {
            List::Inline { segment, .. } => {
                sink.take(segment.decode(&mut self.decoded.borrow_mut()))
            }
            List::Tree { root } => self.read_tree(root, sink),
            List::Empty => Some(()),
        })
    }
}
