//! The matcher's builder keeps to its time and memory, however large the pattern.
//!
//! The input is a count and up to three parts with a NUL between them. The pattern is the first
//! part, the second that many times, and the third, so that a few bytes stand for many. In the
//! repeated part, `#` is another character each time, which makes the alphabet wide.

#![no_main]

use std::rc::Rc;

use pg_regram::locale::Unicode;
use pg_regram::matcher::Matcher;
use pg_regram::matcher::submatch::Submatcher;
use pg_regram::pattern::{Operator, Pattern};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&count, parts)) = input.split_first() else { return };
    let parts = String::from_utf8_lossy(parts);
    let mut parts = parts.split('\0');
    let [head, middle, tail] = [(); 3].map(|()| parts.next().unwrap_or_default());
    let copies = ('\u{4E00}'..).take(usize::from(count).pow(2) / 8);
    let repeated: String = copies.map(|c| middle.replace('#', &c.to_string())).collect();
    let text = [head, &repeated, tail].concat();

    let (operator, locale) = (Operator::ALL[input.len() % 4], Unicode::locale());
    let Ok(pattern) = Pattern::parse(text.as_bytes(), operator, &locale) else { return };
    if operator.is_regex() {
        Submatcher::new(&pattern, &locale);
    }
    Matcher::new(Rc::new(pattern.simplified()), locale).matches(input);
});
