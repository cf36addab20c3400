//! A build by several processes, in two rounds.
//!
//! 1. Each member gathers stretches of the table into runs, in a file of its own.
//! 2. The keys are cut into sections of about equal bytes. Each member merges some, and writes their
//!    posting trees and their leaves of the entry tree. A section's first leaf has a block that is
//!    set aside beforehand, so the one before can link to it.
//!
//! The leader then writes the levels above the leaves, which are a few pages in a thousand.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::build::Builder;
use super::gather::Entry;
use super::layout::{NO_BLOCK, ROOT_BLOCK};
use super::postings::{Totals, Writer, finish_index};
use super::runs::{self, ALL, Run, Spill};
pub use super::stretches::MAX_MEMBERS;
use super::stretches::Stretches;
use super::tree::{Storage, Tree};
use crate::locale::Encoding;

/// Sections for each member, so that they finish together.
const SECTIONS: u64 = 12;

/// Temporary files that all members see. One is whole once it has been dropped.
pub trait Files {
    type File: Spill;

    fn create(&self, name: &str) -> Self::File;

    fn open(&self, name: &str) -> Self::File;

    fn put(&self, name: &str, bytes: &[u8]) {
        self.create(name).append(&[&bytes.len().to_ne_bytes(), bytes].concat());
    }

    fn get(&self, name: &str) -> Vec<u8> {
        let (mut file, mut len) = (self.open(name), 0usize.to_ne_bytes());
        file.read(0, &mut len);
        let mut bytes = vec![0; usize::from_ne_bytes(len)];
        file.read(len.len() as u64, &mut bytes);
        bytes
    }
}

/// What the members share. It holds no pointer, so it can be in memory that they all map.
pub struct Team {
    columns: usize,
    /// The bytes that each member may take.
    memory: usize,
    stretches: Stretches,
    joined: AtomicUsize,
    next_section: AtomicUsize,
}

impl Team {
    /// For at most so many members, who take `memory` bytes in all.
    pub fn new(blocks: u32, columns: usize, members: usize, memory: usize) -> Self {
        let (stretches, (joined, next_section)) =
            (Stretches::new(blocks, members), Default::default());
        Self { columns, memory: memory / members, stretches, joined, next_section }
    }

    /// A member's part in the first round. `scan` adds the rows of some blocks.
    pub fn gather<F: Files>(
        &self,
        files: &F,
        encoding: Encoding,
        mut scan: impl FnMut(Range<u32>, &mut Builder<F::File>),
    ) {
        let member = self.joined.fetch_add(1, SeqCst);
        let mut builder = Builder::new(
            self.columns,
            encoding,
            self.memory,
            files.create(&format!("runs{member}")),
        );
        while let Some(first) = self.stretches.start(member) {
            let start = first.start;
            let steps = std::iter::successors(Some(first), |_| self.stretches.step(member));
            builder.with_stretch(start, |builder| steps.for_each(|blocks| scan(blocks, builder)));
        }
        files.put(
            &format!("contents{member}"),
            &serde_json::to_vec(&builder.into_runs()).expect("they are numbers"),
        );
    }
}

/// A member's view of what the first round has left. All come to the same sections.
pub struct Merge<'a, F: Files> {
    team: &'a Team,
    files: &'a F,
    open: Vec<F::File>,
    runs: Vec<(usize, Run)>,
    /// The first entry of each section, and after them the end of all.
    bounds: Vec<Entry>,
}

fn first_leaf(section: usize) -> u32 {
    ROOT_BLOCK + 1 + section as u32
}

impl<'a, F: Files> Merge<'a, F> {
    pub fn new(team: &'a Team, files: &'a F) -> Self {
        let members = 0..team.joined.load(SeqCst);
        let contents = |member| {
            let runs: Vec<Run> = serde_json::from_slice(&files.get(&format!("contents{member}")))
                .expect("a member has written it");
            runs.into_iter().map(move |run| (member, run))
        };
        let mut runs: Vec<_> = members.clone().flat_map(contents).collect();
        runs.sort_by_key(|(_, run)| run.stretch);

        let mut weights: Vec<_> = runs.iter().flat_map(|(_, run)| run.weights()).collect();
        weights.sort();
        let share =
            weights.iter().map(|(_, bytes)| bytes).sum::<u64>() / (SECTIONS * members.len() as u64);
        let (mut bounds, mut filled) = (Vec::new(), share);
        for (entry, bytes) in weights {
            if filled >= share && bounds.last() != Some(&entry) {
                bounds.push(entry);
                filled = 0;
            }
            filled += bytes;
        }
        bounds.push(ALL.1);
        Self {
            team,
            files,
            open: members.map(|member| files.open(&format!("runs{member}"))).collect(),
            runs,
            bounds,
        }
    }

    fn sections(&self) -> usize {
        self.bounds.len() - 1
    }

    /// The leader's part: it writes the index into empty storage, and `share` runs the second round.
    pub fn lead<S: Storage>(mut self, mut storage: S, share: impl FnOnce(&mut Self)) -> S {
        if self.sections() < 2 {
            let mut writer = Writer::new(storage, self.team.columns > 1);
            runs::merge(&mut self.open, &self.runs, ALL, self.team.memory, &mut writer);
            return writer.finish();
        }
        (0..first_leaf(self.sections())).for_each(|block| assert_eq!(storage.extend(), block));
        share(&mut self);

        let (mut totals, mut links) = (Totals::default(), Vec::new());
        for section in 0..self.sections() {
            let written = self.files.get(&format!("section{section}"));
            let (own, own_links) = written.split_at(size_of::<Totals>());
            let own: Totals = bytemuck::pod_read_unaligned(own);
            totals.entries += own.entries;
            totals.entry_pages += own.entry_pages;
            totals.posting_pages += own.posting_pages;
            links.extend_from_slice(own_links);
        }
        finish_index(Tree::above(&links, &mut storage), totals, &mut storage);
        storage
    }

    /// A member's part in the second round.
    pub fn write<S: Storage>(&mut self, mut storage: S) -> S {
        loop {
            let section = self.team.next_section.fetch_add(1, SeqCst);
            let Some(&[first, end]) = self.bounds.get(section..section + 2) else { return storage };
            let mut writer = Writer::of_tree(
                storage,
                self.team.columns > 1,
                Tree::of_section(first_leaf(section)),
            );
            runs::merge(&mut self.open, &self.runs, (first, end), self.team.memory, &mut writer);
            let (totals, links);
            (storage, totals, links) = writer.finish_section(if end == ALL.1 {
                NO_BLOCK
            } else {
                first_leaf(section + 1)
            });
            self.files
                .put(&format!("section{section}"), &[bytemuck::bytes_of(&totals), &links].concat());
        }
    }
}
