//! The calling convention of SQL functions.
//!
//! They are declared by hand in `sql/`, and read their arguments without copying them.

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Datum, Oid};

use super::datum;

/// Exports a function that takes a [`Call`] to the server, under its own name.
macro_rules! sql_function {
    ($(#[$doc:meta])* fn $name:ident($call:ident: $kind:ty) -> $result:ty $body:block) => {
        $(#[$doc])*
        #[unsafe(no_mangle)]
        pub unsafe extern "C-unwind" fn $name(fcinfo: pgrx::pg_sys::FunctionCallInfo) -> $result {
            $crate::pg::call::function_info!($name);
            #[inline]
            fn body($call: $kind) -> $result $body
            // SAFETY: the server passes a call that lasts until we return, with the arguments
            // that `sql/` declares.
            unsafe { pgrx::pgrx_extern_c_guard(|| body(<$kind>::new(fcinfo))) }
        }
    };
}

/// Tells the server that a function has this calling convention.
macro_rules! function_info {
    ($name:ident) => {
        #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
        extern "C" fn info() -> &'static pgrx::pg_sys::Pg_finfo_record {
            &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
        }
    };
}
pub(super) use {function_info, sql_function};

/// One call of an SQL function. Its accessors trust the function's declaration for the type of
/// each argument, as C code does.
#[derive(Clone, Copy)]
pub struct Call(pg_sys::FunctionCallInfo);

impl Call {
    /// # Safety
    /// `fcinfo` is a live call, and the result does not outlast it.
    pub unsafe fn new(fcinfo: pg_sys::FunctionCallInfo) -> Self {
        Self(fcinfo)
    }

    #[inline]
    pub fn info(&self) -> &pg_sys::FunctionCallInfoBaseData {
        // SAFETY: the call is live, by `new`.
        unsafe { &*self.0 }
    }

    #[inline]
    pub fn nullable(&self, index: usize) -> Option<Datum> {
        assert!(index < self.info().nargs as usize);
        // SAFETY: the call has that many arguments.
        let argument =
            unsafe { *(&raw const (*self.0).args).cast::<pg_sys::NullableDatum>().add(index) };
        (!argument.isnull).then_some(argument.value)
    }

    #[inline]
    pub fn datum(&self, index: usize) -> Datum {
        self.nullable(index).expect("the function is strict")
    }

    /// An `internal` argument.
    #[inline]
    pub fn pointer<T>(&self, index: usize) -> *mut T {
        self.datum(index).cast_mut_ptr()
    }

    #[inline]
    pub fn int(&self, index: usize) -> i32 {
        self.datum(index).value() as i32
    }

    /// A `text` argument, detoasted.
    #[inline]
    pub fn text(&self, index: usize) -> &[u8] {
        // SAFETY: the argument is a varlena that lasts as long as the call.
        unsafe { datum::bytes(self.datum(index)) }
    }

    #[inline]
    pub fn collation(&self) -> Oid {
        self.info().fncollation
    }

    /// Runs `work` with the state that this place in a query keeps from call to call. A function
    /// must always ask for the same `T`.
    #[inline]
    pub fn with_state<T: Default, R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: `fn_extra` is the called function's own, and lives as long as `fn_mcxt`, which
        // drops it. One place in a query is not entered again while it runs.
        let state = unsafe {
            let function = &mut *self.info().flinfo;
            if function.fn_extra.is_null() {
                let mut context = PgMemoryContexts::For(function.fn_mcxt);
                function.fn_extra = context.leak_and_drop_on_delete(T::default()).cast();
            }
            &mut *function.fn_extra.cast::<T>()
        };
        work(state)
    }

    /// Returns SQL's NULL.
    pub fn null(&self) -> Datum {
        // SAFETY: the call is live, and no reference to it is held.
        unsafe { (*self.0).isnull = true };
        Datum::null()
    }
}
