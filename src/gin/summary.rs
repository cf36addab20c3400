//! What a backend remembers of an index's pending list, so that it need not read that again.
//!
//! Even searched, the list costs some cache misses for every row, at every scan. But a page of it
//! never changes once another follows it, until it is merged into the trees. So the keys of such
//! pages are kept, and a scan reads on after the last. That holds only until the list's head is
//! merged, which its LSN tells. An index whose changes are not logged has no summary.

use rustc_hash::FxHashMap;

use crate::graph::{Choice, OFFSET_BITS, Postings, Row, Sink, Term};
use crate::similarity::{Bound, Extent};
use crate::trigram::Key;

/// Scans that search the list before it is summarised, which takes as long as they did.
const PATIENCE: u32 = 4;

/// Bytes of a summary. The rest of a longer list is searched.
const MAX_MEMORY: usize = 8 << 20;

/// The summary of one column.
#[derive(Default)]
pub struct Summary {
    /// The first block of the list with its LSN, and the last block that it has whole.
    pub(super) head: Option<(u32, u64)>,
    pub(super) last: Option<u32>,
    scans: u32,
    rows: Vec<Row>,
    /// For each key, the places in `rows` of those that have it.
    lists: FxHashMap<Key, Vec<u32>>,
    /// Those keys, and how many of them are in order.
    keys: Vec<Key>,
    sorted: usize,
    entries: usize,
}

impl Summary {
    pub fn memory(&self) -> usize {
        64 * self.lists.capacity() + 6 * self.entries + 16 * self.rows.len()
    }

    /// Whether it has seen no list since it was last started afresh.
    pub fn is_idle(&self) -> bool {
        self.scans == 0
    }

    /// Notes a scan of a list that is not empty.
    pub(super) fn start_scan(&mut self) {
        self.scans = self.scans.saturating_add(1);
    }

    pub(super) fn is_growing(&self) -> bool {
        self.scans > PATIENCE && self.memory() < MAX_MEMORY
    }

    /// Adds keys of a row, which may be more of the last one's, or the same again.
    pub(super) fn add(&mut self, row: Row, keys: impl Iterator<Item = Key>) {
        if self.rows.last() != Some(&row) {
            self.rows.push(row);
        }
        let place = self.rows.len() as u32 - 1;
        for key in keys {
            let list = self.lists.entry(key).or_default();
            self.keys.extend(list.is_empty().then_some(key));
            if list.last() != Some(&place) {
                list.push(place);
                self.entries += 1;
            }
        }
    }

    /// Makes the keys that were added ready to be searched.
    pub(super) fn settle(&mut self) {
        if self.sorted < self.keys.len() {
            // The stable sort finds the part that is sorted already.
            self.keys.sort();
            self.sorted = self.keys.len();
        }
    }

    fn lists<'a>(&'a self, term: &'a Term) -> impl Iterator<Item = &'a Vec<u32>> {
        let (first, last) = term.bounds();
        let keys = self.keys[self.keys.partition_point(|&key| key < first)..].iter();
        keys.take_while(move |&&key| key <= last)
            .filter(|&&key| term.accepts(key))
            .map(|key| &self.lists[key])
    }

    /// The sorted places of the rows that have any of some terms.
    fn places<'a>(&self, terms: impl IntoIterator<Item = &'a Term>) -> Vec<u32> {
        crate::interrupt::check();
        let mut places = Vec::new();
        terms.into_iter().for_each(|term| places.extend(self.lists(term).flatten()));
        places.sort_unstable();
        places.dedup();
        places
    }

    /// The rows that may score `least`.
    pub(super) fn similar(&self, bound: &Bound, least: f64) -> Option<Vec<Row>> {
        let table = Extent {
            blocks: self.rows.len().div_ceil(1 << OFFSET_BITS) as u32,
            offsets: 1 << OFFSET_BITS,
        };
        let mut rows = Vec::new();
        if !self.rows.is_empty() {
            bound.candidates(self, table, least, |place| rows.push(self.rows[place as usize]))?;
        }
        Some(rows)
    }

    /// The rows that pass a graph or are opaque.
    pub(super) fn search(&self, choice: &Choice) -> Vec<Row> {
        let mut places = self.places(choice.first_cut());
        if !places.is_empty() {
            let terms: Vec<_> =
                choice.packed.terms.iter().map(|term| self.places([term])).collect();
            places.retain(|place| {
                choice.packed.accepts(|term| terms[term].binary_search(place).is_ok())
            });
        }
        places.extend(self.places([&Term::Key(Key::OPAQUE)]));
        places.into_iter().map(|place| self.rows[place as usize]).collect()
    }
}

/// As an index whose rows are the places.
impl Postings for Summary {
    fn read(&self, term: &Term, sink: &mut impl Sink) -> Option<()> {
        let mut run = Vec::new();
        self.lists(term).try_for_each(|list| {
            run.clear();
            run.extend(list.iter().map(|&place| Row::from(place)));
            sink.take(&run)
        })
    }
}
