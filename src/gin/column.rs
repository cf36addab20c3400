//! Reads one column of a GIN index, locking pages in the order that GIN's own scans do.
//!
//! Entries are never deleted and splits move them only to the right, so the entry tree is read a
//! page at a time. In a posting tree and in the pending list the next page is locked before the
//! last is released, which keeps VACUUM from deleting it.

use std::cell::RefCell;
use std::ops::Deref;

use super::layout::ROOT_BLOCK;
use super::page::{List, Page, Position};
use crate::graph::{Postings, Row, Sink, Term};
use crate::interrupt;
use crate::trigram::Key;

/// The pages of an index.
pub trait Pages {
    /// A page that nobody can change until this is dropped.
    type Locked: Deref<Target = [u8]>;

    fn lock(&self, block: u32) -> Self::Locked;

    fn blocks(&self) -> u32;

    /// Whether each change of a page gives it a new LSN.
    fn is_logged(&self) -> bool {
        false
    }

    /// A cancel cannot take effect under a lock, so a long walk gives up when one is waiting.
    fn may_go_on(&self) -> bool;
}

/// A column of a GIN index that has our operator class.
pub struct Column<P> {
    pub pages: P,
    /// Counted from 0.
    pub number: usize,
    pub(super) is_multicolumn: bool,
    pub(super) decoded: RefCell<Vec<Row>>,
}

impl<P: Pages> Column<P> {
    pub fn new(pages: P, number: usize, is_multicolumn: bool) -> Self {
        Self { pages, number, is_multicolumn, decoded: RefCell::default() }
    }

    pub(super) fn position(&self, key: Key) -> Position {
        (self.number as u16 + 1, false, key)
    }

    /// The next page of a walk that holds a lock, if it is of the expected kind.
    pub(super) fn step(&self, block: u32, is_expected: impl Fn(Page) -> bool) -> Option<P::Locked> {
        let locked = self.pages.may_go_on().then(|| self.pages.lock(block))?;
        is_expected(Page::new(&locked)).then_some(locked)
    }

    pub(super) fn lists(&self, term: &Term, visit: impl FnMut(List) -> Option<()>) -> Option<()> {
        let (first, last) = term.bounds();
        self.lists_between(
            self.position(first),
            self.position(last),
            |key| term.accepts(key),
            visit,
        )
    }

    /// Calls `visit` with the list of each accepted entry. A tree is visited under no lock.
    ///
    /// The walk ends because each step goes down a level or right, to greater keys.
    fn lists_between(
        &self,
        first: Position,
        last: Position,
        accepts: impl Fn(Key) -> bool,
        mut visit: impl FnMut(List) -> Option<()>,
    ) -> Option<()> {
        let (mut next, mut trees) = (Some(ROOT_BLOCK), Vec::new());
        while let Some(block) = next {
            interrupt::check();
            let locked = self.pages.lock(block);
            let page = Page::new(&locked);
            next = page.right();
            // An inner entry holds its child's greatest key, except the last of a level.
            let is_unbounded = !page.is_leaf() && next.is_none();
            let bounded = 0..page.entries().checked_sub(is_unbounded.into())?;
            let start = page.seek(bounded, first, self.is_multicolumn)?;
            if !page.is_leaf() && start < page.entries() {
                next = Some(page.child(start)?);
                continue;
            }
            for entry in start..page.entries() {
                let position = page.position(entry, self.is_multicolumn)?;
                if position <= last && accepts(position.2) {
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
            drop(locked);
            trees.drain(..).try_for_each(|root| visit(List::Tree { root }))?;
        }
        Some(())
    }

    fn read_list(&self, list: List, sink: &mut impl Sink) -> Option<()> {
        match list {
            List::Inline { segment, .. } if sink.wants(segment.first..=Row::MAX) => {
                sink.take(segment.decode(&mut self.decoded.borrow_mut()))
            }
            List::Tree { root } => self.read_tree(root, sink),
            List::Inline { .. } | List::Empty => Some(()),
        }
    }

    /// Reads the rows whose value is NULL.
    pub fn read_nulls(&self, sink: &mut impl Sink) -> Option<()> {
        // Our columns have no other placeholder, since every value has a key.
        let [first, last] =
            [i64::MIN, i64::MAX].map(|key| (self.number as u16 + 1, true, Key(key)));
        self.lists_between(first, last, |_| true, |list| self.read_list(list, sink))
    }
}

impl<P: Pages> Postings for Column<P> {
    fn read(&self, term: &Term, sink: &mut impl Sink) -> Option<()> {
        self.lists(term, |list| self.read_list(list, sink))
    }
}
