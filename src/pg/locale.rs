//! The database's encoding and its collations, as the core asks about them.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::server::catalog;
use super::server::regex::{Options, Regex};
use super::server::text::{self, UTF8, convert};
use crate::interrupt;
use crate::locale::{Atom, Charset, Class, Code, Collation, Encoding, Locale};

thread_local! {
    static ENCODING: OnceCell<Encoding> = const { OnceCell::new() };
    static LOCALES: RefCell<FxHashMap<Oid, Rc<Locale>>> = RefCell::default();
}

pub fn encoding() -> Encoding {
    ENCODING.with(|encoding| {
        *encoding.get_or_init(|| {
            let (id, width) = text::database_encoding();
            let charset = || &*Box::leak(Box::new(ServerCharset { id, known: RefCell::default() }));
            match (id, width) {
                (UTF8, _) => Encoding::Utf8,
                (_, 1) => Encoding::SingleByte(charset()),
                _ => Encoding::Multibyte(charset()),
            }
        })
    })
}

/// The locale of a collation. `None` unless it is deterministic.
pub fn locale(collation: Oid) -> Option<Rc<Locale>> {
    if !catalog::is_deterministic(collation) {
        return None;
    }
    let new = || Rc::new(Locale::new(encoding(), ServerCollation(collation)));
    Some(LOCALES.with_borrow_mut(|locales| Rc::clone(locales.entry(collation).or_insert_with(new))))
}

/// Our own text in the database's encoding. A character that it lacks is written `U+03BC`.
pub fn to_database(text: &str) -> Vec<u8> {
    let (database, _) = text::database_encoding();
    if text.is_ascii() || database == UTF8 {
        return text.into();
    }
    let converted = |c: char| match c {
        '\0'..='\x7F' => vec![c as u8],
        _ => convert(c.to_string().as_bytes(), UTF8, database)
            .unwrap_or_else(|| format!("U+{:04X}", u32::from(c)).into()),
    };
    text.chars().flat_map(converted).collect()
}

struct ServerCharset {
    id: i32,
    known: RefCell<FxHashMap<Code, Option<char>>>,
}

impl Charset for ServerCharset {
    fn decode(&self, bytes: &[u8]) -> Option<(Code, usize)> {
        text::decode(self.id, bytes)
    }

    fn has(&self, code: Code) -> bool {
        let bytes = text::encode(&[code]);
        !bytes.is_empty() && self.decode(&bytes) == Some((code, bytes.len()))
    }

    fn has_distinct_codes(&self) -> bool {
        text::database_encoding_name().to_bytes().starts_with(b"EUC_")
    }

    fn to_unicode(&self, code: Code) -> Option<char> {
        if let Some(&known) = self.known.borrow().get(&code) {
            return known;
        }
        // An escape in a pattern can name a code that is no character. Those are not remembered.
        self.has(code).then_some(())?;
        let unicode = convert(&text::encode(&[code]), self.id, UTF8)
            .and_then(|utf8| str::from_utf8(&utf8).ok()?.chars().next());
        self.known.borrow_mut().insert(code, unicode);
        unicode
    }
}

/// Answers by putting the question to the stock engine.
struct ServerCollation(Oid);

impl ServerCollation {
    fn matching(&self, pattern: &str, ignore_case: bool, mut candidates: Vec<Code>) -> Vec<Code> {
        Regex::with(pattern.as_bytes(), Options::of_operator(ignore_case), self.0, |regex| {
            candidates.retain(|&code| {
                interrupt::check();
                regex.find(&[code], 0, &mut [])
            });
        });
        candidates
    }
}

impl Collation for ServerCollation {
    fn in_class(&self, class: Class, candidates: Vec<Code>) -> Vec<Code> {
        self.matching(&format!("[[:{}:]]", class.name()), false, candidates)
    }

    fn ignoring_case(&self, atom: &Atom, candidates: Vec<Code>) -> Vec<Code> {
        let pattern = match atom {
            Atom::Char(code) => format!("\\U{code:08X}"),
            Atom::Range(range) => format!("[\\U{:08X}-\\U{:08X}]", range.start(), range.end()),
        };
        self.matching(&pattern, true, candidates)
    }

    fn lower(&self, text: &[u8]) -> Vec<u8> {
        text::lower(text, self.0)
    }

    fn upper(&self, text: &[u8]) -> Vec<u8> {
        text::upper(text, self.0)
    }

    fn cases_only_ascii(&self) -> bool {
        catalog::has_c_ctype(self.0)
    }
}
