//! Our copies of GIN's and GiST's routine tables, and how an index comes to use one.
//!
//! An operator class is told neither its index nor when a scan starts, and has no say in a build.
//! So this backend's description of one of our indexes is pointed at a copy of the access method's
//! table, in which a few routines are ours. The server's own table is never written. Each of ours
//! can hand over to the one that it replaces, and an index works without them, only slower.

use std::cell::{OnceCell, RefCell};
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, IndexAmRoutine, IndexScanDesc, Oid};
use pgrx::prelude::*;

use super::catalog::{self, Catalog, IMPLIED};
use super::datum::{self, Field};
use super::list::node;
use super::{Index, Method, NewPages, Relation, TemporaryFile, Value, call, sys, version};
use crate::graph::{OFFSET_BITS, Row};
use crate::interrupt;
use crate::pg::{gin, gist};

struct Routines {
    stock: IndexAmRoutine,
    ours: IndexAmRoutine,
}

/// How often the news of a concurrent build is passed on to the next transaction.
const RELAYS: u32 = 4;

thread_local! {
    /// For GIN, and for GiST.
    static ROUTINES: [OnceCell<&'static Routines>; 2] = Default::default();
    /// The indexes that this command has created and is yet to build, with their relays left.
    static UNBUILT: RefCell<Vec<(Oid, u32)>> = const { RefCell::new(Vec::new()) };
}

fn stock(method: Method) -> &'static IndexAmRoutine {
    let routines = ROUTINES.with(|all| all[usize::from(method == Method::Gist)].get().copied());
    &routines.expect("it was saved when ours was made").stock
}

impl Index {
    /// Gives the index our routines, if it has one of our columns.
    pub fn adopt(&self) {
        let method = self.method();
        let is_ours = || (0..self.columns()).any(|column| self.is_ours(column));
        if !matches!(method, Method::Gin | Method::Gist) || !is_ours() {
            return;
        }
        let copy = || {
            // SAFETY: an open index has its routines.
            let stock = unsafe { *self.0.data().rd_indam };
            let mut ours = IndexAmRoutine { amgetbitmap: Some(get_bitmap), ..stock };
            match method {
                Method::Gin => {
                    ours = IndexAmRoutine { ambuild: Some(build), aminsert: Some(insert), ..ours }
                }
                _ => ours.amgettuple = Some(get_tuple),
            }
            &*Box::leak(Box::new(Routines { stock, ours }))
        };
        let routines =
            ROUTINES.with(|all| *all[usize::from(method == Method::Gist)].get_or_init(copy));
        // SAFETY: the copy lasts for ever. The server neither writes nor frees through this field.
        unsafe { (*self.0.raw()).rd_indam = (&raw const routines.ours).cast_mut() };
    }
}

// Builds

pub(super) fn watch() {
    #[pg_guard]
    unsafe extern "C-unwind" fn transaction_ended(
        event: pg_sys::XactEvent::Type,
        _argument: *mut c_void,
    ) {
        if event == pg_sys::XactEvent::XACT_EVENT_ABORT {
            UNBUILT.with_borrow_mut(Vec::clear);
        }
    }
    // SAFETY: the library is never unloaded, so the callbacks stay.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), Datum::null());
        pg_sys::RegisterXactCallback(Some(transaction_ended), null_mut());
    }
}

/// The relcache callback. A build has no hook, but a change to the index comes just before each.
///
/// The server calls it for every relation that any backend changes, and with no OID for all. It
/// does so at the start of a transaction, at any lock, between commands, and during an abort, so
/// the catalogs may be read only in a live transaction. We read them only for a relation that this
/// backend has locked as a build does, and never while `pg_class` itself is being rebuilt.
///
/// `CONCURRENTLY` builds in a later transaction, which begins by dropping the index's description.
/// We then send the message again. It comes back when the build locks the index, in time for us.
#[pg_guard]
unsafe extern "C-unwind" fn relation_changed(_argument: Datum, oid: Oid) {
    catalog::forget_table(oid);
    if oid.to_u32() < pg_sys::FirstNormalObjectId {
        return;
    }
    let is_unbuilt = UNBUILT.with_borrow(|unbuilt| unbuilt.iter().any(|index| index.0 == oid));
    // SAFETY: takes no pointers.
    if !unsafe { pg_sys::IsTransactionState() } {
        if is_unbuilt {
            relay(oid);
        }
        return;
    }
    let is_rebuilt = |lock| version::holds_lock(pg_sys::RelationRelationId, lock);
    let may_be_built = (is_unbuilt || version::holds_lock(oid, pg_sys::AccessExclusiveLock))
        && ![pg_sys::ShareLock, pg_sys::AccessExclusiveLock].into_iter().any(is_rebuilt);
    if !(may_be_built && catalog::is_gin_index(oid) && Catalog::is_our_index(oid)) {
        return;
    }
    // SAFETY: our lock keeps the index in being, or else the concurrent build's lock on its table.
    let Some(index) = (unsafe { Relation::cached(oid) }).map(Index::new) else { return };
    index.adopt();
    if !is_unbuilt && index.0.data().rd_createSubid != 0 && !index.definition().indisready {
        UNBUILT.with_borrow_mut(|unbuilt| unbuilt.push((oid, RELAYS)));
    }
}

