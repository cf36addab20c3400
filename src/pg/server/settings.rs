//! The server's own settings that we go by.

use std::cell::Cell;
use std::ffi::{CStr, c_void};

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};

use super::guard::guarded_fn;
use super::version;

pub struct Settings {
    /// In bytes.
    pub work_mem: usize,
    pub maintenance_work_mem: usize,
    pub gin_pending_list_limit: usize,
    pub cpu_tuple_cost: f64,
    pub random_page_cost: f64,
    pub enable_indexscan: bool,
    pub is_serializable: bool,
}

#[inline]
pub fn get() -> Settings {
    // SAFETY: plain reads of the backend's own variables.
    unsafe {
        Settings {
            work_mem: pg_sys::work_mem as usize * 1024,
            maintenance_work_mem: pg_sys::maintenance_work_mem as usize * 1024,
            gin_pending_list_limit: pg_sys::gin_pending_list_limit as usize * 1024,
            cpu_tuple_cost: pg_sys::cpu_tuple_cost,
            random_page_cost: pg_sys::random_page_cost,
            enable_indexscan: pg_sys::enable_indexscan,
            is_serializable: pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32,
        }
    }
}

/// Whether anybody has set `gin_pending_list_limit`, if only to its default.
pub fn is_pending_list_limit_set() -> bool {
    thread_local! {
        static RECORD: Option<*const pg_sys::config_generic> =
            version::setting(c"gin_pending_list_limit");
    }
    // SAFETY: the record of a built-in setting stays where it is.
    let source = RECORD.with(|record| record.map(|record| unsafe { (*record).source }));
    source != Some(pg_sys::GucSource::PGC_S_DEFAULT)
}

/// Defines the one switch that only a superuser may set, and on which cached plans depend.
pub fn define_privilege(
    name: &'static CStr,
    [short, long]: [&'static CStr; 2],
    setting: &'static GucSetting<bool>,
) {
    thread_local! {
        static PRIVILEGE: Cell<bool> = const { Cell::new(false) };
    }
    guarded_fn!(
        fn forget_plans(value: bool, _extra: *mut c_void) {
            if PRIVILEGE.replace(value) != value {
                // SAFETY: it only marks the plans, and the server calls it from such hooks too.
                unsafe { pg_sys::ResetPlanCache() };
            }
        }
    );
    let (context, flags) = (GucContext::Suset, GucFlags::default());
    // SAFETY: the hook is guarded, and raises no error.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            name,
            short,
            long,
            setting,
            context,
            flags,
            None,
            Some(forget_plans),
            None,
        )
    };
}
