//! Whatever the matcher accepts, the packed graph accepts, however it was pruned. No server runs.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::rc::Rc;

use pg_regram::graph::{Graph, Lookup, MAX_TERMS, Packed, Statistics, Term};
use pg_regram::locale::{Encoding, Unicode};
use pg_regram::matcher::{Matcher, Verdict};
use pg_regram::pattern::{Operator, Pattern};
use pg_regram::trigram::keys;
use pg_test::generate::{Generator, UNICODE};

/// An index whose frequencies are arbitrary, and so are the keys chosen for it.
struct Arbitrary(u64);

impl Statistics for Arbitrary {
    fn rows(&self) -> f64 {
        1e6
    }

    fn recheck_cost(&self) -> f64 {
        10f64.powi(2 + (self.0 % 5) as i32)
    }

    fn postings(&self, term: &Term) -> f64 {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one((self.0, term));
        (hash % (1 << (10 + (hash >> 60) % 11))) as f64
    }
}

fn passes(packed: &Packed, value: &str) -> bool {
    let keys = keys(value.as_bytes(), Encoding::Utf8);
    packed.accepts(|term| keys.iter().any(|&key| packed.terms[term].accepts(key)))
}

#[test]
fn the_graph_passes_every_match_at_every_budget() {
    let locale = Unicode::locale();
    let (mut matches, mut rejections) = (0, 0);
    for seed in 0..3000 {
        let mut generator = Generator::new(seed, UNICODE);
        generator.change_letters();
        let operator = generator.pick(&Operator::ALL);
        let piece = if operator.is_regex() { generator.regex() } else { generator.like() };
        let Ok(pattern) = Pattern::parse(piece.pattern.as_bytes(), operator, &locale) else {
            continue;
        };
        let pattern = Rc::new(pattern.simplified());
        let graph = Graph::new(&pattern.tree, &locale);
        let mut matcher = Matcher::new(pattern, Rc::clone(&locale));

        let budgets = (0..=8).chain([16, 32, 64, 128, MAX_TERMS]);
        let pruned = budgets.flat_map(|budget| {
            [Lookup::Ranges, Lookup::Keys].map(|lookup| Rc::new(graph.prune(lookup, budget)))
        });
        let graphs: Vec<_> =
            pruned.chain((0..5).map(|n| graph.choose(&Arbitrary(seed + n)).packed)).collect();

        for sample in piece.samples.iter().cycle().take(12) {
            let subject = generator.subject(sample);
            let dropped_by = graphs.iter().find(|packed| !passes(packed, &subject));
            match (matcher.matches(subject.as_bytes()), dropped_by) {
                (Verdict::Match, Some(packed)) => {
                    panic!(
                        "seed {seed}: {operator:?} {:?} matches {subject:?}, but not {}",
                        piece.pattern,
                        packed.condition()
                    )
                }
                (Verdict::Match, None) => matches += 1,
                (_, dropped_by) => rejections += usize::from(dropped_by.is_some()),
            }
        }
    }
    assert!(matches > 5000 && rejections > 5000, "{matches} matches, {rejections} rejections");
}
