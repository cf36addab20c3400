//! `regram_explain` and `regram_dot`.

use std::ffi::CString;

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{PgRelation, PgSqlErrorCode};

use super::text;
use crate::graph::Lookup;
use crate::pattern::{Declined, Operator};
use crate::pg::call::{Call, sql_function};
use crate::pg::catalog::Catalog;
use crate::pg::gin::{self, Column};
use crate::pg::locale::to_database;
use crate::pg::stock::{Options, Regex};
use crate::pg::{raise, searches};
use crate::search::{Explanation, Lease};

/// The search for the arguments `pattern` and `op`, from argument `first` on. An invalid regex
/// raises the stock error.
fn search(call: &Call, first: usize, collation: Oid) -> Lease {
    let (pattern, name) = (call.text(first), call.text(first + 1));
    let Some(operator) = str::from_utf8(name).ok().and_then(Operator::named) else {
        let message = format!("\"{}\" is not a pattern operator", name.escape_ascii());
        raise(
            PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE,
            &message,
            "Use ~, ~*, LIKE, ILIKE, ~~ or ~~*.",
        )
    };
    let search = searches::for_operator(pattern, operator, collation);
    if operator.is_regex() && search.why_declined() == Some(Declined::Invalid) {
        Regex::with(pattern, Options::of_operator(operator == Operator::IRegex), collation, |_| ());
    }
    search
}

fn jsonb(explanation: &Explanation) -> Datum {
    let json = serde_json::to_string(explanation).expect("an explanation is plain data");
    let json = CString::new(to_database(&json)).expect("JSON has no NUL");
    // SAFETY: the function takes a terminated string.
    unsafe {
        pg_sys::OidFunctionCall1Coll(pg_sys::F_JSONB_IN.into(), Oid::INVALID, json.as_ptr().into())
    }
}

sql_function!(
    fn regram_explain(call: Call) -> Datum {
        let search = search(&call, 0, call.collation());
        jsonb(&search.explain(&search.packed(Lookup::Ranges)))
    }
);

sql_function!(
    fn regram_dot(call: Call) -> Datum {
        text(&search(&call, 0, call.collation()).packed(Lookup::Ranges).dot())
    }
);

sql_function!(
    fn regram_explain_index(call: Call) -> Datum {
        let (index, number) = open_index(Oid::from(call.int(0) as u32));
        // SAFETY: an open index has its `pg_class` row, and a collation for each key column.
        let (method, collation) =
            unsafe { ((*index.rd_rel).relam, *index.rd_indcollation.add(number)) };
        let search = search(&call, 1, collation);
        if method != pg_sys::GIN_AM_OID {
            return jsonb(&search.explain(&search.packed(Lookup::Keys)));
        }
        let column = Column::new(&index, number);
        jsonb(
            &search
                .explain_choice(&column.choose(&search, gin::reader(true)), &column.frequencies()),
        )
    }
);

/// An index with the first of our columns in it, if the current role may read all of that.
fn open_index(oid: Oid) -> (PgRelation, usize) {
    let not_ours = || -> ! {
        let hint = "Name a valid index with gin_regram_ops or gist_regram_ops. \
                    Of a partitioned index, name one partition's.";
        raise(
            PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE,
            "relation is not a usable regram index",
            hint,
        )
    };
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    // SAFETY: the table is locked before its index, and an open index has its catalog rows.
    unsafe {
        if pg_sys::get_rel_relkind(oid) as u8 != pg_sys::RELKIND_INDEX {
            not_ours();
        }
        let table = pg_sys::IndexGetRelation(oid, false);
        pg_sys::LockRelationOid(table, lock);
        let index = PgRelation::with_lock(oid, lock);
        let definition = &*index.rd_index;
        let is_ours = |&column: &usize| {
            Catalog::get()
                .is_some_and(|catalog| catalog.is_our_family(*index.rd_opfamily.add(column)))
        };
        let column = (0..definition.indnkeyatts as usize)
            .find(is_ours)
            .filter(|_| definition.indisvalid)
            .unwrap_or_else(|| not_ours());

        // An expression or a predicate may tell of any column, so those need the whole table.
        let attribute = *definition.indkey.values.as_ptr().add(column);
        let is_plain =
            attribute != 0 && pg_sys::RelationGetIndexPredicate(index.as_ptr()).is_null();
        let (role, select, granted) = (
            pg_sys::GetUserId(),
            pg_sys::ACL_SELECT as pg_sys::AclMode,
            pg_sys::AclResult::ACLCHECK_OK,
        );
        let may_select = pg_sys::pg_class_aclcheck(table, role, select) == granted
            || (is_plain
                && pg_sys::pg_attribute_aclcheck(table, attribute, role, select) == granted);
        if !may_select
            || pg_sys::check_enable_rls(table, Oid::INVALID, true)
                == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
        {
            let hint = "Key frequencies need SELECT on the indexed column, \
                        with no row-level security in the way.";
            raise(
                PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
                "permission denied for the frequencies of this index",
                hint,
            );
        }
        (index, column)
    }
}
