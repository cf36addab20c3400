//! Estimates that a backend uses a few times before it makes them again.

use std::cell::RefCell;
use std::hash::{BuildHasher, Hash};

use rustc_hash::{FxBuildHasher, FxHashMap};

/// How often one is used, for a table can change while nothing that names its state does.
const USES: u32 = 32;

const MAX_ENTRIES: usize = 4096;

/// They are told apart by a hash, so they must matter only for speed.
pub struct Memo<T>(RefCell<FxHashMap<u64, (T, u32)>>);

impl<T: Copy> Memo<T> {
    pub const fn new() -> Self {
        Self(RefCell::new(FxHashMap::with_hasher(FxBuildHasher)))
    }

    pub fn get(&self, name: impl Hash, make: impl FnOnce() -> T) -> T {
        let name = FxBuildHasher.hash_one(name);
        let known = self.0.borrow().get(&name).copied().filter(|&(_, uses)| uses < USES);
        let (value, uses) = known.unwrap_or_else(|| (make(), 0));
        if self.0.borrow().len() >= MAX_ENTRIES {
            self.clear();
        }
        self.0.borrow_mut().insert(name, (value, uses + 1));
        value
    }

    pub fn clear(&self) {
        self.0.borrow_mut().clear();
    }
}