/// Tells all backends once more that an index, which none of the others uses yet, has changed.
fn relay(index: Oid) {
    let has_relay = UNBUILT.with_borrow_mut(|unbuilt| {
        unbuilt.retain_mut(|(oid, relays)| {
            *oid != index || relays.checked_sub(1).map(|left| *relays = left).is_some()
        });
        unbuilt.iter().any(|unbuilt| unbuilt.0 == index)
    });
    if has_relay {
        // SAFETY: the message is whole, and is only read.
        unsafe {
            let id = pg_sys::SHAREDINVALRELCACHE_ID as i8;
            let rc =
                pg_sys::SharedInvalRelcacheMsg { id, dbId: pg_sys::MyDatabaseId, relId: index };
            pg_sys::SendSharedInvalidMessages(&pg_sys::SharedInvalidationMessage { rc }, 1);
        }
    }
}

/// A handle to the table of a build.
pub struct Heap<'a> {
    pub table: Relation,
    pub index: &'a Index,
    info: *mut pg_sys::IndexInfo,
}

type Visit<'a> = (usize, &'a mut dyn FnMut(Row, usize, Option<Value>));

impl<'a> Heap<'a> {
    pub fn temporary_file(&self) -> TemporaryFile {
        TemporaryFile::new()
    }

    pub fn new_pages(&self) -> NewPages<'a> {
        NewPages(self.index)
    }

    /// Calls `visit` with each value that the index must hold, its row and its column. All columns
    /// must be ours. The pages come in order, and the progress is reported. Gives the live rows.
    pub fn scan(&self, visit: &mut dyn FnMut(Row, usize, Option<Value>)) -> f64 {
        #[pg_guard]
        unsafe extern "C-unwind" fn each_row(
            _index: pg_sys::Relation,
            place: pg_sys::ItemPointer,
            values: *mut Datum,
            nulls: *mut bool,
            _is_alive: bool,
            state: *mut c_void,
        ) {
            // SAFETY: `state` is what `scan` passed, and there is a `text` or NULL for each column.
            // What is unpacked goes into a context that is reset after the row.
            unsafe {
                let ((columns, visit), context) =
                    &mut *state.cast::<(Visit, pg_sys::MemoryContext)>();
                let outer = pg_sys::MemoryContextSwitchTo(*context);
                for column in 0..*columns {
                    let value = (!*nulls.add(column)).then(|| Value::new(*values.add(column)));
                    visit(row_of(*place), column, value);
                }
                pg_sys::MemoryContextSwitchTo(outer);
                if !(**context).isReset {
                    pg_sys::MemoryContextReset(*context);
                }
            }
        }

        assert!((0..self.index.columns()).all(|column| self.index.is_ours(column)));
        let mut state: (Visit, _) =
            ((self.index.columns(), visit), sys::new_context(c"regram build"));
        let (table, index, state) = (self.table.raw(), self.index.0.raw(), (&raw mut state).cast());
        // SAFETY: this is `table_index_build_scan` with the arguments that GIN's build gives it.
        unsafe {
            let scan = (*(*table).rd_tableam).index_build_range_scan.expect("every table has it");
            let all = pg_sys::InvalidBlockNumber;
            pg_guard_ffi_boundary(|| {
                scan(
                    table,
                    index,
                    self.info,
                    false,
                    false,
                    true,
                    0,
                    all,
                    Some(each_row),
                    state,
                    null_mut(),
                )
            })
        }
    }

    /// Reports a step to `pg_stat_progress_create_index`, by GIN's number for it in 18 and later.
    pub fn report_step(&self, step: i64) {
        // SAFETY: takes no pointers.
        unsafe {
            pg_sys::pgstat_progress_update_param(pg_sys::PROGRESS_CREATEIDX_SUBPHASE as i32, step)
        };
    }
}

