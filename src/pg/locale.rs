//! The database's encoding and its collations, as the core asks about them.

use std::cell::{OnceCell, RefCell};
use std::ffi::{CStr, c_char};
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

use super::stock::{Options, Regex};
use super::sys;
use crate::interrupt;
use crate::locale::{Atom, Charset, Class, Code, Collation, Encoding, Locale};

const UTF8: i32 = pg_sys::pg_enc::PG_UTF8 as i32;

thread_local! {
    static ENCODING: OnceCell<Encoding> = const { OnceCell::new() };
    static LOCALES: RefCell<FxHashMap<Oid, Rc<Locale>>> = RefCell::default();
}

pub fn encoding() -> Encoding {
    ENCODING.with(|encoding| {
        *encoding.get_or_init(|| {
            // SAFETY: these take no pointers.
            let (id, width) = unsafe {
                (pg_sys::GetDatabaseEncoding(), pg_sys::pg_database_encoding_max_length())
            };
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
    // SAFETY: takes no pointers.
    if collation == Oid::INVALID || !unsafe { pg_sys::get_collation_isdeterministic(collation) } {
        return None;
    }
    let new = || Rc::new(Locale::new(encoding(), ServerCollation(collation)));
    Some(LOCALES.with_borrow_mut(|locales| Rc::clone(locales.entry(collation).or_insert_with(new))))
}

/// Our own text in the database's encoding. A character that it lacks is written `U+03BC`.
pub fn to_database(text: &str) -> Vec<u8> {
    // SAFETY: takes no pointers.
    let database = unsafe { pg_sys::GetDatabaseEncoding() };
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

/// Converts one character with the built-in conversion, whatever the search path holds.
fn convert(character: &[u8], from: i32, to: i32) -> Option<Vec<u8>> {
    let mut converted = [0u8; 32];
    // SAFETY: the source is only read, and the result is terminated within the room given.
    let consumed = unsafe {
        let function = sys::FindDefaultConversion(pg_sys::PG_CATALOG_NAMESPACE.into(), from, to);
        if function == Oid::INVALID {
            return None;
        }
        let (source, len) = (character.as_ptr().cast_mut(), character.len() as i32);
        pg_sys::pg_do_encoding_conversion_buf(
            function,
            from,
            to,
            source,
            len,
            converted.as_mut_ptr(),
            32,
            true,
        )
    };
    let converted = CStr::from_bytes_until_nul(&converted).ok()?;
    (consumed as usize == character.len()).then(|| converted.to_bytes().to_vec())
}

struct ServerCharset {
    id: i32,
    known: RefCell<FxHashMap<Code, Option<char>>>,
}

impl Charset for ServerCharset {
    fn decode(&self, bytes: &[u8]) -> Option<(Code, usize)> {
        let (start, mut codes) = (bytes.as_ptr().cast(), [0; 8]);
        // SAFETY: no more is read than `bytes` holds; at most four bytes give at most five codes.
        unsafe {
            let len = pg_sys::pg_encoding_verifymbchar(self.id, start, bytes.len().min(4) as i32);
            (len > 0
                && pg_sys::pg_encoding_mb2wchar_with_len(self.id, start, codes.as_mut_ptr(), len)
                    == 1)
                .then_some((codes[0], len as usize))
        }
    }

    fn to_unicode(&self, code: Code) -> Option<char> {
        if let Some(&known) = self.known.borrow().get(&code) {
            return known;
        }
        let mut bytes = [0u8; 8];
        // SAFETY: one code gives at most four bytes and a terminator.
        let len = unsafe {
            pg_sys::pg_encoding_wchar2mb_with_len(self.id, &code, bytes.as_mut_ptr().cast(), 1)
        } as usize;
        // An escape in a pattern can name a code that is no character. Those are not remembered.
        (len > 0 && self.decode(&bytes[..len]) == Some((code, len))).then_some(())?;
        let unicode = convert(&bytes[..len], self.id, UTF8)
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

    fn recase(
        &self,
        text: &[u8],
        function: unsafe fn(*const c_char, usize, Oid) -> *mut c_char,
    ) -> Vec<u8> {
        // SAFETY: both functions read `text` and return a terminated string that is ours to free.
        unsafe {
            let result = function(text.as_ptr().cast(), text.len(), self.0);
            let copy = CStr::from_ptr(result).to_bytes().to_vec();
            pg_sys::pfree(result.cast());
            copy
        }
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
        self.recase(text, sys::str_tolower)
    }

    fn upper(&self, text: &[u8]) -> Vec<u8> {
        self.recase(text, sys::str_toupper)
    }
}
