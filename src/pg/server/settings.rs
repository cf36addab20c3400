//! The server's own settings that we go by.

use pgrx::pg_sys;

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
