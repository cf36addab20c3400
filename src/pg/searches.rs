//! The backend's cache of compiled patterns.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Oid};

use super::locale::locale;
use super::settings;
use super::stock::{self, Options};
use crate::pattern::{Declined, MAX_LENGTH, Operator, Pattern};
use crate::search::{Cache, Lease, Search};

/// How a pattern is read.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Syntax {
    Operator(Operator),
    /// A regex with the flags of a function, which also wants its groups.
    Function(Options),
}

thread_local! {
    static CACHE: RefCell<Cache<(Syntax, Oid)>> = RefCell::default();
}

pub fn cached(pattern: &[u8], syntax: Syntax, collation: Oid) -> Option<Lease> {
    let key = (syntax, collation);
    (pattern.len() <= MAX_LENGTH).then(|| CACHE.with_borrow_mut(|cache| cache.get(key, pattern)))?
}

pub fn for_operator(pattern: &[u8], operator: Operator, collation: Oid) -> Lease {
    get(pattern, Syntax::Operator(operator), collation)
}

/// The search for a pattern. An invalid pattern raises no error here: it is declined, and the
/// stock engine raises when a row reaches it, as it would without us.
pub fn get(pattern: &[u8], syntax: Syntax, collation: Oid) -> Lease {
    if let Some(search) = cached(pattern, syntax, collation) {
        return search;
    }
    match compile(pattern, syntax, collation) {
        Some(search) if pattern.len() <= MAX_LENGTH => CACHE.with_borrow_mut(|cache| {
            cache.shrink_to(settings::cache_bytes());
            cache.insert((syntax, collation), pattern, search)
        }),
        uncached => Lease::alone(uncached.unwrap_or(Search::declined(Declined::Invalid))),
    }
}

/// `None` if this is no time to find out whether the pattern is valid.
fn compile(text: &[u8], syntax: Syntax, collation: Oid) -> Option<Search> {
    let Some(locale) = locale(collation) else {
        return Some(Search::declined(Declined::Nondeterministic));
    };
    let (mut parsed, options) = match syntax {
        Syntax::Operator(operator) => (
            Pattern::parse(text, operator, &locale),
            operator.is_regex().then(|| Options::of_operator(operator == Operator::IRegex)),
        ),
        Syntax::Function(options) => {
            let flags = options.flags().ok_or(Declined::OtherDialect);
            (flags.and_then(|flags| Pattern::parse_regex(text, flags, &locale)), Some(options))
        }
    };
    if let Some(options) =
        options.filter(|_| parsed.as_ref().is_ok_and(|pattern| !pattern.is_plainly_valid()))
    {
        // The stock compiler can take seconds, and under a GiST page lock nothing can cancel it.
        // SAFETY: a plain read of the backend's own variable.
        if unsafe { pg_sys::InterruptHoldoffCount } > 0 && text.len() > 256 {
            return None;
        }
        if !stock::compiles(&locale.encoding.decode_all(text)?, options, collation) {
            parsed = Err(Declined::Invalid);
        }
    }
    Some(Search::new(parsed, locale, matches!(syntax, Syntax::Function(_))))
}

/// Brings the cache back under its limit, and returns its patterns and its bytes.
pub fn trim() -> (usize, usize) {
    CACHE.with_borrow_mut(|cache| {
        cache.shrink_to(settings::cache_bytes());
        (cache.patterns(), cache.bytes())
    })
}
