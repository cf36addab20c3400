//! Bitmap scans of our GIN indexes.
//!
//! An operator class is not told its index, and cannot stop GIN from reading every list to its
//! end. So when a plan starts, this backend's description of the index gets our `amgetbitmap`.
//! That chooses the keys by their frequencies and runs the sieve. Whatever the sieve is not sure
//! to do as GIN would, GIN does, with the chosen keys.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::OnceLock;

use pgrx::PgRelation;
use pgrx::pg_sys::{self, Datum, IndexScanDesc, Oid, ScanKeyData, TIDBitmap};
use pgrx::prelude::*;

use super::Column;
use super::pages::OFFSET_BITS;
use crate::graph::{Choice, Lists, Packed, Postings, Reader, Row, Term};
use crate::pg::catalog::Catalog;
use crate::pg::settings::{ACCELERATE, Accelerate};
use crate::pg::{datum, searches, stock};
use crate::trigram::Key;

static GIN_GET_BITMAP: OnceLock<pg_sys::amgetbitmap_function> = OnceLock::new();

/// A pattern as `extractQuery` gets it: the argument, the strategy and the collation.
pub type Query = (Datum, u16, Oid);

thread_local! {
    /// The graphs for the scan that GIN is starting. A pattern without one is only rechecked.
    static CHOSEN: RefCell<Vec<(Query, Option<Rc<Packed>>)>> = const { RefCell::new(Vec::new()) };
}

/// The graph that was chosen for a pattern, if the scan came through us.
pub fn chosen(query: Query) -> Option<Option<Rc<Packed>>> {
    CHOSEN.with_borrow(|chosen| Some(chosen.iter().find(|chosen| chosen.0 == query)?.1.clone()))
}

/// Who reads the lists for a scan, given whether all its conditions are patterns.
pub fn reader(has_only_patterns: bool) -> Reader {
    // Serializable transactions need GIN's predicate locks, and old snapshots its checks.
    // SAFETY: plain reads of settings.
    let needs_gin = unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        if pg_sys::old_snapshot_threshold >= 0 {
            return Reader::Gin;
        }
        pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32
    };
    if has_only_patterns && !needs_gin && ACCELERATE.get() != Accelerate::Off {
        Reader::Sieve
    } else {
        Reader::Gin
    }
}

/// Does nothing for an index that is not ours.
///
/// # Safety
/// `index` is null or open.
pub unsafe fn take_over(index: pg_sys::Relation) {
    // SAFETY: `rd_indam` is this relcache entry's own copy of the access method's routines.
    unsafe {
        if index.is_null() || (*(*index).rd_rel).relam != pg_sys::GIN_AM_OID {
            return;
        }
        if (0..(*(*index).rd_index).indnkeyatts as usize).any(|column| is_ours(index, column)) {
            GIN_GET_BITMAP.get_or_init(|| (*(*index).rd_indam).amgetbitmap);
            (*(*index).rd_indam).amgetbitmap = Some(get_bitmap);
        }
    }
}

/// # Safety
/// `index` is open and has this key column.
unsafe fn is_ours(index: pg_sys::Relation, column: usize) -> bool {
    // SAFETY: by the caller's promise.
    Catalog::get()
        .is_some_and(|catalog| catalog.is_our_family(unsafe { *(*index).rd_opfamily.add(column) }))
}

/// One pattern of a scan.
struct Condition<'a> {
    query: Query,
    column: Column<'a>,
    choice: Rc<Choice>,
}

/// The conditions for some keys of a scan, cheapest first.
///
/// # Safety
/// The keys are on our columns of this index, and are not NULL.
unsafe fn conditions<'a>(
    index: &'a PgRelation,
    keys: &[&ScanKeyData],
    reader: Reader,
) -> Vec<Condition<'a>> {
    let condition = |key: &&ScanKeyData| {
        let column = Column::new(index, key.sk_attno as usize - 1);
        // SAFETY: the argument is `text`, and each key column has a collation.
        let (pattern, collation) =
            unsafe { (datum::bytes(key.sk_argument), *index.rd_indcollation.add(column.number)) };
        let search =
            searches::for_operator(pattern, stock::by_strategy(key.sk_strategy.into()), collation);
        Condition {
            query: (key.sk_argument, key.sk_strategy, collation),
            choice: column.choose(&search, reader),
            column,
        }
    };
    let mut conditions: Vec<_> = keys.iter().map(condition).collect();
    conditions.sort_by(|a, b| a.choice.total_cost().total_cmp(&b.choice.total_cost()));
    conditions
}

