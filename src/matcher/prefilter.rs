//! Finds, in a value's raw bytes, a run that every match must contain.
//!
//! A literal is found with SIMD. A run of classes, such as `[0-9]{3}-[0-9]{4}` or a word in any
//! case, is found by bit-parallel backward matching (SBNDMq), which skips most bytes. With
//! AVX2, `vector` skips to the places that are worth it.

use memchr::memmem;

use super::lazy::CHECK_EVERY;
use super::vector::Halves;
use crate::interrupt;
use crate::locale::{Code, Encoding, Locale};
use crate::pattern::{CharSet, Node, Pattern};

/// Bytes of a run of classes. It bounds how often the search can read one byte.
const MAX_RUN: usize = 32;

/// Places of a pattern that are searched for a run. The rest is left to the DFA.
const MAX_PLACES: usize = 4096;

/// Estimated bits of information below which a run is met too often to be worth a search.
const MIN_BITS: f32 = 4.0;

/// Bits at which the literal part of a run is as good as all of it.
const AMPLE_BITS: f32 = 12.0;

/// The bytes that one place of a run accepts.
type Place = Vec<u8>;

pub(super) struct Prefilter {
    finder: Finder,
    exact: bool,
    /// The bytes that a match can have before the run, and the most there can be.
    lead: Box<[bool; 256]>,
    max_lead: usize,
}

enum Finder {
    Literal(Box<memmem::Finder<'static>>),
    /// For each byte, a bit for every place that accepts it. The last place is bit 0.
    Classes {
        masks: Box<[u32; 256]>,
        len: usize,
        halves: Option<Halves>,
    },
}

/// Consecutive places, and how many items of the pattern can come before them.
#[derive(Default)]
struct Run {
    places: Vec<Place>,
    items_before: usize,
}

impl Prefilter {
    /// A prefilter for all values, or with `ascii` for those that are all ASCII.
    pub fn new(pattern: &Pattern, locale: &Locale, ascii: bool) -> Option<Self> {
        if !ascii
            && matches!(
                (locale.encoding, pattern.lowercase),
                (Encoding::Multibyte(_), _) | (Encoding::SingleByte(_), true)
            )
        {
            return None;
        }
        let speller = Speller::new(pattern, locale, ascii)?;
        let items = pattern.tree.items();
        let (runs, mut exact) = speller.runs(items);
        let run = rarest(runs.iter(), |run| &run.places)?;

        let stretches = run.places.split(|place| place.len() != 1);
        let literal = rarest(stretches, |stretch| stretch)?;
        let is_literal = literal.len() == run.places.len() || bits(literal) >= AMPLE_BITS;
        let places =
            if is_literal { literal } else { &run.places[..run.places.len().min(MAX_RUN)] };
        exact &= places.len() == run.places.len();
        if places.is_empty() || (!exact && bits(places) < MIN_BITS) {
            return None;
        }

        // The places of the run itself count as lead, for the part searched may be any of them.
        let before = &items[..run.items_before];
        let mut lead = Box::new(std::array::from_fn(|byte| byte >= 128));
        let mut admit =
            |bytes: &[u8]| bytes.iter().for_each(|&byte| lead[usize::from(byte)] = true);
        for item in before {
            item.visit(&mut |node| {
                if let Node::Set(set) = node {
                    interrupt::check();
                    admit(&speller.ascii(set));
                }
            });
        }
        let own_lead = if places.len() == run.places.len() { 0 } else { run.places.len() };
        run.places[..own_lead].iter().for_each(|place| admit(place));
        let most_bytes = |item: &Node| item.length().1.unwrap_or(usize::MAX).saturating_mul(4);
        let max_lead = before.iter().map(most_bytes).fold(own_lead, usize::saturating_add);

        let finder = if is_literal {
            Finder::Literal(Box::new(memmem::Finder::new(&places.concat()).into_owned()))
        } else {
            let mut masks = Box::new([0; 256]);
            for (bit, place) in places.iter().rev().enumerate() {
                place.iter().for_each(|&byte| masks[usize::from(byte)] |= 1 << bit);
            }
            Finder::Classes { masks, len: places.len(), halves: Halves::new(places) }
        };
        Some(Self { finder, exact, lead, max_lead })
    }

