//! Which rows a statement can see.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::pg_sys;

thread_local! {
    /// Changes whenever a transaction of this backend ends.
    static TRANSACTION: Cell<u64> = const { Cell::new(0) };
}

pub fn watch() {
    extern "C-unwind" fn ended(_event: pg_sys::XactEvent::Type, _argument: *mut c_void) {
        TRANSACTION.set(TRANSACTION.get() + 1);
    }
    // SAFETY: the library is never unloaded, so the callback stays.
    unsafe { pg_sys::RegisterXactCallback(Some(ended), std::ptr::null_mut()) };
}

/// Of two that are equal, the later sees no row that the earlier does not. A transaction that has
/// written has none, for an outer command can go on adding rows that an inner one then sees.
#[derive(Clone, PartialEq)]
pub struct View {
    transaction: u64,
    /// The first transaction that had not ended, and those before it that were running.
    horizon: pg_sys::TransactionId,
    running: Vec<pg_sys::TransactionId>,
}

impl View {
    /// That of the statement which is being planned or run.
    pub fn active() -> Option<Self> {
        // SAFETY: the active snapshot is live.
        unsafe { pg_sys::ActiveSnapshotSet().then(|| Self::of(pg_sys::GetActiveSnapshot()))? }
    }

    /// # Safety
    /// The snapshot is live.
    pub(super) unsafe fn of(snapshot: pg_sys::Snapshot) -> Option<Self> {
        // SAFETY: by the caller's promise; and the arrays have so many elements.
        unsafe {
            (pg_sys::GetTopTransactionIdIfAny() == pg_sys::InvalidTransactionId).then_some(())?;
            let snapshot = snapshot
                .as_ref()
                .filter(|seen| seen.snapshot_type == pg_sys::SnapshotType::SNAPSHOT_MVCC)?;
            let top = (0..snapshot.xcnt as usize).map(|at| *snapshot.xip.add(at));
            // A standby lists all of them among the subtransactions, and only it needs those.
            let inner = if snapshot.takenDuringRecovery { snapshot.subxcnt as usize } else { 0 };
            let running = top.chain((0..inner).map(|at| *snapshot.subxip.add(at))).collect();
            Some(Self { transaction: TRANSACTION.get(), horizon: snapshot.xmax, running })
        }
    }
}
