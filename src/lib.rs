//! Fast `LIKE`, `ILIKE`, `~` and `~*` for PostgreSQL, with the stock server's answers.
//!
//! The modules follow the way of a query. Each uses only those above it:
//!
//! | module | job |
//! |---|---|
//! | [`locale`] | what an encoding and a collation say about characters |
//! | [`pattern`] | pattern text → one syntax tree |
//! | [`trigram`] | the stored format: a value → its keys |
//! | [`graph`] | tree → the condition on keys that every matching value meets |
//! | [`matcher`] | tree → automata that recheck a value |
//! | [`search`] | a pattern with its graph and matcher, cached and explained |
//! | `pg` | the server glue, and the only `unsafe` |

pub mod graph;
pub mod interrupt;
pub mod locale;
pub mod matcher;
pub mod pattern;
pub mod search;
pub mod trigram;

#[cfg(feature = "server")]
#[allow(unsafe_code)]
mod pg;