    /// Whether a hit is a match.
    pub fn is_exact(&self) -> bool {
        self.exact
    }

    /// Where the first run at or after `from` begins.
    #[inline]
    pub fn find(&self, text: &[u8], from: usize) -> Option<usize> {
        let text = &text[from..];
        let found = match &self.finder {
            Finder::Literal(finder) => finder.find(text),
            Finder::Classes { masks, len, halves: Some(halves) } => {
                find_by_halves(halves, masks, *len, text)
            }
            Finder::Classes { masks, len, halves: None } => find_by_bytes(masks, *len, text),
        };
        Some(from + found?)
    }

    /// A place from `floor` on before which no match with this or a later hit can begin. It is
    /// `floor` or follows an ASCII character.
    pub fn earliest_start(&self, text: &[u8], floor: usize, hit: usize) -> usize {
        let limit = floor.max(hit.saturating_sub(self.max_lead));
        match text[limit..hit].iter().rposition(|&byte| !self.lead[usize::from(byte)]) {
            Some(barrier) => limit + barrier + 1,
            None => {
                text[floor..limit].iter().rposition(u8::is_ascii).map_or(floor, |at| floor + at + 1)
            }
        }
    }
}

#[inline]
fn find_by_halves(halves: &Halves, masks: &[u32; 256], len: usize, text: &[u8]) -> Option<usize> {
    let (mut start, mut pause) = (0, CHECK_EVERY);
    while let Some(skipped) = halves.skip(&text[start..text.len().min(start + CHECK_EVERY)]) {
        start += skipped;
        let window = text.get(start..start + len)?;
        if window
            .iter()
            .rev()
            .enumerate()
            .all(|(bit, &byte)| masks[usize::from(byte)] >> bit & 1 == 1)
        {
            return Some(start);
        }
        // A byte that no place accepts is in no run.
        start += window.iter().rposition(|&byte| masks[usize::from(byte)] == 0).unwrap_or(0) + 1;
        if start >= pause {
            interrupt::check();
            pause = start + CHECK_EVERY;
        }
    }
    Some(start + find_by_bytes(masks, len, &text[start..])?)
}

#[inline]
fn find_by_bytes(masks: &[u32; 256], len: usize, text: &[u8]) -> Option<usize> {
    match len {
        1 => find_classes::<1>(masks, 1, text),
        2 => find_classes::<2>(masks, 2, text),
        3 => find_classes::<3>(masks, 3, text),
        _ => find_classes::<4>(masks, len, text),
    }
}

/// Reads each window backwards, `Q` bytes at once and then singly, while they fit the run
/// somewhere. The first byte that does not fit lets the window move past it.
#[inline]
fn find_classes<const Q: usize>(masks: &[u32; 256], len: usize, text: &[u8]) -> Option<usize> {
    let mask = |byte: u8| masks[usize::from(byte)];
    let mut start = 0;
    let mut pause = CHECK_EVERY;
    while let Some(window) = text.get(start..start + len) {
        let (head, tail) = window.split_last_chunk::<Q>()?;
        let mut fits = (0..Q).fold(u32::MAX, |fits, at| fits & mask(tail[at]) << at);
        let mut unread = head.len();
        while fits != 0 {
            if unread == 0 {
                return Some(start);
            }
            unread -= 1;
            fits = fits << 1 & mask(head[unread]);
        }
        start += unread + 1;
        if start >= pause {
            interrupt::check();
            pause += CHECK_EVERY;
        }
    }
    None
}

fn rarest<T>(runs: impl Iterator<Item = T>, places: impl Fn(&T) -> &[Place]) -> Option<T> {
    let rated = runs.map(|run| (bits(places(&run)), run));
    Some(rated.max_by(|a, b| a.0.total_cmp(&b.0))?.1)
}

/// A guess at how rare a run is in text: a letter is one of 16, any other byte one of 64.
fn bits(places: &[Place]) -> f32 {
    let chance =
        |byte: &u8| if matches!(byte, b'a'..=b'z' | b' ') { 1.0 / 16.0 } else { 1.0 / 64.0 };
    places.iter().map(|place| -place.iter().map(chance).sum::<f32>().clamp(1e-3, 0.9).log2()).sum()
}

/// Spells the sets of a pattern as bytes.
struct Speller<'a> {
    locale: &'a Locale,
    ascii_only: bool,
    /// For `ILIKE`, each ASCII byte with its lowercase.
    lowercase: Option<Vec<(u8, u32)>>,
}

