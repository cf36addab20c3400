//! The SQL functions for people. `docs/reference.md` describes them.

mod explain;
mod rows;
mod search;

use std::sync::atomic::Ordering::Relaxed;

use pgrx::pg_sys::Datum;

use super::call::{Call, sql_function};
use super::locale::{encoding, to_database};
use super::{datum, recheck, searches};
use crate::pattern::embed_flags;
use crate::trigram::{self, Key};

/// Our own text as a `text` value.
fn text(text: &str) -> Datum {
    datum::varlena(&to_database(text))
}

sql_function!(
    fn regram_trigrams(call: Call) -> Datum {
        let keys = trigram::keys(call.text(0), encoding());
        let shown = keys.iter().filter(|&&key| key.is_trigram() || key == Key::OPAQUE);
        datum::text_array(shown.map(|key| Some(to_database(&key.to_string()))))
    }
);

sql_function!(
    fn regram_embed_flags(call: Call) -> Datum {
        datum::varlena(&embed_flags(call.text(0), call.text(1)))
    }
);

sql_function!(
    fn regram_stats(call: Call) -> Datum {
        let [dfa, stock] = recheck::DECIDED.each_ref().map(|count| count.load(Relaxed));
        let (patterns, bytes) = searches::trim();
        rows::returning(&call, |rows| {
            rows.push(|| [dfa, stock, patterns as u64, bytes as u64].map(Datum::from))
        })
    }
);
