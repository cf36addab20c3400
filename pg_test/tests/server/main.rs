//! Tests on real servers. The oracle is always the stock engine.

mod budgets;
mod building;
mod bystanders;
mod differential;
mod docs;
mod durability;
mod encodings;
mod estimates;
mod format;
mod guest;
mod hard_cases;
mod installing;
mod lifecycle;
mod limits;
mod moving;
mod peeking;
mod planning;
mod posting_lists;
mod recheck;
mod shards;
mod similarity;
mod spellings;
mod statements;
mod support;
mod trust;
mod upgrading;