/// `ambuild`. Its only caller, `index_build`, passes an empty index that nobody else writes to.
#[pg_guard]
unsafe extern "C-unwind" fn build(
    table: pg_sys::Relation,
    index: pg_sys::Relation,
    info: *mut pg_sys::IndexInfo,
) -> *mut pg_sys::IndexBuildResult {
    // SAFETY: both are open.
    let (open_table, open_index) =
        unsafe { (Relation::share(table), Index::new(Relation::share(index))) };
    UNBUILT.with_borrow_mut(|unbuilt| unbuilt.retain(|index| index.0 != open_index.0.oid()));
    match gin::build(&Heap { table: open_table, index: &open_index, info }) {
        Some([heap_tuples, index_tuples]) => {
            node(pg_sys::IndexBuildResult { heap_tuples, index_tuples })
        }
        None => {
            let build = stock(Method::Gin).ambuild.expect("GIN can build");
            // SAFETY: the arguments are passed on as they came.
            unsafe { pg_guard_ffi_boundary(|| build(table, index, info)) }
        }
    }
}

/// `aminsert`. It is GIN's own, under the settings that we choose for its pending list.
#[pg_guard]
#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn insert(
    index: pg_sys::Relation,
    values: *mut Datum,
    nulls: *mut bool,
    place: pg_sys::ItemPointer,
    table: pg_sys::Relation,
    check: pg_sys::IndexUniqueCheck::Type,
    is_unchanged: bool,
    info: *mut pg_sys::IndexInfo,
) -> bool {
    /// Sets the two, in kilobytes, until it is dropped. No SQL runs meanwhile that could set them.
    struct Limits([i32; 2]);
    impl Limits {
        fn swap(&mut self) {
            // SAFETY: they are the backend's own variables.
            unsafe {
                std::ptr::swap(&raw mut pg_sys::gin_pending_list_limit, &mut self.0[0]);
                std::ptr::swap(&raw mut pg_sys::work_mem, &mut self.0[1]);
            }
        }
    }
    impl Drop for Limits {
        fn drop(&mut self) {
            self.swap();
        }
    }

    let insert = stock(Method::Gin).aminsert.expect("GIN can insert");
    // SAFETY: the index is open.
    let limits = gin::insert_limits(&Index::new(unsafe { Relation::share(index) }));
    let mut limits =
        limits.map(|bytes| Limits(bytes.map(|own| (own / 1024).min(i32::MAX as usize) as i32)));
    limits.iter_mut().for_each(Limits::swap);
    // SAFETY: the arguments are passed on as they came.
    unsafe {
        pg_guard_ffi_boundary(|| {
            insert(index, values, nulls, place, table, check, is_unchanged, info)
        })
    }
}

// Scans

pub(super) fn row_of(place: pg_sys::ItemPointerData) -> Row {
    let block = Row::from(place.ip_blkid.bi_hi) << 16 | Row::from(place.ip_blkid.bi_lo);
    block << OFFSET_BITS | Row::from(place.ip_posid)
}

pub(super) fn place_of(row: Row) -> pg_sys::ItemPointerData {
    let block = (row >> OFFSET_BITS) as u32;
    let ip_blkid = pg_sys::BlockIdData { bi_hi: (block >> 16) as u16, bi_lo: block as u16 };
    pg_sys::ItemPointerData { ip_blkid, ip_posid: (row % (1 << OFFSET_BITS)) as u16 }
}

/// A handle to the right operand of one of our classes' operators. Two are equal if they are the
/// same argument of the same scan.
#[derive(Clone, Copy, PartialEq)]
pub struct Argument {
    datum: Datum,
    pub strategy: u16,
    pub collation: Oid,
}

impl Argument {
    /// # Safety
    /// `datum` is the right operand of our operator with this strategy.
    pub(super) unsafe fn new(datum: Datum, strategy: u16, collation: Oid) -> Self {
        Self { datum, strategy, collation }
    }

    /// The bytes of the operand, whatever its type.
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: `text` and rows are both varlenas.
        unsafe { datum::bytes(self.datum) }
    }

    /// The fields of the operand of `~~>`.
    pub fn fields(&self) -> Option<Vec<Field<'_>>> {
        // SAFETY: that operator takes a row.
        (self.strategy == IMPLIED).then(|| unsafe { Field::of_row(self.datum) })
    }
}

/// A condition of a scan.
pub struct ScanKey {
    pub column: usize,
    /// `None` on a column that is not ours, for a NULL, and for a test of NULL.
    pub argument: Option<Argument>,
}

/// A handle to a running scan.
pub struct Scan {
    pub index: Index,
    raw: IndexScanDesc,
}

impl Scan {
    /// # Safety
    /// `raw` is running, so that its index is open and its keys are set.
    unsafe fn new(raw: IndexScanDesc) -> Self {
        // SAFETY: by the caller's promise.
        Self { index: Index::new(unsafe { Relation::share((*raw).indexRelation) }), raw }
    }

