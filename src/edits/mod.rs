//! The fewest edits with which a value matches a pattern.
//!
//! An edit inserts, deletes or substitutes one character of the value. Anchors and word boundaries
//! are tested in the edited value, and the Levenshtein distance to `color` is that to `^color$`.
//!
//! | value | `colou?r` | `^colou?r` | `\mcolou?r\M` |
//! |---|---|---|---|
//! | `a color` | 0 | 2: `a ` goes | 0 |
//! | `colors` | 0 | 0 | 1: `s` goes |
//! | `collar` | 2 | 2 | 2 |
//!
//! A row of sets is measured by a [`Line`], and any other pattern by an `automaton`. The index's
//! bound is [`Graph::within`](crate::graph::Graph::within). For `wheel` and one edit, that has a
//! path for each letter that the edit may spoil, and a value needs all keys of one of them:
//!
//! ```text
//! ?heel: hee eel     w?eel: w… eel     wh?el: wh… el…     whe?l: whe l…     whee?: whe hee
//! ```

mod automaton;
mod line;

use std::rc::Rc;

use crate::locale::{Class, Code, Encoding, Locale};
use crate::pattern::{CharSet, Declined, Node};
use automaton::Automaton;
pub use line::Line;

/// Nodes of a pattern, once its repetitions are written out. Each character takes a step for each.
pub const MAX_SIZE: usize = 8192;

/// The distance to a pattern that no text matches.
pub const NEVER: u32 = 1 << 31;

/// A pattern, ready to be measured against.
pub struct Distance {
    locale: Rc<Locale>,
    engine: Engine,
}

enum Engine {
    Line(Line),
    Automaton(Automaton),
}

impl Distance {
    pub fn admits(tree: &Node) -> Result<(), Declined> {
        if tree.any(&Node::needs_backtracking) {
            return Err(Declined::Backtracking);
        }
        (tree.size() <= MAX_SIZE).then_some(()).ok_or(Declined::TooLargeForEdits)
    }

    /// For a tree that it [admits](Self::admits).
    pub fn new(tree: &Node, locale: Rc<Locale>) -> Self {
        let engine = Line::of_tree(tree, &locale)
            .map_or_else(|| Engine::Automaton(Automaton::new(tree, &locale)), Engine::Line);
        Self { locale, engine }
    }

    /// `None` for a malformed value.
    pub fn to(&self, value: &[u8]) -> Option<u32> {
        match &self.engine {
            Engine::Line(line) => line.distance(value, &self.locale, 0),
            Engine::Automaton(automaton) => automaton.distance(value, &self.locale),
        }
    }

    /// Whether that is at most so much, which can be quicker to tell.
    pub fn is_within(&self, value: &[u8], most: u32) -> Option<bool> {
        match &self.engine {
            Engine::Line(line) if line.is_surely_beyond(value, most) => Some(false),
            Engine::Line(line) => Some(line.distance(value, &self.locale, most)? <= most),
            Engine::Automaton(_) => Some(self.to(value)? <= most),
        }
    }

    /// Roughly the bytes that it occupies.
    pub fn memory(&self) -> usize {
        match &self.engine {
            Engine::Line(line) => line.memory(),
            Engine::Automaton(automaton) => automaton.memory(),
        }
    }
}

fn contains(set: &CharSet, code: Code, locale: &Locale) -> bool {
    set.contains(code, |class| locale.in_class(class, code))
}

/// Some characters of a set that an edit could write. Where a set has a letter of a word, or any
/// other character, one is among them.
fn members<'a>(set: &'a CharSet, locale: &'a Locale) -> impl Iterator<Item = Code> {
    /// Characters that are tried from the start of each range, and of each gap after one.
    const TRIED: Code = 256;

    let starts = set
        .ranges()
        .iter()
        .flat_map(|&(first, last)| [first.max(128), last.saturating_add(1).max(128)]);
    let starts = starts.chain([128, 0x600, 0x2000, 0x3000, 0xA1A1, 0xB0A1]);
    let is_character = |&code: &Code| match locale.encoding {
        Encoding::Multibyte(charset) => charset.to_unicode(code).is_some(),
        encoding => encoding.encode(code).is_some(),
    };
    let beyond = starts.flat_map(|start| start..start.saturating_add(TRIED));
    let beyond = beyond.filter(move |&code| set.may_contain(code)).filter(is_character);
    set.ascii(locale).map(Code::from).chain(beyond.filter(|&code| contains(set, code, locale)))
}

fn is_word(code: Code, locale: &Locale) -> bool {
    locale.in_class(Class::Word, code)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::locale::Unicode;
    use crate::pattern::{Operator, Pattern};

    #[test]
    fn the_worked_example() {
        let locale = Unicode::locale();
        let distances = ["colou?r", "^colou?r", r"\mcolou?r\M", "a^b"].map(|text| {
            let pattern = Pattern::parse(text.as_bytes(), Operator::Regex, &locale).unwrap();
            let distance = Distance::new(&pattern.tree, Rc::clone(&locale));
            ["a color", "colors", "collar"].map(|value| distance.to(value.as_bytes()).unwrap())
        });
        assert_eq!(distances, [[0, 0, 2], [2, 0, 2], [0, 1, 2], [NEVER; 3]]);
    }
}