#[pg_guard]
unsafe extern "C-unwind" fn get_bitmap(scan: IndexScanDesc, bitmap: *mut TIDBitmap) -> i64 {
    struct Forget;
    impl Drop for Forget {
        fn drop(&mut self) {
            CHOSEN.take();
        }
    }

    // SAFETY: the scan is running, so its index is open and its keys are set. GIN's function
    // gets the arguments as they came.
    unsafe {
        let index = PgRelation::from_pg((*scan).indexRelation);
        let keys = (0..(*scan).numberOfKeys as usize).map(|key| &*(*scan).keyData.add(key));
        let (ours, others): (Vec<_>, Vec<_>) = keys.partition(|key| {
            key.sk_flags & pg_sys::SK_ISNULL as i32 == 0
                && is_ours(index.as_ptr(), key.sk_attno as usize - 1)
        });
        if reader(others.is_empty()) == Reader::Sieve
            && let Some(rows) =
                sift(&conditions(&index, &ours, Reader::Sieve), pg_sys::work_mem as usize * 1024)
        {
            count_scan(scan);
            return add_rows(bitmap, &rows);
        }

        // A pattern is not looked up if rechecking the rows of a better one is cheaper.
        let conditions = conditions(&index, &ours, Reader::Gin);
        let is_outdone = |own: &Condition| {
            conditions.iter().any(|other| {
                other.column.number == own.column.number
                    && other.choice.total_cost() < own.choice.cost
            })
        };
        let _forget = Forget;
        CHOSEN.set(
            conditions
                .iter()
                .map(|own| (own.query, (!is_outdone(own)).then(|| Rc::clone(&own.choice.packed))))
                .collect(),
        );
        let gin = GIN_GET_BITMAP.get().copied().flatten().expect("it was saved when ours was set");
        pg_sys::ffi::pg_guard_ffi_boundary(|| gin(scan, bitmap))
    }
}

/// The candidates of a scan. `None` leaves it to GIN.
fn sift(conditions: &[Condition], memory: usize) -> Option<Vec<Row>> {
    let first = conditions.first().filter(|first| !first.choice.packed.is_everything())?;
    let mut unsifted = Lists {
        rows: first.column.pending(&first.choice.packed)?,
        most: memory / size_of::<Row>(),
    };
    let mut rows = None;
    for Condition { column, choice, .. } in conditions {
        column.read(&Term::Key(Key::OPAQUE), &mut unsifted)?;
        rows = Some(choice.sift(column, rows, memory)?);
    }
    rows.as_mut()?.extend(unsifted.rows);
    rows
}

/// # Safety
/// `bitmap` is live.
unsafe fn add_rows(bitmap: *mut TIDBitmap, rows: &[Row]) -> i64 {
    let pointer = |&row: &Row| {
        let block = (row >> OFFSET_BITS) as u32;
        let ip_blkid = pg_sys::BlockIdData { bi_hi: (block >> 16) as u16, bi_lo: block as u16 };
        pg_sys::ItemPointerData { ip_blkid, ip_posid: (row % (1 << OFFSET_BITS)) as u16 }
    };
    for batch in rows.chunks(4096) {
        let mut pointers: Vec<_> = batch.iter().map(pointer).collect();
        // SAFETY: the bitmap copies that many pointers. All of them are to be rechecked.
        unsafe {
            pg_sys::tbm_add_tuples(bitmap, pointers.as_mut_ptr(), pointers.len() as i32, true)
        };
        crate::interrupt::check();
    }
    rows.len() as i64
}

/// Counts a scan for `pg_stat_user_indexes` and `EXPLAIN`, as GIN does for its own.
///
/// # Safety
/// `scan` is running.
unsafe fn count_scan(scan: IndexScanDesc) {
    // SAFETY: by the caller's promise; this is the server's `pgstat_count_index_scan`.
    unsafe {
        let index = (*scan).indexRelation;
        if (*index).pgstat_info.is_null() && (*index).pgstat_enabled {
            pg_sys::pgstat_assoc_relation(index);
        }
        if let Some(statistics) = (*index).pgstat_info.as_mut() {
            #[cfg(feature = "pg15")]
            let scans = &mut statistics.t_counts.t_numscans;
            #[cfg(not(feature = "pg15"))]
            let scans = &mut statistics.counts.numscans;
            *scans += 1;
        }
        #[cfg(feature = "pg18")]
        if let Some(instrument) = (*scan).instrument.as_mut() {
            instrument.nsearches += 1;
        }
    }
}
