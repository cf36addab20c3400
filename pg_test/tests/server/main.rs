//! Tests on real servers. The oracle is always the stock engine.

mod bystanders;
mod differential;
mod docs;
mod durability;
mod format;
mod hard_cases;
mod installing;
mod lifecycle;
mod limits;
mod moving;
mod planning;
mod posting_lists;
mod recheck;
mod shards;
mod spellings;
mod statements;
mod support;
