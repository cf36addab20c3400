//! The rows of each key, gathered in memory in the order of the table.
//!
//! A list is the differences between its rows, seven bits a byte, in a chain of growing chunks.
//! It knows its last row, so the repeats of a key in one value need no sorting out.

use rustc_hash::FxHashMap;

use crate::graph::Row;
use crate::interrupt;

/// A column from 0, and a key or [`NULL`]. Entries sort as they do in the index.
pub type Entry = (u8, u64);

pub const NULL: u64 = u64::MAX;

/// Bytes of the link at the end of a chunk.
const LINK: usize = 4;

/// Bytes of a chunk's contents.
const LEAST_CHUNK: u32 = 12;
const MOST_CHUNK: u32 = 1020;

/// Bytes for a key: its slot in the table, and its copy while the keys are sorted.
const SLOT: usize = 2 * size_of::<(u64, List)>() + 6;

#[derive(Clone, Copy, Default)]
struct List {
    last: Row,
    head: u32,
    /// Where the next byte goes, and where its chunk ends.
    tail: u32,
    end: u32,
    /// The bytes that all its chunks can hold.
    capacity: u32,
}

impl List {
    fn next_chunk(capacity: u32) -> u32 {
        (capacity / 2).clamp(LEAST_CHUNK, MOST_CHUNK)
    }
}

pub struct Gathered {
    columns: Vec<FxHashMap<u64, List>>,
    chunks: Vec<u8>,
    memory: usize,
}

impl Gathered {
    /// It takes at most `memory` bytes, though no less than a few megabytes are of any use.
    pub fn new(columns: usize, memory: usize) -> Self {
        let memory = memory.clamp(4 << 20, i32::MAX as usize);
        Self { columns: vec![FxHashMap::default(); columns], chunks: Vec::new(), memory }
    }

    /// False, with nothing added, if memory is full.
    #[inline]
    pub fn add(&mut self, (column, key): Entry, row: Row) -> bool {
        if let Some(list) = self.columns[usize::from(column)].get_mut(&key) {
            let difference = row.wrapping_sub(list.last);
            // Without a branch on the length, which is none for a repeat.
            if difference < 1 << 21 && list.end - list.tail >= 4 {
                let difference = difference as u32;
                let [second, third] = [7, 14].map(|bits| u32::from(difference >> bits != 0));
                let bytes = (difference & 0x7F | second << 7)
                    | (difference << 1 & 0x7F00 | third << 15)
                    | (difference << 2 & 0x7F_0000);
                self.chunks[list.tail as usize..][..4].copy_from_slice(&bytes.to_le_bytes());
                list.tail += u32::from(difference != 0) + second + third;
                list.last = row;
                return true;
            }
        }
        self.add_slowly((column, key), row)
    }

    #[inline(never)]
    fn add_slowly(&mut self, (column, key): Entry, row: Row) -> bool {
        if !self.make_room(column.into()) {
            return false;
        }
        let list = self.columns[usize::from(column)].entry(key).or_default();
        // A heap-only tuple comes under the row of its root, which may be before the last one.
        // Such a difference wraps around.
        let mut difference = row.wrapping_sub(std::mem::replace(&mut list.last, row));
        while difference != 0 {
            if list.tail == list.end {
                let (start, size) = (self.chunks.len() as u32, List::next_chunk(list.capacity));
                self.chunks.resize((start + size) as usize + LINK, 0);
                match list.capacity {
                    0 => list.head = start,
                    _ => self.chunks[list.end as usize..][..LINK]
                        .copy_from_slice(&start.to_ne_bytes()),
                }
                (list.tail, list.end) = (start, start + size);
                list.capacity += size;
            }
            self.chunks[list.tail as usize] =
                difference as u8 & 0x7F | u8::from(difference > 0x7F) << 7;
            list.tail += 1;
            difference >>= 7;
        }
        true
    }

    /// Makes sure of room for one more key and one more chunk, charging before it allocates.
    #[inline]
    fn make_room(&mut self, column: usize) -> bool {
        let lists = &self.columns[column];
        let needs_slots = lists.len() == lists.capacity();
        let needs_chunks = self.chunks.capacity() - self.chunks.len() < MOST_CHUNK as usize + LINK;
        if !needs_slots && !needs_chunks {
            return true;
        }
        let more_slots = if needs_slots { lists.capacity().max(1024) } else { 0 };
        let more_chunks =
            if needs_chunks { (self.memory / 32).min(self.chunks.len() + 4096) } else { 0 };
        let slots: usize = self.columns.iter().map(FxHashMap::capacity).sum();
        (slots + more_slots) * SLOT + self.chunks.capacity() + more_chunks <= self.memory
            && self.columns[column].try_reserve(more_slots).is_ok()
            && self.chunks.try_reserve_exact(more_chunks).is_ok()
    }

    /// Hands over every list in order, as its entry and its chunks, and starts afresh.
    pub fn drain(&mut self, mut take: impl FnMut(Entry, &[&[u8]])) {
        let mut parts = Vec::new();
        for (column, lists) in self.columns.iter_mut().enumerate() {
            let mut lists: Vec<_> = std::mem::take(lists).into_iter().collect();
            sort(&mut lists);
            for (key, list) in lists {
                interrupt::check();
                let (mut start, mut capacity) = (list.head as usize, 0);
                parts.clear();
                loop {
                    let size = List::next_chunk(capacity);
                    capacity += size;
                    if capacity == list.capacity {
                        break;
                    }
                    let (contents, rest) = self.chunks[start..].split_at(size as usize);
                    parts.push(contents);
                    start = u32::from_ne_bytes([rest[0], rest[1], rest[2], rest[3]]) as usize;
                }
                parts.push(&self.chunks[start..list.tail as usize]);
                take((column as u8, key), &parts);
            }
        }
        self.chunks = Vec::new();
    }
}

/// Sorts by key, in steps between which a query can be cancelled.
fn sort(lists: &mut [(u64, List)]) {
    interrupt::check();
    if lists.len() <= 1 << 20 {
        return lists.sort_unstable_by_key(|list| list.0);
    }
    let (lower, _, upper) = lists.select_nth_unstable_by_key(lists.len() / 2, |list| list.0);
    sort(lower);
    sort(upper);
}
