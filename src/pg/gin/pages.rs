//! GIN's pages, which are the same from PostgreSQL 15 to 18.
//!
//! Everything is read from a slice with bounds checks. `None` means that a page is not what was
//! expected, and the caller then leaves the work to GIN.

use std::ops::RangeInclusive;

use pgrx::PgRelation;
use pgrx::pg_sys;

use crate::graph::Row;
use crate::trigram::Key;

const PAGE_SIZE: usize = pg_sys::BLCKSZ as usize;
const HEADER: usize = 24;
/// The special space at the end: the right link, a count and the flags.
const SPECIAL: usize = PAGE_SIZE - 8;
/// Where the contents of a posting tree's page start, after its right bound.
const POSTINGS: usize = HEADER + 8;

const DATA: u16 = 1;
const LEAF: u16 = 2;
const DELETED: u16 = 4;
const LIST: u16 = 16;

/// A posting list numbers a row by its block, followed by this many bits for its offset.
pub const OFFSET_BITS: u32 = 11;

pub const META_BLOCK: u32 = 0;
pub const ROOT_BLOCK: u32 = 1;

/// A pinned page under its share lock.
pub struct Page<'a> {
    buffer: pg_sys::Buffer,
    bytes: &'a [u8],
}

/// An entry's place in the tree: its column from 1, whether it is a NULL or a placeholder, and
/// its key. In a column that is not ours the key means nothing.
pub type Position = (u16, bool, Key);

/// What an entry of a leaf holds.
pub enum List<'a> {
    Inline { items: u16, segment: Segment<'a> },
    Empty,
    Tree { root: u32 },
}

/// A compressed run of rows: the first, and the differences, seven bits a byte.
pub struct Segment<'a> {
    pub first: Row,
    differences: &'a [u8],
}

impl Drop for Page<'_> {
    fn drop(&mut self) {
        // An error has reset the server's count of held locks, and its abort releases them.
        // SAFETY: the buffer is pinned and locked, by `lock`.
        unsafe {
            if !std::thread::panicking() {
                pg_sys::UnlockReleaseBuffer(self.buffer);
            }
        }
    }
}

impl<'a> Page<'a> {
    pub fn lock(index: &'a PgRelation, block: u32) -> Self {
        // SAFETY: the index is open, and the page stays pinned and locked until it is dropped.
        unsafe {
            let buffer = pg_sys::ReadBuffer(index.as_ptr(), block);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            Self {
                buffer,
                bytes: std::slice::from_raw_parts(pg_sys::BufferGetPage(buffer).cast(), PAGE_SIZE),
            }
        }
    }

