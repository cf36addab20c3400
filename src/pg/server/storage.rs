//! Locked pages, the pages of a new index, and temporary files.

use std::cell::Cell;
use std::ops::Deref;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Buffer};

use super::{Index, Relation, version};
use crate::gin::{PAGE_SIZE, Pages, Spill, Storage};
use crate::interrupt;

/// A read that takes longer has come from the disk, and not from the system's cache.
const DISK_READ: Duration = Duration::from_micros(30);
const JUST_NOW: Duration = Duration::from_millis(20);

thread_local! {
    static LAST_DISK_READ: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// A pinned page under a lock.
pub struct Locked(Buffer);

impl Locked {
    fn new(index: &Index, block: u32, is_exclusive: bool) -> Self {
        // SAFETY: a plain read of the backend's own counter.
        let reads = || unsafe { pg_sys::pgBufferUsage.shared_blks_read };
        let (before, start) = (reads(), Instant::now());
        // SAFETY: the index is open.
        let buffer = unsafe { pg_sys::ReadBuffer(index.relation.raw(), block) };
        if reads() != before && start.elapsed() > DISK_READ {
            LAST_DISK_READ.set(Some(start));
        }
        // SAFETY: it has just been pinned.
        unsafe { version::lock_buffer(buffer, is_exclusive) };
        Self(buffer)
    }

    /// A block of a table, if it is still in that buffer.
    ///
    /// # Safety
    /// `buffer` is the number of a shared buffer.
    pub(super) unsafe fn recent(table: &Relation, block: u32, buffer: Buffer) -> Option<Self> {
        let (file, main) = (version::file(table.data()), pg_sys::ForkNumber::MAIN_FORKNUM);
        // SAFETY: by the caller's promise. It is locked only once it has been pinned.
        unsafe {
            pg_sys::ReadRecentBuffer(file, main, block, buffer).then_some(())?;
            version::lock_buffer(buffer, false);
        }
        Some(Self(buffer))
    }

    /// `BufferGetPage`. The buffers of temporary tables are numbered downwards from -1.
    #[inline]
    fn page(&self) -> *mut u8 {
        match self.0 {
            1.. => shared_page(self.0),
            // SAFETY: a pinned buffer's number is its place among the blocks of its kind.
            _ => unsafe { (*pg_sys::LocalBufferBlockPointers.add(!self.0 as usize)).cast() },
        }
    }
}

/// Where the page of a shared buffer is. They are numbered from 1.
#[inline]
pub(super) fn shared_page(buffer: Buffer) -> *mut u8 {
    // SAFETY: a plain read of the backend's own variable.
    let pages = unsafe { pg_sys::BufferBlocks };
    pages.wrapping_add((buffer as usize - 1) * pg_sys::BLCKSZ as usize).cast()
}

/// Whether one of our indexes has just had to wait for the disk. Its table then will, too.
pub fn is_cache_cold() -> bool {
    LAST_DISK_READ.get().is_some_and(|time| time.elapsed() < JUST_NOW)
}

impl Relation {
    /// Asks the disk for some blocks all at once, unless `effective_io_concurrency` forbids that.
    pub fn prefetch(&self, blocks: &[u32]) {
        // SAFETY: a plain read of a setting.
        let end = if unsafe { pg_sys::effective_io_concurrency } > 0 { self.blocks() } else { 0 };
        for &block in blocks.iter().filter(|&&block| block < end) {
            interrupt::check();
            // SAFETY: the relation is open, and has that block.
            unsafe { pg_sys::PrefetchBuffer(self.raw(), pg_sys::ForkNumber::MAIN_FORKNUM, block) };
        }
    }
}

impl Deref for Locked {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the page stays pinned and locked until this is dropped.
        unsafe { std::slice::from_raw_parts(self.page(), pg_sys::BLCKSZ as usize) }
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        // An error has reset the server's count of held locks, and its abort releases them.
        if !std::thread::panicking() {
            // SAFETY: the buffer is pinned and locked, by `new` or `recent`.
            unsafe { pg_sys::UnlockReleaseBuffer(self.0) };
        }
    }
}

