//! Prunes a graph for an index whose frequencies are not known: GiST, or none in particular.

use super::cut::Network;
use super::{Graph, Lookup, MAX_TERMS, Packed};

/// Keys of a label that is worth having whatever the index holds.
const NARROW: usize = 32;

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

    /// The labels, narrowest first, and those near the start of the pattern first among equals.
    pub(super) fn by_width(&self) -> Vec<usize> {
        let mut labels: Vec<usize> = (0..self.labels.len()).collect();
        labels.sort_by_cached_key(|&label| self.width(self.labels[label]));
        labels
    }
}
