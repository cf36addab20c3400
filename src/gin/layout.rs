//! Where things are on GIN's pages.

/// The page size that we build for. Pages of any size are read.
pub const PAGE_SIZE: usize = 8192;

pub const META_BLOCK: u32 = 0;
pub const ROOT_BLOCK: u32 = 1;
pub const NO_BLOCK: u32 = u32::MAX;

/// The header has four numbers from here on: the ends of the free space, the start of the special
/// space, and the page's size and version.
pub const LOWER: usize = 12;
pub const HEADER: usize = 24;
/// Where the contents of a posting tree's page start, after its right bound.
pub const POSTINGS: usize = HEADER + 8;
/// The special space at the end: the right link, a count and the flags.
pub const SPECIAL_SIZE: usize = 8;

pub const DATA: u16 = 1;
pub const LEAF: u16 = 2;
pub const DELETED: u16 = 4;
pub const META: u16 = 8;
pub const LIST: u16 = 16;
pub const FULL_ROW: u16 = 32;
pub const INCOMPLETE_SPLIT: u16 = 64;
pub const COMPRESSED: u16 = 128;

/// In an entry's size.
pub const HAS_NULL: u16 = 0x8000;
/// In the place of an entry's list.
pub const COMPRESSED_LIST: u32 = 1 << 31;
