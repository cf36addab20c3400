//! What was gathered each time that memory was full, kept in one temporary file.
//!
//! A run is its lists in order, each as its column, its key, its length and its bytes. Later runs
//! have later rows, so merging only has to put the lists of a key one after the other.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::gather::{Entry, Gathered};
use super::postings::Writer;
use super::tree::Storage;
use crate::interrupt;

/// Bytes that are written at once, and the most and the least that are read.
const MOST_BUFFER: usize = 256 << 10;
const LEAST_BUFFER: usize = 1 << 10;

const LIST_HEADER: usize = 1 + 8 + 4;

/// A temporary file. All writing comes before all reading, and a failure unwinds.
pub trait Spill {
    fn append(&mut self, bytes: &[u8]);

    /// Fills `bytes` from this place.
    fn read(&mut self, at: u64, bytes: &mut [u8]);
}

pub struct Runs<F> {
    file: F,
    places: Vec<Range<u64>>,
}

impl<F: Spill> Runs<F> {
    pub fn new(file: F) -> Self {
        Self { file, places: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    pub fn add(&mut self, gathered: &mut Gathered) {
        let start = self.places.last().map_or(0, |run| run.end);
        let (mut end, mut buffer) = (start, Vec::new());
        gathered.drain(|(column, key), parts| {
            let len: usize = parts.iter().map(|part| part.len()).sum();
            buffer.push(column);
            buffer.extend(key.to_ne_bytes());
            buffer.extend((len as u32).to_ne_bytes());
            for part in parts {
                buffer.extend_from_slice(part);
                if buffer.len() >= MOST_BUFFER {
                    self.file.append(&buffer);
                    buffer.clear();
                }
            }
            end += (LIST_HEADER + len) as u64;
        });
        self.file.append(&buffer);
        self.places.push(start..end);
    }

    pub fn merge(mut self, memory: usize, writer: &mut Writer<impl Storage>) {
        let size = (memory / self.places.len()).clamp(LEAST_BUFFER, MOST_BUFFER);
        let reader = |unread| Reader { unread, buffer: Vec::new(), at: 0, size };
        let mut readers: Vec<_> = self.places.into_iter().map(reader).collect();
        let mut heads = BinaryHeap::new();
        for (run, reader) in readers.iter_mut().enumerate() {
            heads.extend(
                reader.header(&mut self.file).map(|(entry, len)| Reverse((entry, run, len))),
            );
        }
        while let Some(Reverse((entry, run, len))) = heads.pop() {
            interrupt::check();
            writer.start_list(entry);
            readers[run].read(&mut self.file, len, |bytes| writer.extend_list(bytes));
            let next = readers[run].header(&mut self.file);
            heads.extend(next.map(|(entry, len)| Reverse((entry, run, len))));
        }
    }
}

struct Reader {
    /// The part of the run that is not in the buffer yet.
    unread: Range<u64>,
    buffer: Vec<u8>,
    at: usize,
    size: usize,
}

impl Reader {
    /// The entry and the length of the next list, if there is one.
    fn header(&mut self, file: &mut impl Spill) -> Option<(Entry, usize)> {
        if self.unread.is_empty() && self.at == self.buffer.len() {
            return None;
        }
        let (mut header, mut filled) = ([0; LIST_HEADER], 0);
        self.read(file, LIST_HEADER, |bytes| {
            header[filled..][..bytes.len()].copy_from_slice(bytes);
            filled += bytes.len();
        });
        let [column, key @ .., a, b, c, d] = header;
        Some(((column, u64::from_ne_bytes(key)), u32::from_ne_bytes([a, b, c, d]) as usize))
    }

    fn read(&mut self, file: &mut impl Spill, mut len: usize, mut take: impl FnMut(&[u8])) {
        while len > 0 {
            if self.at == self.buffer.len() {
                assert!(!self.unread.is_empty(), "a run ends inside a list");
                self.buffer
                    .resize(self.size.min((self.unread.end - self.unread.start) as usize), 0);
                file.read(self.unread.start, &mut self.buffer);
                self.unread.start += self.buffer.len() as u64;
                self.at = 0;
            }
            let part = len.min(self.buffer.len() - self.at);
            take(&self.buffer[self.at..][..part]);
            (self.at, len) = (self.at + part, len - part);
        }
    }
}
