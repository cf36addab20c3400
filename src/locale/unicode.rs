//! A collation that needs no server, for tests and fuzzing.

use std::rc::Rc;

use super::{Atom, Class, Code, Collation, Encoding, Locale};

/// Classes and case as Rust's standard library has them, which is close to ICU's root locale.
pub struct Unicode;

impl Unicode {
    pub fn locale() -> Rc<Locale> {
        Rc::new(Locale::new(Encoding::Utf8, Self))
    }
}

impl Collation for Unicode {
    fn in_class(&self, class: Class, mut candidates: Vec<Code>) -> Vec<Code> {
        let is_member = |c: char| match class {
            Class::Alnum => c.is_alphanumeric(),
            Class::Alpha => c.is_alphabetic(),
            Class::Digit => c.is_numeric(),
            Class::Graph => !c.is_control() && !c.is_whitespace(),
            Class::Lower => c.is_lowercase(),
            Class::Print => !c.is_control(),
            Class::Punct => c.is_ascii_punctuation(),
            Class::Space => c.is_whitespace(),
            Class::Upper => c.is_uppercase(),
            Class::Word => c.is_alphanumeric() || c == '_',
        };
        candidates.retain(|&code| char::from_u32(code).is_some_and(is_member));
        candidates
    }

    fn ignoring_case(&self, atom: &Atom, mut candidates: Vec<Code>) -> Vec<Code> {
        let members = match atom {
            Atom::Char(code) => *code..=*code,
            Atom::Range(range) => range.clone(),
        };
        let cases = |c: char| [single(c.to_lowercase(), c), single(c.to_uppercase(), c)];
        let variants: Vec<Code> = members.filter_map(char::from_u32).flat_map(cases).collect();
        candidates.retain(|code| variants.contains(code));
        candidates
    }

    fn lower(&self, text: &[u8]) -> Vec<u8> {
        String::from_utf8_lossy(text).to_lowercase().into_bytes()
    }

    fn upper(&self, text: &[u8]) -> Vec<u8> {
        String::from_utf8_lossy(text).to_uppercase().into_bytes()
    }
}

fn single(mut mapped: impl ExactSizeIterator<Item = char>, otherwise: char) -> Code {
    let is_single = mapped.len() == 1;
    mapped.next().filter(|_| is_single).unwrap_or(otherwise).into()
}
