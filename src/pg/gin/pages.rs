//! Reads GIN's pages, as far as counting needs.
//!
//! One page is locked at a time, and a page may have changed since the pointer to it was read.
//! So everything is read from a slice with bounds checks, and nonsense only spoils an estimate.

use pgrx::PgRelation;
use pgrx::pg_sys;

use crate::trigram::Key;

const PAGE_SIZE: usize = pg_sys::BLCKSZ as usize;
const HEADER: usize = 24;
/// The special space at the end: the right link, a count and the flags.
const SPECIAL: usize = PAGE_SIZE - 8;
/// Where the contents of a posting tree's page start, after its right bound.
const POSTINGS: usize = HEADER + 8;

const DATA: u16 = 1;
const LEAF: u16 = 2;

pub const META_BLOCK: u32 = 0;
pub const ROOT_BLOCK: u32 = 1;

pub struct Page<'a>(&'a [u8]);

/// An entry's place in the tree: its column from 1, whether it is a NULL or a placeholder, and
/// its key.
pub type Position = (u16, bool, Key);

pub struct Entry {
    pub position: Position,
    /// The child of an inner entry, or the root of a leaf entry's posting tree.
    pub block: u32,
    /// The items of a leaf entry, unless they are in a posting tree.
    pub items: Option<u16>,
}

/// What a page of a posting tree holds.
pub enum Postings {
    Items(f64),
    Children { count: usize, middle: u32 },
}

/// Runs `read` on a page under its share lock.
pub fn with_page<R>(
    index: &PgRelation,
    block: u32,
    read: impl FnOnce(Page) -> Option<R>,
) -> Option<R> {
    // SAFETY: the page is pinned and locked while it is read. An error releases both.
    unsafe {
        let buffer = pg_sys::ReadBuffer(index.as_ptr(), block);
        pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
        let result =
            read(Page(std::slice::from_raw_parts(pg_sys::BufferGetPage(buffer).cast(), PAGE_SIZE)));
        pg_sys::UnlockReleaseBuffer(buffer);
        result
    }
}

impl Page<'_> {
    fn bytes<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        self.0.get(at..)?.first_chunk().copied()
    }

    fn u16(&self, at: usize) -> Option<u16> {
        self.bytes(at).map(u16::from_ne_bytes)
    }

    fn block_id(&self, at: usize) -> Option<u32> {
        Some(u32::from(self.u16(at)?) << 16 | u32::from(self.u16(at + 2)?))
    }

    /// The end of what the page holds at its front.
    fn lower(&self) -> Option<usize> {
        self.u16(12).map(usize::from)
    }

    fn flags(&self) -> u16 {
        self.u16(SPECIAL + 6).unwrap_or(0)
    }

    pub fn is_leaf(&self) -> bool {
        self.flags() & LEAF != 0
    }

    pub fn right(&self) -> Option<u32> {
        self.bytes(SPECIAL).map(u32::from_ne_bytes).filter(|&block| block != u32::MAX)
    }

    /// On the metapage, the rows in the pending list.
    pub fn pending_rows(&self) -> Option<i64> {
        self.bytes(HEADER + 16).map(i64::from_ne_bytes)
    }

    /// On a page of the entry tree, the number of entries.
    pub fn entries(&self) -> Option<usize> {
        Some(self.lower()?.checked_sub(HEADER)? / 4)
    }

    /// An entry, counted from 0. In another column than an `int8` one its key means nothing.
    pub fn entry(&self, number: usize, is_multicolumn: bool) -> Option<Entry> {
        let pointer = u32::from_ne_bytes(self.bytes(HEADER + 4 * number)?);
        let tuple =
            if cfg!(target_endian = "little") { pointer & 0x7FFF } else { pointer >> 17 } as usize;
        let is_null = self.u16(tuple + 6)? & 0x8000 != 0;
        let data = tuple + if is_null { 16 } else { 8 };
        let (column, key) = if is_multicolumn { (self.u16(data)?, data + 8) } else { (1, data) };
        Some(Entry {
            position: (column, is_null, Key(self.bytes(key).map_or(0, i64::from_ne_bytes))),
            block: self.block_id(tuple)?,
            items: Some(self.u16(tuple + 4)?).filter(|&items| items != u16::MAX),
        })
    }

    pub fn postings(&self) -> Option<Postings> {
        if self.flags() & DATA == 0 {
            return None;
        }
        if !self.is_leaf() {
            let count = usize::from(self.u16(SPECIAL + 4)?);
            return Some(Postings::Children {
                count,
                middle: self.block_id(POSTINGS + 10 * (count.checked_sub(1)? / 2))?,
            });
        }
        // Items are varbyte deltas, each ending in a byte below 128. The first segment is a sample.
        let len = usize::from(self.u16(POSTINGS + 6)?);
        let items = 1 + self
            .0
            .get(POSTINGS + 8..POSTINGS + 8 + len)?
            .iter()
            .filter(|byte| byte.is_ascii())
            .count();
        Some(Postings::Items(
            self.lower()?.checked_sub(POSTINGS)? as f64 * items as f64 / (len + 8) as f64,
        ))
    }
}