    fn raw_keys(&self) -> impl Iterator<Item = (ScanKey, *mut pg_sys::FmgrInfo)> {
        // SAFETY: by `new`.
        let (keys, count) = unsafe { ((*self.raw).keyData, (*self.raw).numberOfKeys as usize) };
        (0..count).map(move |at| {
            // SAFETY: the scan has that many keys.
            let key = unsafe { &mut *keys.add(at) };
            let column = key.sk_attno as usize - 1;
            let is_ours =
                key.sk_flags & pg_sys::SK_ISNULL as i32 == 0 && self.index.is_ours(column);
            // SAFETY: it is a condition on our column, and not NULL.
            let argument = is_ours.then(|| unsafe {
                Argument::new(key.sk_argument, key.sk_strategy, self.index.collation(column))
            });
            (ScanKey { column, argument }, &raw mut key.sk_func)
        })
    }

    pub fn keys(&self) -> Vec<ScanKey> {
        self.raw_keys().map(|key| key.0).collect()
    }

    /// Lends out what `regram_gist_consistent` keeps for each of our keys.
    pub fn prepare(&self, mut prepare: impl FnMut(&mut gist::Query, Argument)) {
        assert!(self.index.method() == Method::Gist);
        for (key, function) in self.raw_keys() {
            // SAFETY: GiST has put its own copy of that function into the key, and is not calling it.
            key.argument
                .into_iter()
                .for_each(|argument| prepare(unsafe { call::state(function) }, argument));
        }
    }

    /// Tells one scan from another. A later scan may get the number of one that has ended.
    pub fn number(&self) -> usize {
        self.raw.addr()
    }

    /// Counts a scan that we make ourselves, as the access method does for its own.
    pub fn note(&self) {
        // SAFETY: by `new`.
        unsafe {
            self.index.note_scan((*self.raw).xs_snapshot);
            version::count_search(self.raw);
        }
    }

    /// Leaves the scan to the access method.
    pub fn leave_to_stock(&self, bitmap: &mut Bitmap) {
        let scan = stock(self.index.method()).amgetbitmap.expect("both have bitmap scans");
        // SAFETY: the arguments are passed on as they came.
        bitmap.rows += unsafe { pg_guard_ffi_boundary(|| scan(self.raw, bitmap.raw)) };
    }
}

/// A handle to the result of a bitmap scan. All that is added is rechecked.
pub struct Bitmap {
    raw: *mut pg_sys::TIDBitmap,
    rows: i64,
}

impl Bitmap {
    pub fn is_empty(&self) -> bool {
        // SAFETY: the bitmap is live.
        unsafe { pg_sys::tbm_is_empty(self.raw) }
    }

    pub fn add_rows(&mut self, rows: &[Row]) {
        for batch in rows.chunks(4096) {
            let mut places: Vec<_> = batch.iter().map(|&row| place_of(row)).collect();
            // SAFETY: the bitmap copies that many places.
            unsafe {
                pg_sys::tbm_add_tuples(self.raw, places.as_mut_ptr(), places.len() as i32, true)
            };
            interrupt::check();
        }
        self.rows += rows.len() as i64;
    }

    /// Adds all rows of a table, even those that its index lacks.
    pub fn add_table(&mut self, table: &Relation) {
        for block in 0..table.blocks() {
            // SAFETY: the bitmap is live.
            unsafe { pg_sys::tbm_add_page(self.raw, block) };
            interrupt::check();
        }
        self.rows += table.rows() as i64;
    }
}

/// `amgetbitmap`. It is called once after each `amrescan`, under no page lock.
#[pg_guard]
unsafe extern "C-unwind" fn get_bitmap(scan: IndexScanDesc, raw: *mut pg_sys::TIDBitmap) -> i64 {
    // SAFETY: the scan is running.
    let (scan, mut bitmap) = (unsafe { Scan::new(scan) }, Bitmap { raw, rows: 0 });
    match scan.index.method() {
        Method::Gin => gin::scan(&scan, &mut bitmap),
        _ => gist::scan(&scan, &mut bitmap),
    }
    bitmap.rows
}

/// GiST's `amgettuple`. It is called for each row, under no page lock.
unsafe extern "C-unwind" fn get_tuple(
    scan: IndexScanDesc,
    direction: pg_sys::ScanDirection::Type,
) -> bool {
    #[pg_guard]
    unsafe extern "C-unwind" fn prepare(scan: IndexScanDesc) -> sys::NextRow {
        // SAFETY: the scan is running.
        gist::prepare(&unsafe { Scan::new(scan) });
        stock(Method::Gist).amgettuple.expect("GiST has plain scans")
    }
    // SAFETY: the arguments are passed on as they came, and there is nothing here to drop.
    unsafe { prepare(scan)(scan, direction) }
}
