//! Bitmap scans of our GIN indexes.
//!
//! For patterns, the keys are chosen by their frequencies and the sieve reads their lists. Whatever
//! the sieve is not sure to do as GIN would, GIN does, with the chosen keys. Similarity has a
//! scan of its own.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pgrx::pg_sys;

use super::pending::with_summary;
use super::{Column, choose, column, similar};
use crate::graph::{
    Choice, Lists, Lookup, OFFSET_BITS, Packed, Postings, Reader, Row, Table, Term,
};
use crate::pg::condition::Condition;
use crate::pg::server::{self, Argument, Bitmap, Index, Scan};
use crate::pg::settings::{ACCELERATE, Accelerate};
use crate::search::Lease;
use crate::similarity::Extent;
use crate::trigram::Key;

/// The server scans once for each pattern of a list, into one bitmap. Past this many, a table of up to so many
/// pages is passed whole, for that is quicker than compiling a pattern.
const LONG_LIST: u32 = 256;
const FEW_PAGES: u32 = 32;

/// Nanoseconds for a page of a table that has to come from the disk, beside others.
const COLD_PAGE: f64 = 30_000.0;

/// Pages that are asked for at once. More are left to the server, for a `LIMIT` may not want them.
const MAX_PREFETCHED: usize = 1024;

thread_local! {
    /// The graphs for the scan that GIN is starting. A pattern without one is only rechecked.
    static CHOSEN: RefCell<Vec<(Argument, Option<Rc<Packed>>)>> = const { RefCell::new(Vec::new()) };
    /// The latest scan, and how many times in a row it has run.
    static REPEATS: Cell<(usize, u32)> = const { Cell::new((0, 0)) };
}

/// What GIN's own scan should look up for a condition. `None` is all rows, and no key.
pub fn graph(argument: Argument) -> Option<Rc<Packed>> {
    let chosen =
        CHOSEN.with_borrow(|chosen| Some(chosen.iter().find(|own| own.0 == argument)?.1.clone()));
    chosen.unwrap_or_else(|| match Condition::of_scan(argument) {
        Condition::Patterns(searches) => Some(searches[0].packed(Lookup::Ranges)),
        _ => Some(Rc::new(Packed::everything())),
    })
}

/// Whether we may read the lists ourselves, at the price of a lock on the whole index in a
/// serializable transaction.
pub fn can_count() -> bool {
    ACCELERATE.get() != Accelerate::Off && !server::checks_old_snapshots()
}

/// Who reads the lists for a scan, given whether all its conditions are patterns.
pub fn reader(has_only_patterns: bool) -> Reader {
    // GIN's predicate locks are finer than ours.
    let is_ours = has_only_patterns && can_count() && !server::settings().is_serializable;
    if is_ours { Reader::Sieve } else { Reader::Gin }
}

/// The size of an index's table, unless it is of a kind whose rows we cannot number.
pub fn extent(index: &Index) -> Option<Extent> {
    /// Above `MaxHeapTuplesPerPage`: a row takes a line pointer and a header.
    const OFFSETS: usize = pg_sys::BLCKSZ as usize / 28 + 1;

    let table = index.table();
    table.is_heap().then(|| Extent { blocks: table.blocks(), offsets: OFFSETS })
}

