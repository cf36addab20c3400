//! Finds the indexes that hold a searched value, also through `lower`, `upper` and `coalesce`.
//!
//! A value and its cases have the same keys, so the index on `col` is also one on `upper(col)`.
//! And it is one on `coalesce(col, '')` for any search that `''` fails.

use pgrx::pg_sys::{self, Oid};

use super::Searched;
use crate::pg::locale::locale;
use crate::pg::server::datum::Field;
use crate::pg::server::{Expr, IndexInfo, Method, text};
use crate::pg::spellings::Place;

/// One of our columns in an index.
#[derive(Clone, Copy)]
pub struct Target {
    pub index: IndexInfo,
    pub column: usize,
}

impl Target {
    pub fn holds(&self, value: Expr) -> bool {
        self.index.holds(self.column, value)
    }

    pub fn collation(&self) -> Oid {
        self.index.collation(self.column)
    }
}

/// A value with the columns that can be searched for it.
pub struct Reach {
    pub value: Expr,
    /// At least one.
    pub targets: Vec<Target>,
    /// Whether they hold another expression, and have to be viewed as holding the value.
    pub is_viewed: bool,
    /// What the value is where the columns are NULL, unless it is NULL too.
    pub fallback: Option<Vec<u8>>,
    pub is_cased: bool,
}

/// What stands around the expression that a column holds.
enum Wrapper {
    Case { is_upper: bool, collation: Oid },
    Coalesce(Vec<u8>),
}

fn unwrap(value: Expr) -> Option<(Wrapper, Expr)> {
    if let Some(arguments) = value.bare().coalesced() {
        let [inner, fallback] = arguments[..] else { return None };
        let Field::Text(fallback) = fallback.constant()? else { return None };
        return Some((Wrapper::Coalesce(fallback.into()), inner));
    }
    let call = value.bare().call()?;
    let is_upper = call.function.to_u32() == pg_sys::F_UPPER_TEXT;
    let is_case = (is_upper || call.function.to_u32() == pg_sys::F_LOWER_TEXT)
        && locale(call.collation).is_some_and(|locale| locale.knows_cases());
    is_case.then(|| (Wrapper::Case { is_upper, collation: call.collation }, call.arguments[0]))
}

impl Searched {
    pub fn reach(&self, value: Expr) -> Option<Reach> {
        let (mut wrappers, mut inner) = (Vec::new(), value);
        let holding = |inner, wrappers: &[Wrapper]| -> Vec<Target> {
            // The graph is checked against the cases of the index's own collation.
            let fits = |target: &Target| {
                let is_own = |wrapper: &Wrapper| !matches!(wrapper, Wrapper::Case { collation, .. } if *collation != target.collation());
                target.holds(inner) && wrappers.iter().all(is_own)
            };
            self.targets.iter().copied().filter(fits).collect()
        };
        let mut targets = holding(inner, &wrappers);
        while !targets.iter().any(|target| target.index.is_usable()) {
            let Some((wrapper, next)) = unwrap(inner) else { break };
            wrappers.push(wrapper);
            (inner, targets) = (next, holding(next, &wrappers));
        }
        if targets.is_empty() {
            (targets, wrappers) = (holding(value, &[]), Vec::new());
        }
        let fallback =
            wrappers.iter().rfold(None, |text: Option<Vec<u8>>, wrapper| match *wrapper {
                Wrapper::Coalesce(ref own) => text.or_else(|| Some(own.clone())),
                Wrapper::Case { is_upper: true, collation } => {
                    text.map(|own| text::upper(&own, collation))
                }
                Wrapper::Case { collation, .. } => text.map(|own| text::lower(&own, collation)),
            });
        let is_cased = wrappers.iter().any(|wrapper| matches!(wrapper, Wrapper::Case { .. }));
        let is_viewed = !wrappers.is_empty();
        (!targets.is_empty()).then_some(Reach { value, targets, is_viewed, fallback, is_cased })
    }

    /// Whether a B-tree or a hash index finds a value, when all of it is given.
    pub fn has_other_index_for(&self, value: Expr, place: Place) -> bool {
        let clauses: Vec<_> =
            self.table.restrictions().iter().filter_map(|own| own.clause().call()).collect();
        let serves = |index: IndexInfo| {
            let is_given = |column| {
                clauses.iter().flat_map(|call| &call.arguments).any(|&own| index.holds(column, own))
            };
            let column = (0..index.columns()).find(|&column| index.holds(column, value));
            column.is_some_and(|column| (0..column).all(is_given))
        };
        let is_exact = |index: &IndexInfo| index.method() == Method::Equality && index.is_usable();
        place == Place::Whole && self.table.indexes().into_iter().filter(is_exact).any(serves)
    }

    /// The indexes that may be shown implied conditions. Another extension's, such as pg_trgm's,
    /// might raise an error for one, so it is left out if it holds text.
    pub fn indexes_for_implied(&self) -> Vec<IndexInfo> {
        let is_safe =
            |index: &IndexInfo| index.method() == Method::Equality || !index.reads_text_otherwise();
        self.table.indexes().into_iter().filter(is_safe).collect()
    }
}

impl Reach {
    /// Adds the views that present the targets as indexes on the value, unless they are there.
    pub fn add_views(&self, indexes: &mut Vec<IndexInfo>) {
        for Target { index, column } in self.targets.iter().copied().filter(|_| self.is_viewed) {
            if !indexes.iter().any(|own| own.oid() == index.oid() && own.holds(column, self.value))
            {
                indexes.push(index.viewed_as(column, self.value));
            }
        }
    }
}
