//! The extension's own objects in this database, wherever its schema is.

use std::cell::Cell;
use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};
use pgrx::prelude::*;

use super::datum;
use super::nodes::oids;

#[derive(Clone, Copy)]
pub struct Catalog {
    pub recheck: Oid,
    pub recheck_any: Oid,
    pub embed_flags: Oid,
    classes: [Oid; 2],
    families: [Oid; 2],
}

thread_local! {
    /// `None` until looked up, and again after a change to any function or operator class.
    static KNOWN: Cell<Option<Option<Catalog>>> = const { Cell::new(None) };
    static CHANGES: Cell<u64> = const { Cell::new(0) };
}

pub fn watch() {
    #[pg_guard]
    unsafe extern "C-unwind" fn forget(_argument: Datum, _cache: i32, _hash: u32) {
        KNOWN.set(None);
        CHANGES.set(CHANGES.get() + 1);
    }
    for cache in [SysCacheIdentifier::PROCOID, SysCacheIdentifier::CLAOID] {
        // SAFETY: the library is never unloaded, so the callback stays.
        unsafe { pg_sys::CacheRegisterSyscacheCallback(cache as i32, Some(forget), Datum::null()) };
    }
}

impl Catalog {
    /// `None` in a database that lacks the extension. The hooks run there too.
    pub fn get() -> Option<Self> {
        KNOWN.get().unwrap_or_else(|| {
            let changes = CHANGES.get();
            let found = Self::look_up();
            KNOWN.set((changes == CHANGES.get()).then_some(found));
            found
        })
    }

    fn look_up() -> Option<Self> {
        let (recheck, schema) = c_function(c"regram_recheck")?;
        let class = |(method, name): (Oid, &CStr)| {
            let (cache, oid_column) =
                (SysCacheIdentifier::CLAAMNAMENSP as i32, pg_sys::Anum_pg_opclass_oid as i16);
            // SAFETY: these are that cache's three keys.
            unsafe {
                pg_sys::GetSysCacheOid(
                    cache,
                    oid_column,
                    method.into(),
                    name.as_ptr().into(),
                    schema.into(),
                    Datum::null(),
                )
            }
        };
        let classes =
            [(pg_sys::GIN_AM_OID, c"gin_regram_ops"), (pg_sys::GIST_AM_OID, c"gist_regram_ops")]
                .map(class);
        if classes.contains(&Oid::INVALID) {
            return None;
        }
        Some(Self {
            recheck,
            recheck_any: c_function(c"regram_recheck_any")?.0,
            embed_flags: c_function(c"regram_embed_flags")?.0,
            classes,
            // SAFETY: takes no pointers.
            families: classes.map(|class| unsafe { pg_sys::get_opclass_family(class) }),
        })
    }

    pub fn is_our_family(&self, family: Oid) -> bool {
        self.families.contains(&family)
    }

    /// Whether a table has an index with one of our operator classes. No index is locked.
    ///
    /// # Safety
    /// `table` is open.
    pub unsafe fn indexes(&self, table: pg_sys::Relation) -> bool {
        // SAFETY: the list is of OIDs, and is a copy.
        let mut indexes = unsafe { oids(pg_sys::RelationGetIndexList(table)) };
        indexes.any(|index| {
            // SAFETY: an index tuple has an `indclass`, which is read before the tuple is released.
            unsafe {
                let cache = SysCacheIdentifier::INDEXRELID;
                with_tuple(cache, index, |tuple| {
                    let column = pg_sys::Anum_pg_index_indclass as i16;
                    let classes = pg_sys::SysCacheGetAttr(cache as i32, tuple, column, &mut false)
                        .cast_mut_ptr::<pg_sys::oidvector>();
                    (*classes)
                        .values
                        .as_slice((*classes).dim1 as usize)
                        .iter()
                        .any(|class| self.classes.contains(class))
                }) == Some(true)
            }
        })
    }
}

/// The C function of this name and its schema. Only a superuser can make one, so a function that
/// somebody else gave the same name is never run in our place.
fn c_function(name: &CStr) -> Option<(Oid, Oid)> {
    // SAFETY: the list holds `pg_proc` tuples, which are read before it is released.
    unsafe {
        let cache = SysCacheIdentifier::PROCNAMEARGSNSP as i32;
        let list = pg_sys::SearchSysCacheList(
            cache,
            1,
            name.as_ptr().into(),
            Datum::null(),
            Datum::null(),
        );
        let found =
            (*list).members.as_slice((*list).n_members as usize).iter().find_map(|&member| {
                let function = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(
                    &raw mut (*member).tuple,
                );
                (function.prolang == C_LANGUAGE).then_some((function.oid, function.pronamespace))
            });
        pg_sys::ReleaseCatCacheList(list);
        found
    }
}

const INTERNAL_LANGUAGE: Oid = Oid::from_u32(12);
const C_LANGUAGE: Oid = Oid::from_u32(13);

/// The built-in function that `function` merely gives another name, as citext's operators do.
pub fn alias_of(function: Oid) -> Option<Oid> {
    let cache = SysCacheIdentifier::PROCOID;
    // SAFETY: a `pg_proc` tuple has a `prosrc`, which is read before the tuple is released.
    with_tuple(cache, function, |tuple| unsafe {
        let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(tuple);
        (form.prolang == INTERNAL_LANGUAGE && form.proisstrict).then_some(())?;
        let source = pg_sys::SysCacheGetAttr(
            cache as i32,
            tuple,
            pg_sys::Anum_pg_proc_prosrc as i16,
            &mut false,
        );
        Some(pg_sys::fmgr_internal_function(
            std::ffi::CString::new(datum::bytes(source)).ok()?.as_ptr(),
        ))
    })?
}

fn with_tuple<R>(
    cache: SysCacheIdentifier::Type,
    oid: Oid,
    read: impl FnOnce(pg_sys::HeapTuple) -> R,
) -> Option<R> {
    // SAFETY: the cache is keyed by one OID, and the tuple is released once.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(cache as i32, oid.into());
        let result = (!tuple.is_null()).then(|| read(tuple))?;
        pg_sys::ReleaseSysCache(tuple);
        Some(result)
    }
}