impl Pages for &Index {
    type Locked = Locked;

    fn lock(&self, block: u32) -> Locked {
        Locked::new(self, block, false)
    }

    fn blocks(&self) -> u32 {
        self.relation.blocks()
    }

    fn is_logged(&self) -> bool {
        self.relation.is_logged()
    }

    fn may_go_on(&self) -> bool {
        // SAFETY: plain reads of the backend's own flags.
        unsafe {
            (&raw const pg_sys::QueryCancelPending).read_volatile() == 0
                && (&raw const pg_sys::ProcDiePending).read_volatile() == 0
        }
    }
}

/// The pages of an index that is being built. As in the server's own build, they go through the
/// shared buffers, and are logged all together at the end.
pub struct NewPages<'a>(pub(super) &'a Index);

impl Storage for NewPages<'_> {
    fn extend(&mut self) -> u32 {
        interrupt::check();
        // SAFETY: the index is open, and nobody else extends one that is being built.
        unsafe {
            let buffer = pg_sys::ReadBuffer(self.0.relation.raw(), pg_sys::InvalidBlockNumber);
            let block = pg_sys::BufferGetBlockNumber(buffer);
            pg_sys::ReleaseBuffer(buffer);
            block
        }
    }

    fn write(&mut self, block: u32, page: &[u8; PAGE_SIZE]) {
        let locked = Locked::new(self.0, block, true);
        assert_eq!(locked.len(), PAGE_SIZE);
        // SAFETY: the page is ours alone, and is of this size.
        unsafe {
            locked.page().cast::<[u8; PAGE_SIZE]>().write(*page);
            pg_sys::MarkBufferDirty(locked.0);
        }
    }
}

impl NewPages<'_> {
    /// Writes all pages to the WAL, if the index needs that.
    pub fn log(self) {
        let (index, fork) = (&self.0.relation, pg_sys::ForkNumber::MAIN_FORKNUM);
        if index.is_logged() {
            // SAFETY: the index is open, and has those blocks.
            unsafe { pg_sys::log_newpage_range(index.raw(), fork, 0, index.blocks(), true) };
        }
    }
}

/// A file in `temp_tablespaces`, made when it is first written. An abort removes it too.
pub struct TemporaryFile {
    file: *mut pg_sys::BufFile,
    /// Where its buffer goes: the current context at a write may be that of one row.
    context: pg_sys::MemoryContext,
}

impl TemporaryFile {
    /// The current memory context must outlast it.
    pub(super) fn new() -> Self {
        // SAFETY: a plain read of the backend's own variable.
        Self { file: null_mut(), context: unsafe { pg_sys::CurrentMemoryContext } }
    }
}

impl Spill for TemporaryFile {
    fn append(&mut self, bytes: &[u8]) {
        // SAFETY: the context is live, by `new`, and the bytes are only read.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(self.context);
            if self.file.is_null() {
                self.file = pg_sys::BufFileCreateTemp(false);
            }
            pg_sys::BufFileWrite(self.file, bytes.as_ptr().cast_mut().cast(), bytes.len());
            pg_sys::MemoryContextSwitchTo(outer);
        }
    }

    fn read(&mut self, at: u64, bytes: &mut [u8]) {
        const SEEK_SET: i32 = 0;

        // SAFETY: the file is open, and no more is read than `bytes` holds.
        let is_read = !self.file.is_null()
            && unsafe {
                pg_sys::BufFileSeek(self.file, 0, at as _, SEEK_SET) == 0
                    && pg_sys::BufFileRead(self.file, bytes.as_mut_ptr().cast(), bytes.len())
                        == bytes.len()
            };
        assert!(is_read, "a temporary file is shorter than what was written to it");
    }
}

impl Drop for TemporaryFile {
    fn drop(&mut self) {
        // Closing writes, which could fail again on a full disk.
        if !self.file.is_null() && !std::thread::panicking() {
            // SAFETY: the file is open, and is closed once.
            unsafe { pg_sys::BufFileClose(self.file) };
        }
    }
}
