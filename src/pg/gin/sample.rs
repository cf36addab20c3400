//! A sample of a search's real candidates. If it can afford them all, the scan gets them.

use super::column::{Column, extent};
use super::kept::{self, Found, Name};
use super::statistics::choose;
use super::{patterns, similar};
use crate::graph::{Choice, Reader, Row, Stripes};
use crate::pg::condition::{AtLeast, Condition};
use crate::pg::server::settings;
use crate::pg::table;
use crate::search::Lease;
use crate::similarity::Extent;
use std::rc::Rc;

/// Stripes for similarity, which reads so many lists that each stripe is dear.
const STRIPES: u64 = 8;

/// The greatest share of a table that is read for a sample that the scan cannot use.
const MOST_SHARE: f64 = 0.25;

pub struct Sample {
    pub found: Found,
    /// How many rows each of the trees' stands for. The others stand for themselves.
    pub weight: f64,
}

/// The choice for the pattern that will drive a scan.
pub fn best_choice(column: &Column, searches: &[Lease]) -> Rc<Choice> {
    let choices = searches.iter().map(|search| choose(column, search, Reader::Sieve));
    choices.min_by(|a, b| a.total_cost().total_cmp(&b.total_cost())).expect("there is a pattern")
}

/// It takes about `allowance` nanoseconds at most.
pub fn sample(column: &Column, condition: &Condition, allowance: f64) -> Option<Sample> {
    let (name, found) = match condition {
        Condition::Patterns(searches) => {
            let choice = best_choice(column, searches);
            if choice.cost > allowance {
                let (rows, weight) =
                    choice.sample_rows(column, (allowance / choice.cost).min(MOST_SHARE))?;
                return Some(Sample {
                    found: Found { rows, others: patterns::pending(column, &choice)? },
                    weight,
                });
            }
            let found = patterns::find(column, &choice)?;
            (Name::Pattern(choice), found)
        }
        Condition::Similar(wanted) => {
            let time = table::counting_time(Some(&wanted.bound), column.pages.table().rows());
            if time > allowance {
                return of_stripes(column, wanted, (allowance / time).min(MOST_SHARE) / 2.0);
            }
            let (mut rows, most) = (Vec::new(), settings::get().work_mem / size_of::<Row>());
            similar::scan(column, wanted, &mut |more| {
                rows.extend(more.iter().take(most + 1 - rows.len()))
            })?;
            if rows.len() > most {
                return of_stripes(column, wanted, MOST_SHARE / 8.0);
            }
            rows.sort_unstable();
            (similar::name(wanted), Found { rows, others: Vec::new() })
        }
        Condition::Anything | Condition::Nothing => return None,
    };
    // Such a scan has to take its lock before it reads.
    if !settings::get().is_serializable {
        kept::keep(column, name, &found);
    }
    Some(Sample { found, weight: 1.0 })
}

fn of_stripes(column: &Column, wanted: &AtLeast, share: f64) -> Option<Sample> {
    let (table, mut rows) = (extent(column.pages)?, Vec::new());
    let stripes = Stripes::new(table.blocks.into(), STRIPES, share);
    let (others, small) =
        (similar::pending(column, wanted)?, Extent { blocks: stripes.blocks(), ..table });
    wanted.bound.candidates(&stripes.of(column), small, wanted.least, |row| {
        rows.push(stripes.spread(row))
    })?;
    Some(Sample { found: Found { rows, others }, weight: stripes.weight() })
}

/// All candidates of a condition, sorted, if finding them takes no more than so many nanoseconds.
pub fn candidates(column: &Column, condition: &Condition, most: f64) -> Option<Vec<Row>> {
    let mut rows = Vec::new();
    match condition {
        Condition::Patterns(searches) => {
            let choice =
                Some(best_choice(column, searches)).filter(|choice| choice.cost <= most)?;
            let found = patterns::find(column, &choice)?;
            rows = [found.rows, found.others].concat();
        }
        Condition::Nothing => {}
        Condition::Similar(_) | Condition::Anything => return None,
    }
    rows.sort();
    rows.dedup();
    Some(rows)
}
