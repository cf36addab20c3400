//! Chooses the labels that are worth asking an index for.
//!
//! Reading a key's posting list costs time, and saves the rechecks of the rows that it rules
//! out. With an index's [`Statistics`] both are priced, in nanoseconds, and the labels are taken
//! one minimum cut at a time while a cut saves more than it costs. The first cut drives the scan
//! and the later ones filter it. Wrong statistics cost speed only: any choice of labels is sound.

use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::cut::Network;
use super::{Color, Graph, Label, Lookup, MAX_TERMS, Packed, Term};

/// Finding a term in GIN's entry tree and starting its scan.
const LOOKUP: f64 = 2500.0;
/// GIN's work for each row of the driving cut, and for each term on top.
const DRIVE: f64 = 30.0;
const DRIVE_PER_TERM: f64 = 8.0;
/// Decoding and skipping one item of a filtering list, a page of which holds `PAGE_ITEMS`.
const SKIP: f64 = 3.5;
const PAGE_ITEMS: f64 = 4000.0;
/// Gathering one item of a range into a bitmap, which GIN does up front.
const GATHER: f64 = 45.0;
/// Counting the postings of one key.
const PROBE: f64 = 1000.0;

/// Neighbouring trigrams occur together. A key in a share `f` of all rows is expected in a share
/// `f.powf(n)` of the candidates, with `n` by how many letters it shares with a chosen key.
const NOVELTY: [f64; 3] = [0.6, 0.35, 0.15];

const MAX_CUTS: usize = 12;

/// Keys of a label that is worth having whatever the index holds.
const NARROW: usize = 32;

/// What an index knows about its column.
pub trait Statistics {
    fn rows(&self) -> f64;

    /// Nanoseconds to fetch and recheck one candidate.
    fn recheck_cost(&self) -> f64;

    /// About how many items the term's posting lists hold.
    fn postings(&self, term: &Term) -> f64;
}

/// A pruned graph, and what a scan with it is expected to take.
#[derive(Debug)]
pub struct Choice {
    pub packed: Rc<Packed>,
    /// Rows that pass the graph.
    pub candidates: f64,
    /// Nanoseconds in the index.
    pub cost: f64,
    /// Nanoseconds in the index and on the candidates.
    pub total_cost: f64,
}

impl Choice {
    /// The scan that passes all of an index's rows.
    pub fn everything(statistics: &impl Statistics) -> Self {
        Self::new(Packed::everything(), statistics.rows(), statistics.rows() * DRIVE, statistics)
    }

    fn new(packed: Packed, candidates: f64, cost: f64, statistics: &impl Statistics) -> Self {
        let total_cost = cost + candidates * statistics.recheck_cost();
        Self { packed: Rc::new(packed), candidates, cost, total_cost }
    }
}

/// A label whose terms have been counted.
struct Counted {
    terms: Vec<Term>,
    postings: f64,
}

impl Counted {
    /// Nanoseconds before the first row, whatever the other terms are.
    fn start_cost(&self) -> f64 {
        let gathered = if self.terms[0].is_range() { self.postings } else { 0.0 };
        self.terms.len() as f64 * LOOKUP + gathered * GATHER
    }
}

/// The labels chosen so far.
struct Selection {
    kept: Vec<bool>,
    candidates: f64,
    cost: f64,
}

impl Graph {
    /// Prunes to `budget` terms without knowing an index. Narrow labels are kept first, and the
    /// wide ones only where nothing else closes a path.
    pub fn prune(&self, lookup: Lookup, budget: usize) -> Packed {
        let terms_of = |label: usize| self.terms(self.labels[label], lookup);
        let counts: Vec<_> =
            (0..self.labels.len()).map(|label| Some(terms_of(label)?.len())).collect();
        let weight = |arc: usize| match self.arcs[arc].label {
            Some(label) if counts[label].is_some() => self.width(self.labels[label]) as f64,
            _ => f64::INFINITY,
        };
        let Some(cut) = Network::new(self).min_cut(weight) else { return Packed::everything() };

        // A signature is asked for each key in turn, so there a choice of keys costs far more.
        let most = if lookup == Lookup::Keys { NARROW / 8 } else { NARROW };
        let narrow =
            self.by_width().into_iter().filter(|&label| self.width(self.labels[label]) <= most);
        let mut kept = vec![None; self.labels.len()];
        let mut room = budget.min(MAX_TERMS);
        for label in cut.iter().filter_map(|&arc| self.arcs[arc].label).chain(narrow) {
            if let Some(count) =
                counts[label].filter(|&count| kept[label].is_none() && count <= room)
            {
                room -= count;
                kept[label] = terms_of(label);
            }
        }
        Packed::new(self, &kept)
    }

    /// Whether the narrow labels alone are more than a packed graph can hold.
    pub fn exceeds_term_budget(&self) -> bool {
        let widths = self.labels.iter().map(|&label| self.width(label));
        widths.filter(|&width| width <= NARROW).sum::<usize>() > MAX_TERMS
    }

