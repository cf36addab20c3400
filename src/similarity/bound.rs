//! The keys that a value must have for each trigram that it shares with a query.
//!
//! | trigram | in a value that is all ASCII | in any other |
//! |---|---|---|
//! | `cat` | that key | that key |
//! | `at·` | `at`, then a separator or the end | any key that begins with `at` |
//! | `·ca` | a separator or the start, then `ca` | any key that begins with `ca` |
//! | `··c` | a separator or the start, then `c` | taken to be there |
//!
//! Outside ASCII the edge of a word may leave no trace in the keys: a combining accent ends a word
//! for pg_trgm, and folds to nothing. Every doubt counts a trigram as shared, so the count is never
//! too low.

use rustc_hash::FxHashSet;

use super::score::ratio;
use super::words::{PAD, Spelling, Words, trigram, unpack};
use crate::graph::Term;
use crate::locale::Encoding;
use crate::trigram::promise::folded;
use crate::trigram::{Key, Letter};

/// Trigrams that are looked up. The rest of a longer query is taken to be there.
const MAX_COUNTED: usize = 200;

/// Bytes of a query. A longer one rules out no row.
const MAX_QUERY: usize = 16 << 10;

/// What shows that a value may have one trigram.
pub(super) struct Evidence {
    pub terms: Vec<Term>,
    /// What shows it too, in a value that is not all ASCII.
    pub beyond_ascii: Option<Term>,
}

pub struct Bound {
    pub(super) evidence: Vec<Evidence>,
    /// The trigrams that every value is taken to have.
    pub(super) assumed: usize,
    /// The query's trigrams, as pg_trgm counts them.
    pub(super) total: usize,
}

impl Bound {
    /// The bound that rules out nothing.
    pub fn unknown() -> Self {
        Self { evidence: Vec::new(), assumed: 1, total: 1 }
    }

    pub fn is_unknown(&self) -> bool {
        self.evidence.is_empty() && self.total > 0
    }

    pub fn new(query: &[u8], words: &mut Words) -> Self {
        Self::of_known(query, words).unwrap_or_else(Self::unknown)
    }

    fn of_known(query: &[u8], words: &mut Words) -> Option<Self> {
        let (mut windows, mut seen) = (Vec::new(), FxHashSet::default());
        (query.len() <= MAX_QUERY).then_some(())?;
        words.windows(query, |window| windows.extend(seen.insert(window).then_some(window)))?;
        let total = windows.iter().map(|&window| trigram(window)).collect::<FxHashSet<_>>().len();

        let speller = Speller::new(words)?;
        let evidence = windows.iter().filter_map(|&window| speller.evidence(window));
        let evidence: Vec<_> = evidence.take(MAX_COUNTED).collect();
        Some(Self { assumed: windows.len() - evidence.len(), evidence, total })
    }

    /// The greatest score of a value that shares so many trigrams.
    pub fn ceiling(&self, shared: usize) -> f32 {
        let shared = shared.min(self.total);
        ratio(shared, self.total, shared)
    }

    /// The trigrams that a value must share to score `least`, which may be more than there are.
    pub fn needed(&self, least: f64) -> usize {
        let is_enough = |&shared: &usize| f64::from(self.ceiling(shared)) >= least;
        (0..=self.total).find(is_enough).unwrap_or(self.total + 1)
    }

    /// The most trigrams that a value with none of the keys can share.
    pub fn assumed(&self) -> usize {
        self.assumed
    }

    /// The trigrams that are looked up, and the terms that this takes.
    pub fn lookups(&self) -> (usize, usize) {
        (self.evidence.len(), self.evidence.iter().map(|evidence| evidence.terms.len()).sum())
    }
}

/// Spells pg_trgm's letters in ours.
struct Speller {
    encoding: Encoding,
    /// The ASCII characters that end a word.
    separators: Vec<Letter>,
    /// Lowercase letters that also come of a character which folds otherwise.
    strays: Vec<Spelling>,
}

impl Speller {
    fn new(words: &mut Words) -> Option<Self> {
        let encoding = words.encoding;
        let mut speller = Self { encoding, separators: Vec::new(), strays: Vec::new() };
        // Unicode's cases all fold alike. A single-byte locale can be stranger, and is surveyed.
        for byte in 1..=if matches!(encoding, Encoding::SingleByte(_)) { 255 } else { 127 } {
            let own = folded([byte], encoding);
            match words.read(&[byte]).map(|read| read.0) {
                Some(PAD) if byte.is_ascii() => speller.separators.extend(own),
                Some(PAD) => {}
                Some(lowered) if speller.letters(lowered).as_ref() == Some(&own) => {}
                Some(lowered) => speller.strays.push(lowered),
                // In context it may become another letter, as `Σ` does, but one that folds alike.
                None if !byte.is_ascii() && encoding.to_unicode(byte.into()).is_some() => {}
                None => return None,
            }
        }
        speller.separators.sort_unstable();
        Some(speller)
    }

    /// `None` if a value could have this letter without these keys.
    fn letters(&self, spelling: Spelling) -> Option<Vec<Letter>> {
        let bytes: Vec<u8> = unpack(spelling).collect();
        let is_proven = bytes.is_ascii() || !matches!(self.encoding, Encoding::Multibyte(_));
        let codes = self.encoding.decode_all(&bytes)?;
        (is_proven && !self.strays.contains(&spelling)).then(|| folded(codes, self.encoding))
    }

    fn evidence(&self, window: [Spelling; 3]) -> Option<Evidence> {
        let own = window.into_iter().filter(|&spelling| spelling != PAD);
        let letters =
            own.map(|spelling| self.letters(spelling)).collect::<Option<Vec<_>>>()?.concat();
        let place = |at: usize| letters.get(at).map_or(Vec::new(), |&letter| vec![letter]);
        let anywhere = (!letters.is_empty()).then(|| term([0, 1, 2].map(place)))?;
        if !window.contains(&PAD) || window.iter().any(|&spelling| spelling >= 128) {
            return Some(Evidence { terms: vec![anywhere], beyond_ascii: None });
        }

        let ends = [&[Letter::END], &self.separators[..]].concat();
        let terms = if window[0] == PAD {
            let third = if window[2] == PAD { ends } else { place(1) };
            let starts = self.separators.iter().chain([&Letter::START]);
            starts.map(|&start| term([vec![start], place(0), third.clone()])).collect()
        } else {
            vec![term([place(0), place(1), ends])]
        };
        // Most values have any one ASCII letter, so its range is not worth reading.
        let beyond_ascii = if letters.len() > 1 { anywhere } else { Term::Key(Key::NON_ASCII) };
        Some(Evidence { terms, beyond_ascii: Some(beyond_ascii) })
    }
}

fn term(places: [Vec<Letter>; 3]) -> Term {
    match places.each_ref().map(Vec::as_slice) {
        [&[a], &[b], &[c]] => Term::Key(Key::new([a, b, c])),
        _ => Term::Range(places.map(Vec::into_boxed_slice)),
    }
}
