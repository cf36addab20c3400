//! Any bytes parse or are declined, and the automata of a pattern agree with each other.
//!
//! The input is a pattern, a NUL, and a subject.

#![no_main]

use std::rc::Rc;

use pg_regram::locale::Unicode;
use pg_regram::matcher::submatch::Submatcher;
use pg_regram::matcher::{Matcher, Verdict};
use pg_regram::pattern::{Operator, Pattern};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut parts = input.split(|&byte| byte == 0);
    let [text, subject] = [(); 2].map(|()| parts.next().unwrap_or_default());
    let locale = Unicode::locale();
    let operator = Operator::ALL[input.len() % 4];
    let Ok(pattern) = Pattern::parse(text, operator, &locale) else { return };

    let mut matcher = Matcher::new(Rc::new(pattern.clone().simplified()), Rc::clone(&locale));
    let verdict = matcher.matches(subject);
    let early = matcher.matches_prefix(&subject[..subject.len() / 2]);
    assert!(early == verdict || early == Verdict::Unknown || verdict == Verdict::Unknown);

    // The submatcher reads the pattern as written, with no prefilter.
    let mut found = false;
    let mut submatcher = Submatcher::new(&pattern, &locale).filter(|_| operator.is_regex());
    if submatcher.as_mut().is_some_and(|submatcher| submatcher.for_each(subject, |_| found = true))
    {
        assert_eq!(verdict, found.into());
    }
});
