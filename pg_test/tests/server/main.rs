//! Tests on real servers. The oracle is always the stock engine.
#![allow(dead_code)]

mod differential;
mod support;
