//! The pending list, in which new rows wait with all their keys.
//!
//! A row leaves the list only after it is in the trees. So whoever reads the list first and the
//! trees second misses none.

use std::ops::Range;

use super::column::{Column, Pages};
use super::layout::META_BLOCK;
use super::page::Page;
use crate::graph::{Packed, Row, Term};
use crate::trigram::Key;

impl<P: Pages> Column<P> {
    pub fn pending_count(&self) -> f64 {
        Page::new(&self.pages.lock(META_BLOCK)).pending_rows().unwrap_or(0).max(0) as f64
    }

    /// All rows of the list, sorted.
    pub fn all_pending(&self) -> Option<Vec<Row>> {
        let mut rows = Vec::new();
        self.walk_pending(|page, entries, _| {
            rows.push(page.pending_row(entries.start)?);
            Some(())
        })?;
        rows.sort_unstable();
        rows.dedup();
        Some(rows)
    }

    /// The rows of the list that pass a graph or are opaque. A row's entries are sorted, so it is
    /// searched for just the terms that the graph asks about: mostly one.
    pub fn pending(&self, packed: &Packed) -> Option<Vec<Row>> {
        let opaque = Term::Key(Key::OPAQUE);
        let mut rows = Vec::new();
        // The terms on the earlier pages of a row that fills several. The last is `opaque`.
        let mut earlier = vec![false; packed.terms.len() + 1];
        let mut has_earlier = false;
        self.walk_pending(|page, entries, is_last| {
            let has = |number: usize, entries: Range<usize>| {
                let term = packed.terms.get(number).unwrap_or(&opaque);
                self.has_term(page, entries, term).unwrap_or(true)
            };
            if !is_last {
                for (number, had) in earlier.iter_mut().enumerate() {
                    *had = *had || has(number, entries.clone());
                }
                has_earlier = true;
                return Some(());
            }
            // In an index of one column, an opaque value is a row of two entries.
            let may_be_opaque = self.is_multicolumn || entries.len() <= 2;
            let has = |number: usize| earlier[number] || has(number, entries.clone());
            if (may_be_opaque && has(packed.terms.len())) || packed.accepts(has) {
                rows.push(page.pending_row(entries.start)?);
            }
            if std::mem::take(&mut has_earlier) {
                earlier.fill(false);
            }
            Some(())
        })?;
        Some(rows)
    }

    #[inline]
    fn has_term(&self, page: Page, entries: Range<usize>, term: &Term) -> Option<bool> {
        let (first, last) = term.bounds();
        let start = page.seek(entries.clone(), self.position(first), self.is_multicolumn)?;
        for entry in start..entries.end {
            let position = page.position(entry, self.is_multicolumn)?;
            if position > self.position(last) || term.accepts(position.2) {
                return Some(position <= self.position(last));
            }
        }
        Some(false)
    }

    /// Calls `visit` with the entries that each row has on a page, and whether they are its last.
    fn walk_pending(
        &self,
        mut visit: impl FnMut(Page, Range<usize>, bool) -> Option<()>,
    ) -> Option<()> {
        let mut locked = self.pages.lock(META_BLOCK);
        let mut next = Page::new(&locked).pending_head();
        while let Some(block) = next {
            locked = self.step(block, |page| page.is_in_pending_list())?;
            let page = Page::new(&locked);
            next = page.right();
            let mut first = 0;
            while first < page.entries() {
                let entries = page.pending_entries(first)?;
                first = entries.end;
                visit(page, entries, first < page.entries() || page.ends_its_row())?;
            }
        }
        Some(())
    }
}
