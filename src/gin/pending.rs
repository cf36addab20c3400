//! The pending list, in which new rows wait with all their keys.
//!
//! A row leaves the list only after it is in the trees. So whoever reads the list first and the
//! trees second misses none.

use std::ops::Range;

use super::column::{Column, Pages};
use super::layout::META_BLOCK;
use super::page::Page;
use super::summary::Summary;
use crate::graph::{Choice, Packed, Row, Term};
use crate::similarity::Bound;
use crate::trigram::Key;

impl<P: Pages> Column<P> {
    pub fn pending_count(&self) -> f64 {
        Page::new(&self.pages.lock(META_BLOCK)).pending_rows().unwrap_or(0).max(0) as f64
    }

    /// All rows of the list, sorted.
    pub fn all_pending(&self) -> Option<Vec<Row>> {
        let mut rows = Vec::new();
        self.walk(self.head(), |_, page| {
            each_row(page, |entries, _| {
                rows.push(page.pending_row(entries.start)?);
                Some(())
            })
        })?;
        rows.sort_unstable();
        rows.dedup();
        Some(rows)
    }

    /// The rows of the list that pass a graph or are opaque. The summary must be this column's.
    pub fn pending(&self, choice: &Choice, summary: &mut Summary) -> Option<Vec<Row>> {
        let mut search = Search::new(choice);
        self.read_on(summary, |page, entries, is_last| search.take(self, page, entries, is_last))?;
        Some([search.rows, summary.search(choice)].concat())
    }

    /// The rows of the list that may score `least`: of those that are not summarised, all.
    pub fn pending_similar(
        &self,
        bound: &Bound,
        least: f64,
        summary: &mut Summary,
    ) -> Option<Vec<Row>> {
        let mut rows = Vec::new();
        self.read_on(summary, |page, entries, _| {
            rows.push(page.pending_row(entries.start)?);
            Some(())
        })?;
        Some([rows, summary.similar(bound, least)?].concat())
    }

    /// Brings a summary up to date if it is time for that, and shows `visit` the rows that it lacks.
    fn read_on(
        &self,
        summary: &mut Summary,
        mut visit: impl FnMut(Page, Range<usize>, bool) -> Option<()>,
    ) -> Option<()> {
        let start = summary.anchor.and_then(|anchor| self.anchored(anchor)).unwrap_or_else(|| {
            if summary.memory() > 0 {
                *summary = Summary::default();
            }
            self.head()
        });
        if start.1.is_some() {
            summary.start_scan();
        }
        let (mut is_growing, mut is_within_row) = (true, false);
        let walked = self.walk(start, |block, page| {
            is_growing &= page.right().is_some() && page.lsn() != 0 && summary.is_growing();
            // A row that fills several pages may be summarised only in part, so it is shown too.
            if !is_growing || !page.ends_its_row() || is_within_row {
                each_row(page, |entries, is_last| visit(page, entries, is_last))?;
            }
            is_within_row = !page.ends_its_row();
            if is_growing {
                each_row(page, |entries, _| self.summarise(page, entries, summary))?;
                summary.anchor = (!is_within_row).then_some((block, page.lsn())).or(summary.anchor);
            }
            Some(())
        });
        summary.settle();
        walked
    }

    fn summarise(&self, page: Page, entries: Range<usize>, summary: &mut Summary) -> Option<()> {
        let row = page.pending_row(entries.start)?;
        let positions = entries.filter_map(|entry| page.position(entry, self.is_multicolumn));
        summary.add(row, positions.filter(|&own| own == self.position(own.2)).map(|own| own.2));
        Some(())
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

    fn head(&self) -> Start<P> {
        let meta = self.pages.lock(META_BLOCK);
        let head = Page::new(&meta).pending_head();
        (meta, head)
    }

    /// `None` unless the anchor is still as it was, and therefore in the list.
    fn anchored(&self, (block, lsn): (u32, u64)) -> Option<Start<P>> {
        let locked = (block < self.pages.blocks()).then(|| self.pages.lock(block))?;
        let page = Page::new(&locked);
        let next = page.right().filter(|_| page.is_in_pending_list() && page.lsn() == lsn)?;
        Some((locked, Some(next)))
    }

    fn walk(
        &self,
        (mut _locked, mut next): Start<P>,
        mut visit: impl FnMut(u32, Page) -> Option<()>,
    ) -> Option<()> {
        while let Some(block) = next {
            _locked = self.step(block, |page| page.is_in_pending_list())?;
            let page = Page::new(&_locked);
            next = page.right();
            visit(block, page)?;
        }
        Some(())
    }
}

/// A locked page, and the page of the list that follows it.
type Start<P> = (<P as Pages>::Locked, Option<u32>);

/// Calls `visit` with the entries that each row has on a page, and whether they are its last.
fn each_row(page: Page, mut visit: impl FnMut(Range<usize>, bool) -> Option<()>) -> Option<()> {
    let mut first = 0;
    while first < page.entries() {
        let entries = page.pending_entries(first)?;
        first = entries.end;
        visit(entries, first < page.entries() || page.ends_its_row())?;
    }
    Some(())
}

/// A row's entries are sorted. So it is searched for the terms of the first cut, and only if it
/// has one for the others.
struct Search<'a> {
    packed: &'a Packed,
    rarest: Vec<&'a Term>,
    /// The terms on the earlier pages of a row that fills several. The last is `Key::OPAQUE`.
    earlier: Vec<bool>,
    is_within_row: bool,
    rows: Vec<Row>,
}

impl<'a> Search<'a> {
    fn new(choice: &'a Choice) -> Self {
        let (packed, earlier) = (&*choice.packed, vec![false; choice.packed.terms.len() + 1]);
        Self { packed, rarest: choice.first_cut(), earlier, is_within_row: false, rows: Vec::new() }
    }

    fn take(
        &mut self,
        column: &Column<impl Pages>,
        page: Page,
        entries: Range<usize>,
        is_last: bool,
    ) -> Option<()> {
        let Self { packed, rarest, earlier, is_within_row, rows } = self;
        let has_term = |term: &Term| column.has_term(page, entries.clone(), term).unwrap_or(true);
        let has =
            |number: usize| has_term(packed.terms.get(number).unwrap_or(&Term::Key(Key::OPAQUE)));
        if !is_last {
            earlier.iter_mut().enumerate().for_each(|(number, had)| *had = *had || has(number));
            *is_within_row = true;
            return Some(());
        }
        // In an index of one column, an opaque value is a row of two entries.
        let may_be_opaque = column.is_multicolumn || entries.len() <= 2;
        let may_pass = *is_within_row || rarest.iter().any(|term| has_term(term));
        let has = |number: usize| earlier[number] || has(number);
        if (may_be_opaque && has(packed.terms.len())) || (may_pass && packed.accepts(has)) {
            rows.push(page.pending_row(entries.start)?);
        }
        if std::mem::take(is_within_row) {
            earlier.fill(false);
        }
        Some(())
    }
}
