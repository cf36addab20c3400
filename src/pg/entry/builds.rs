//! How a build comes to be ours.

use std::cell::RefCell;
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::gin;
use crate::pg::server::catalog::{self, Catalog};
use crate::pg::server::guard::{guard, guarded_fn};
use crate::pg::server::list::node;
use crate::pg::server::routines::stock;
use crate::pg::server::{Heap, Index, Method, Relation, crew, version};

/// How often the news of a concurrent build is passed on to the next transaction.
const RELAYS: u32 = 4;

thread_local! {
    /// The indexes that this command has created and is yet to build.
    static UNBUILT: RefCell<Vec<Unbuilt>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone)]
struct Unbuilt {
    index: Oid,
    relays_left: u32,
    /// A commit can send several messages of one index, and one relay serves for them all.
    is_relayed: bool,
}

pub(super) fn watch() {
    guarded_fn!(
        fn transaction_ended(event: pg_sys::XactEvent::Type, _argument: *mut c_void) {
            if event == pg_sys::XactEvent::XACT_EVENT_ABORT {
                UNBUILT.with_borrow_mut(Vec::clear);
            }
            UNBUILT.with_borrow_mut(|all| all.iter_mut().for_each(|one| one.is_relayed = false));
        }
    );
    // SAFETY: the library is never unloaded, so the callbacks stay.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), Datum::null());
        pg_sys::RegisterXactCallback(Some(transaction_ended), null_mut());
    }
}

guarded_fn!(
    /// The relcache callback. A build has no hook, but a change to the index comes just before each.
    ///
    /// The server calls it for every relation that any backend changes, and with no OID for all. It
    /// does so at the start of a transaction, at any lock, between commands, and during an abort, so
    /// the catalogs may be read only in a live transaction. We read them only for a relation that this
    /// backend has locked as a build does, and never while `pg_class` itself is being rebuilt.
    ///
    /// `CONCURRENTLY` builds in a later transaction, which begins by dropping the index's description.
    /// We then send the message again. It comes back when the build locks the index, in time for us.
    fn relation_changed(_argument: Datum, oid: Oid) {
        catalog::forget_table(oid);
        if oid.to_u32() < pg_sys::FirstNormalObjectId {
            return;
        }
        let is_unbuilt =
            UNBUILT.with_borrow(|unbuilt| unbuilt.iter().any(|unbuilt| unbuilt.index == oid));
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
        if !is_unbuilt && index.awaits_concurrent_build() {
            UNBUILT.with_borrow_mut(|unbuilt| {
                unbuilt.push(Unbuilt { index: oid, relays_left: RELAYS, is_relayed: false })
            });
        }
    }
);

/// Adopts the index whose concurrent build is about to begin. 19 can describe it anew with no
/// message, but then asks the planner how many workers the build should have.
pub(super) fn adopt_unbuilt() {
    for Unbuilt { index: oid, .. } in UNBUILT.with_borrow(Vec::clone) {
        if version::holds_lock(oid, pg_sys::RowExclusiveLock) {
            // SAFETY: that lock keeps the index in being.
            unsafe { Relation::cached(oid) }.map(Index::new).iter().for_each(Index::adopt);
        }
    }
}

/// Tells all backends once more that an index, which none of the others uses yet, has changed.
fn relay(index: Oid) {
    let has_relay = UNBUILT.with_borrow_mut(|all| {
        all.retain(|unbuilt| {
            unbuilt.index != index || unbuilt.is_relayed || unbuilt.relays_left > 0
        });
        let due = all.iter_mut().find(|unbuilt| unbuilt.index == index && !unbuilt.is_relayed);
        due.map(|unbuilt| {
            (unbuilt.relays_left, unbuilt.is_relayed) = (unbuilt.relays_left - 1, true)
        })
        .is_some()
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

guarded_fn!(
    /// `ambuild`. Its only caller, `index_build`, passes an empty index that nobody else writes to.
    pub(super) fn build(
        table: pg_sys::Relation,
        index: pg_sys::Relation,
        info: *mut pg_sys::IndexInfo,
    ) -> *mut pg_sys::IndexBuildResult {
        // SAFETY: both are open.
        let (open_table, open_index) =
            unsafe { (Relation::share(table), Index::new(Relation::share(index))) };
        UNBUILT.with_borrow_mut(|unbuilt| {
            unbuilt.retain(|other| other.index != open_index.relation.oid())
        });
        // SAFETY: by the contract above.
        match gin::build(&unsafe { Heap::new(open_table, &open_index, info) }) {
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
);

/// Where the server starts each worker of a parallel build, once for each round.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn regram_build_worker(
    segment: *mut pg_sys::dsm_segment,
    contents: *mut pg_sys::shm_toc,
) {
    // SAFETY: only a `Crew` names this function, and there is nothing here to drop.
    unsafe { guard(|| crew::work(segment, contents, gin::help_build)) }
}