    #[inline]
    fn array<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        self.bytes.get(at..)?.first_chunk().copied()
    }

    #[inline]
    fn u16(&self, at: usize) -> Option<u16> {
        self.array(at).map(u16::from_ne_bytes)
    }

    fn link(&self, at: usize) -> Option<u32> {
        self.array(at).map(u32::from_ne_bytes).filter(|&block| block != u32::MAX)
    }

    #[inline]
    fn block_id(&self, at: usize) -> Option<u32> {
        Some(u32::from(self.u16(at)?) << 16 | u32::from(self.u16(at + 2)?))
    }

    #[inline]
    fn row(&self, at: usize) -> Option<Row> {
        Some(Row::from(self.block_id(at)?) << OFFSET_BITS | Row::from(self.u16(at + 4)?))
    }

    /// The end of what the page holds at its front.
    fn lower(&self) -> usize {
        self.u16(12).map_or(0, usize::from)
    }

    fn flags(&self) -> u16 {
        self.u16(SPECIAL + 6).unwrap_or(0)
    }

    pub fn is_leaf(&self) -> bool {
        self.flags() & LEAF != 0
    }

    pub fn is_in_posting_tree(&self) -> bool {
        self.flags() & (DATA | DELETED) == DATA
    }

    pub fn is_in_pending_list(&self) -> bool {
        self.flags() & (LIST | DELETED) == LIST
    }

    pub fn right(&self) -> Option<u32> {
        self.link(SPECIAL)
    }

    // The metapage

    pub fn pending_head(&self) -> Option<u32> {
        self.link(HEADER)
    }

    pub fn pending_rows(&self) -> Option<i64> {
        self.array(HEADER + 16).map(i64::from_ne_bytes)
    }

    // The entry tree and the pending list, whose entries are counted from 0

    pub fn entries(&self) -> usize {
        self.lower().saturating_sub(HEADER) / 4
    }

    #[inline]
    fn tuple(&self, entry: usize) -> Option<usize> {
        let pointer = u32::from_ne_bytes(self.array(HEADER + 4 * entry)?);
        Some(if cfg!(target_endian = "little") { pointer & 0x7FFF } else { pointer >> 17 } as usize)
    }

    #[inline]
    pub fn position(&self, entry: usize, is_multicolumn: bool) -> Option<Position> {
        let tuple = self.tuple(entry)?;
        let is_null = self.u16(tuple + 6)? & 0x8000 != 0;
        let data = tuple + if is_null { 16 } else { 8 };
        let (column, key) = if is_multicolumn { (self.u16(data)?, data + 8) } else { (1, data) };
        Some((column, is_null, Key(self.array(key).map_or(0, i64::from_ne_bytes))))
    }

    pub fn child(&self, entry: usize) -> Option<u32> {
        self.block_id(self.tuple(entry)?)
    }

    #[inline]
    pub fn pending_row(&self, entry: usize) -> Option<Row> {
        self.row(self.tuple(entry)?)
    }

    pub fn list(&self, entry: usize) -> Option<List<'_>> {
        const COMPRESSED: u32 = 1 << 31;

        let tuple = self.tuple(entry)?;
        Some(match (self.u16(tuple + 4)?, self.block_id(tuple)?) {
            (0, _) => List::Empty,
            (u16::MAX, root) => List::Tree { root },
            (items, place) => List::Inline {
                items,
                segment: self.segment(tuple + place.checked_sub(COMPRESSED)? as usize)?,
            },
        })
    }

    // Posting trees

    pub fn children(&self) -> usize {
        self.u16(SPECIAL + 4).map_or(0, usize::from)
    }

    pub fn posting_child(&self, number: usize) -> Option<u32> {
        self.block_id(POSTINGS + 10 * number)
    }

    /// The greatest row that belongs on this page.
    pub fn right_bound(&self) -> Option<Row> {
        self.right().map_or(Some(Row::MAX), |_| self.row(HEADER))
    }

    fn segment(&self, at: usize) -> Option<Segment<'_>> {
        let differences = self.bytes.get(at + 8..)?.get(..self.u16(at + 6)?.into())?;
        Some(Segment { first: self.row(at)?, differences })
    }

    /// Calls `visit` with each segment of a leaf, and bounds on its rows.
    pub fn segments(
        &self,
        mut visit: impl FnMut(Segment, RangeInclusive<Row>) -> Option<()>,
    ) -> Option<()> {
        let mut at = POSTINGS;
        while at < self.lower() {
            let segment = self.segment(at)?;
            at += 8 + segment.differences.len().next_multiple_of(2);
            let bounds =
                segment.first..=if at < self.lower() { self.row(at)? } else { self.right_bound()? };
            visit(segment, bounds)?;
        }
        Some(())
    }

    /// About how many rows a leaf holds, taking its first segment as a sample.
    pub fn items(&self) -> Option<f64> {
        let sample = self.segment(POSTINGS)?.differences;
        let items = 1 + sample.iter().filter(|byte| byte.is_ascii()).count();
        Some((self.lower().checked_sub(POSTINGS)? * items) as f64 / (sample.len() + 8) as f64)
    }
}

impl Segment<'_> {
    /// Decodes into `rows`. It does not branch on the bytes, for their lengths are unpredictable.
    pub fn decode<'r>(&self, rows: &'r mut Vec<Row>) -> &'r [Row] {
        if rows.len() <= self.differences.len() {
            rows.resize(self.differences.len() + 1, 0);
        }
        rows[0] = self.first;
        let (mut row, mut shift, mut count) = (self.first, 0, 1);
        for &byte in self.differences {
            row = row.wrapping_add(Row::from(byte & 0x7F).wrapping_shl(shift));
            rows[count] = row;
            let goes_on = u32::from(byte >> 7);
            count += 1 - goes_on as usize;
            shift = (shift + 7) & goes_on.wrapping_neg();
        }
        &rows[..count]
    }
}
