//! `OP ANY (array)`: the whole list in one pass over the value.

use std::rc::Rc;

use super::{Value, counted, decide, search};
use crate::matcher::{Matcher, Verdict};
use crate::pattern::Node;
use crate::pg::call::Call;
use crate::pg::locale::locale;
use crate::pg::{datum, searches, stock};

pub struct List {
    /// The patterns that are not NULL, in order.
    patterns: Vec<Box<[u8]>>,
    has_null: bool,
    joint: Option<Joint>,
}

/// One matcher for most patterns of a list.
struct Joint {
    matcher: Option<Matcher>,
    /// The patterns that it leaves out.
    others: Vec<usize>,
}

impl List {
    pub fn new(elements: Vec<Option<&[u8]>>) -> Self {
        let patterns = elements.iter().flatten().map(|&pattern| pattern.into()).collect();
        Self { patterns, has_null: elements.contains(&None), joint: None }
    }

    /// The answer by SQL's rules, in which `None` is NULL.
    #[inline]
    pub fn matches(
        &mut self,
        value: Option<Value>,
        may_not_last: bool,
        call: &Call,
    ) -> Option<bool> {
        let unmatched = (!self.has_null).then_some(false);
        if self.patterns.is_empty() {
            return unmatched;
        }
        let mut value = value?;
        if self.joint.is_none() && !may_not_last {
            self.joint = Some(Joint::new(&self.patterns, call));
        }
        let verdict = match &mut self.joint {
            Some(Joint { matcher: Some(matcher), .. }) => value.search(matcher),
            _ => Verdict::Unknown,
        };
        let mut matches_alone = |pattern: &[u8]| {
            crate::interrupt::check();
            let search =
                search(pattern, stock::by_strategy(call.int(2)), call.collation(), may_not_last);
            let mut matcher = search.as_ref().and_then(|search| search.matcher());
            decide(matcher.as_deref_mut(), &mut value, || datum::varlena(pattern), call)
        };
        let found = match &self.joint {
            Some(joint) if verdict != Verdict::Unknown => {
                counted(verdict) == Some(true)
                    || joint.others.iter().any(|&other| matches_alone(&self.patterns[other]))
            }
            _ => self.patterns.iter().any(|pattern| matches_alone(pattern)),
        };
        if found { Some(true) } else { unmatched }
    }
}

impl Joint {
    /// The stock server stops at the first match, and raises an error for a bad pattern only if
    /// it gets that far. So from the first pattern that might be bad on, the order is kept.
    fn new(patterns: &[Box<[u8]>], call: &Call) -> Self {
        let (mut joined, mut others) = (Vec::new(), Vec::new());
        for (index, pattern) in patterns.iter().enumerate() {
            crate::interrupt::check();
            match searches::for_operator(pattern, stock::by_strategy(call.int(2)), call.collation())
                .pattern()
            {
                Some(pattern) if pattern.tree.any(&Node::needs_backtracking) => others.push(index),
                Some(pattern) => joined.push(Rc::clone(pattern)),
                None => {
                    others.extend(index..patterns.len());
                    break;
                }
            }
        }
        let locale = locale(call.collation()).filter(|_| !joined.is_empty());
        Self { matcher: locale.map(|locale| Matcher::any_of(&joined, locale)), others }
    }
}