pub fn scan(scan: &Scan, bitmap: &mut Bitmap) {
    let (latest, repeats) = REPEATS.get();
    let repeats =
        if latest == scan.number() && !bitmap.is_empty() { repeats.saturating_add(1) } else { 0 };
    REPEATS.set((scan.number(), repeats));
    if repeats > LONG_LIST && scan.index.table().blocks() <= FEW_PAGES {
        return scan.pass_all(bitmap);
    }

    let (keys, mut patterns) = (scan.keys(), Vec::new());
    for key in &keys {
        let Some(argument) = key.argument else { continue };
        match Condition::of_scan(argument) {
            Condition::Patterns(searches) => {
                patterns.extend(searches.into_iter().map(|search| (argument, key.column, search)));
            }
            Condition::Similar(wanted) => {
                scan.begin_ours();
                if similar::scan(&column(&scan.index, key.column), &wanted, bitmap).is_none() {
                    bitmap.add_table(&scan.index.table());
                }
                return;
            }
            Condition::Anything => return scan.pass_all(bitmap),
            Condition::Nothing => return,
        }
    }

    if reader(keys.iter().all(|key| key.argument.is_some())) == Reader::Sieve
        && let Some(rows) = sift(&lookups(&scan.index, &patterns, Reader::Sieve))
    {
        // No serializable transaction gets here, so the lock is not late.
        scan.begin_ours();
        prefetch(&scan.index, &rows);
        return bitmap.add_rows(&rows);
    }
    leave_to_gin(scan, &lookups(&scan.index, &patterns, Reader::Gin), bitmap);
}

/// One pattern of a scan.
struct PatternLookup<'a> {
    argument: Argument,
    column: Column<'a>,
    choice: Rc<Choice>,
}

/// The lookups for a scan's patterns, cheapest first.
fn lookups<'a>(
    index: &'a Index,
    patterns: &[(Argument, usize, Lease)],
    reader: Reader,
) -> Vec<PatternLookup<'a>> {
    let lookup = |(argument, number, search): &(Argument, usize, Lease)| {
        let column = column(index, *number);
        PatternLookup { argument: *argument, choice: choose(&column, search, reader), column }
    };
    let mut lookups: Vec<_> = patterns.iter().map(lookup).collect();
    lookups.sort_by(|a, b| a.choice.total_cost().total_cmp(&b.choice.total_cost()));
    lookups
}

/// The candidates of a scan. `None` leaves it to GIN.
fn sift(lookups: &[PatternLookup]) -> Option<Vec<Row>> {
    let memory = server::settings().work_mem;
    let first = lookups.first().filter(|first| !first.choice.packed.is_everything())?;
    let mut unsifted = Lists {
        rows: with_summary(&first.column, |summary| first.column.pending(&first.choice, summary))?,
        most: memory / size_of::<Row>(),
    };
    let mut rows = None;
    for PatternLookup { column, choice, .. } in lookups {
        column.read(&Term::Key(Key::OPAQUE), &mut unsifted)?;
        let page_cost = if server::is_cache_cold() { COLD_PAGE } else { choice.table.page_cost };
        rows = Some(choice.sift_for(Table { page_cost, ..choice.table }, column, rows, memory)?);
    }
    rows.as_mut()?.extend(unsifted.rows);
    rows
}

/// From a cold cache, most of a search is waiting for the candidates' pages one after the other.
pub(super) fn prefetch(index: &Index, rows: &[Row]) {
    if server::is_cache_cold() {
        let pages = rows.chunk_by(|a, b| a >> OFFSET_BITS == b >> OFFSET_BITS);
        let blocks: Vec<_> =
            pages.map(|rows| (rows[0] >> OFFSET_BITS) as u32).take(MAX_PREFETCHED + 1).collect();
        if blocks.len() <= MAX_PREFETCHED {
            index.table().prefetch(&blocks);
        }
    }
}

fn leave_to_gin(scan: &Scan, lookups: &[PatternLookup], bitmap: &mut Bitmap) {
    struct Forget;
    impl Drop for Forget {
        fn drop(&mut self) {
            CHOSEN.take();
        }
    }

    // A pattern is not looked up if rechecking the rows of a better one is cheaper.
    let is_outdone = |own: &PatternLookup| {
        let outdoes = |other: &PatternLookup| {
            other.column.number == own.column.number && other.choice.total_cost() < own.choice.cost
        };
        lookups.iter().any(outdoes)
    };
    let graph = |own: &PatternLookup| {
        (own.argument, (!is_outdone(own)).then(|| Rc::clone(&own.choice.packed)))
    };
    let _forget = Forget;
    CHOSEN.set(lookups.iter().map(graph).collect());
    scan.leave_to_stock(bitmap);
}