impl<'a> Speller<'a> {
    fn new(pattern: &Pattern, locale: &'a Locale, ascii_only: bool) -> Option<Self> {
        let lowered = |byte: u8| Some((byte, locale.lowercase(byte.into())?));
        let lowercase = if pattern.lowercase {
            Some((1..128).map(lowered).collect::<Option<_>>()?)
        } else {
            None
        };
        Some(Self { locale, ascii_only, lowercase })
    }

    /// The runs in a sequence, and whether it is nothing but one run.
    fn runs(&self, items: &[Node]) -> (Vec<Run>, bool) {
        let mut runs = vec![Run::default()];
        let (mut exact, mut spelled) = (true, 0);
        for (index, item) in items.iter().enumerate() {
            if spelled > MAX_PLACES {
                return (runs, false);
            }
            interrupt::check();
            let (body, min, max) = match item {
                Node::Repeat(repeat) => (&*repeat.body, repeat.min as usize, repeat.max),
                _ => (item, 1, Some(1)),
            };
            let places = match body {
                Node::Set(set) => self.places(set),
                Node::Anchor(_) | Node::Lookaround { .. } => Some(Vec::new()),
                _ => None,
            };
            exact &= places.as_ref().is_some_and(|places| {
                // Several bytes with a choice in each also spell characters that are not meant.
                places.len() == 1
                    || (places.len() > 1 && places.iter().all(|place| place.len() == 1))
            });
            let copies: Vec<Place> =
                (0..min).flat_map(|_| places.iter().flatten().cloned()).collect();
            spelled += copies.len().max(1);
            if let Some(run) = runs.last_mut() {
                run.places.extend(copies.iter().cloned());
            }
            // The required copies of `x{2,}` end one run, and they also begin the next.
            if places.is_none() || max != Some(min as u32) {
                runs.push(Run { places: copies, items_before: index + 1 });
            }
        }
        exact &= runs.len() == 1;
        (runs, exact)
    }

    /// The bytes of the set's members, place by place, if all are equally long.
    fn places(&self, set: &CharSet) -> Option<Vec<Place>> {
        let ascii = self.ascii(set);
        if self.ascii_only {
            return Some(vec![ascii]);
        }
        let mut others = set.beyond_ascii(64)?;
        if self.lowercase.is_some() {
            let lowered = set.ascii(self.locale).map(Code::from).chain(others);
            others = lowered
                .map(|code| self.locale.lowering_to(code))
                .collect::<Option<Vec<_>>>()?
                .concat();
            others.retain(|&code| code >= 128);
        }
        let others = others.into_iter().filter_map(|code| self.locale.encoding.encode(code));
        let members: Vec<Vec<u8>> =
            ascii.into_iter().map(|byte| vec![byte]).chain(others).collect();
        let len = members.first()?.len();
        let place = |at: usize| {
            let mut bytes: Place = members.iter().map(|member| member[at]).collect();
            bytes.sort_unstable();
            bytes.dedup();
            bytes
        };
        members.iter().all(|member| member.len() == len).then(|| (0..len).map(place).collect())
    }

    /// The ASCII bytes of a value that the set accepts.
    fn ascii(&self, set: &CharSet) -> Place {
        let Some(lowercase) = &self.lowercase else { return set.ascii(self.locale).collect() };
        let accepts = |code| set.contains(code, |class| self.locale.in_class(class, code));
        lowercase.iter().filter(|pair| accepts(pair.1)).map(|pair| pair.0).collect()
    }
}