    /// Prunes for the GIN index that `statistics` describes.
    pub fn choose(&self, statistics: &impl Statistics) -> Choice {
        let rows = statistics.rows().max(1.0);
        let total = |selection: &Selection| {
            selection.cost + selection.candidates * statistics.recheck_cost()
        };
        let network = Network::new(self);
        let mut counted: Vec<Option<Counted>> = self.labels.iter().map(|_| None).collect();
        let mut best: Option<Selection> = None;

        // Counting takes time too, so it goes in growing batches while the scan costs far more.
        let probe_cost = |label: usize| self.width(self.labels[label]).min(200) as f64 * PROBE;
        let mut waiting = self.by_width().into_iter().peekable();
        let mut allowance = 64.0 * PROBE;
        while let Some(&next) = waiting.peek() {
            if best.as_ref().is_some_and(|best| total(best) < 4.0 * allowance.max(probe_cost(next)))
            {
                break;
            }
            let mut left = allowance.max(probe_cost(next));
            while let Some(label) = waiting.next_if(|&label| probe_cost(label) <= left) {
                left -= probe_cost(label);
                counted[label] =
                    self.terms(self.labels[label], Lookup::Ranges).map(|terms| Counted {
                        postings: terms.iter().map(|term| statistics.postings(term)).sum(),
                        terms,
                    });
            }
            best = self.select(&network, &counted, rows, statistics.recheck_cost());
            allowance *= 4.0;
        }

        // A selective choice is kept even on a table so small that any lookup is a loss.
        let reading_all = rows * (DRIVE + statistics.recheck_cost());
        let Some(Selection { kept, candidates, cost }) =
            best.filter(|best| best.candidates < rows * 0.6 || total(best) < reading_all)
        else {
            return Choice::everything(statistics);
        };
        let terms = |(label, counted): (usize, Option<Counted>)| {
            counted.filter(|_| kept[label]).map(|counted| counted.terms)
        };
        let kept: Vec<_> = counted.into_iter().enumerate().map(terms).collect();
        Choice::new(Packed::new(self, &kept), candidates, cost, statistics)
    }

    /// Takes cuts over the counted labels for as long as they pay. `None` if there is no cut.
    fn select(
        &self,
        network: &Network,
        counted: &[Option<Counted>],
        rows: f64,
        recheck: f64,
    ) -> Option<Selection> {
        let mut selection =
            Selection { kept: vec![false; counted.len()], candidates: rows, cost: 0.0 };
        let mut overlaps = Overlaps::default();
        let mut limits = vec![f64::INFINITY; self.arcs.len()];
        let mut terms = 0;
        // The items that drive the scan, once the first cut is taken.
        let mut driving: Option<f64> = None;

        for _ in 0..MAX_CUTS {
            // For each label, the cost of adding it and the share of candidates that then pass.
            let price = |(label, counted): (usize, &Option<Counted>)| {
                let counted = counted.as_ref()?;
                let share = 1.0 - (-counted.postings / rows).exp();
                let per_row = counted.terms.len() as f64 * DRIVE_PER_TERM;
                Some(match driving {
                    _ if selection.kept[label] => (0.0, 1.0),
                    None if counted.terms.len() == 1 && !counted.terms[0].is_range() => (
                        counted.start_cost() + counted.postings * (DRIVE + per_row),
                        (counted.postings / rows).min(1.0),
                    ),
                    None => (counted.start_cost() + share * rows * (DRIVE + per_row), share),
                    Some(driving) => {
                        let skipped = counted.postings.min(driving * PAGE_ITEMS);
                        let novelty = NOVELTY[overlaps.shared_letters(self.labels[label])];
                        (
                            counted.start_cost() + skipped * SKIP + driving * per_row,
                            share.powf(novelty),
                        )
                    }
                })
            };
            let prices: Vec<Option<(f64, f64)>> = counted.iter().enumerate().map(price).collect();
            let traffic = network.traffic(selection.candidates, &limits);
            let weight = |arc: usize| match self.arcs[arc].label.and_then(|label| prices[label]) {
                Some((cost, share)) => cost + traffic[arc] * share * recheck,
                None => f64::INFINITY,
            };
            let Some(cut) = network.min_cut(weight) else { break };

            let (mut cost, mut candidates, mut more_terms) = (0.0, 0.0, 0);
            let mut labels = FxHashSet::default();
            for arc in cut {
                let label = self.arcs[arc].label?;
                let (label_cost, share) = prices[label]?;
                limits[arc] = traffic[arc] * share;
                if labels.insert(label) {
                    cost += label_cost;
                    candidates += limits[arc];
                    more_terms +=
                        counted[label].as_ref()?.terms.len() * usize::from(!selection.kept[label]);
                }
            }
            let candidates = candidates.min(selection.candidates);
            let pays = more_terms > 0 && cost < (selection.candidates - candidates) * recheck;
            if terms + more_terms > MAX_TERMS || (driving.is_some() && !pays) {
                break;
            }
            if driving.is_none() {
                // Each driving row also steps over the terms of the other labels.
                let own = more_terms as f64 / labels.len().max(1) as f64;
                cost += candidates * (more_terms as f64 - own) * DRIVE_PER_TERM;
                driving = Some(candidates);
            }
            for label in labels {
                selection.kept[label] = true;
                overlaps.add(self.labels[label]);
            }
            terms += more_terms;
            selection.cost += cost;
            selection.candidates = candidates;
        }
        driving.map(|_| selection)
    }

    /// The labels, narrowest first, and those near the start of the pattern first among equals.
    fn by_width(&self) -> Vec<usize> {
        let mut labels: Vec<usize> = (0..self.labels.len()).collect();
        labels.sort_by_cached_key(|&label| self.width(self.labels[label]));
        labels
    }
}

/// The windows chosen so far, to tell how much of another is news.
#[derive(Default)]
struct Overlaps(Vec<[Option<Color>; 3]>);

impl Overlaps {
    fn add(&mut self, label: Label) {
        if let Label::Window(a, b, c) = label {
            self.0.push([Some(a), b, c]);
        }
    }

    fn shared_letters(&self, label: Label) -> usize {
        let Label::Window(a, b, c) = label else { return 0 };
        let new = [Some(a), b, c];
        let overlap = |n: usize, old: &[_; 3]| old[3 - n..] == new[..n] || new[3 - n..] == old[..n];
        [2, 1].into_iter().find(|&n| self.0.iter().any(|old| overlap(n, old))).unwrap_or(0)
    }
}
