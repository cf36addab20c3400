//! pg_trgm's view of this database's characters.

use std::cell::RefCell;

use super::locale;
use super::server::trgm;
use crate::similarity::{Oracle, Trigram, Words};

thread_local! {
    static WORDS: RefCell<Words> = RefCell::new(Words::new(locale::encoding(), ShowTrgm));
}

#[inline]
pub fn with<R>(work: impl FnOnce(&mut Words) -> R) -> R {
    WORDS.with_borrow_mut(work)
}

struct ShowTrgm;

impl Oracle for ShowTrgm {
    fn trigrams(&self, text: &[u8]) -> Vec<Trigram> {
        let read = |shown: Vec<u8>| match shown[..] {
            [a, b, c] => Some(Trigram::from_le_bytes([a, b, c, 0])),
            [b'0', b'x', ref digits @ ..] => Some(
                Trigram::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?.swap_bytes() >> 8,
            ),
            _ => None,
        };
        // What cannot be read is no trigram of ours, and so leaves the character to pg_trgm.
        trgm::show_trgm(text).into_iter().map(|shown| read(shown).unwrap_or(0)).collect()
    }
}
