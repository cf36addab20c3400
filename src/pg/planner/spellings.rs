//! Lets one plain index serve the other ways in which applications write a pattern search.
//!
//! `regexp_like` and citext's operators are the built-in operators under other names, so they are
//! respelled as those. `lower(col) LIKE ...` and `upper(col) LIKE ...` need no respelling: a
//! value and its cases have the same keys, so the index on `col` is also one on `upper(col)`.

use pgrx::pg_sys::{self, IndexOptInfo, NodeTag, Oid, PlannerInfo, RelOptInfo, RestrictInfo};

use super::cost;
use crate::pattern::{Flags, Operator};
use crate::pg::catalog::{self, Catalog};
use crate::pg::nodes::{Expr, PatternClause, items, list_of};
use crate::pg::stock::Builtin;
use crate::pg::{datum, sys};

/// Respells a table's restrictions in place.
///
/// # Safety
/// `rel` is being planned, and these are its restrictions.
pub unsafe fn respell(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    restrictions: impl Iterator<Item = *mut RestrictInfo>,
) {
    let has_other_spelling = |tree: Expr| tree.any(&mut |node| as_builtin(node).is_some());
    // SAFETY: the planner's structures are live.
    unsafe {
        // An index on such an expression, or with one as its predicate, has to go on matching it.
        let is_indexed = || {
            items::<IndexOptInfo>((*rel).indexlist).any(|index| {
                has_other_spelling(Expr::new((*index).indexprs))
                    || has_other_spelling(Expr::new((*index).indpred))
            })
        };
        for restriction in restrictions {
            if has_other_spelling(Expr::new((*restriction).clause)) && !is_indexed() {
                respell_within(root, restriction.cast());
            }
        }
    }
}

/// # Safety
/// `node` is a live restriction, or an AND or OR of them.
unsafe fn respell_within(root: *mut PlannerInfo, node: *mut pg_sys::Node) {
    // SAFETY: the tag tells which it is.
    unsafe {
        if (*node).type_ != NodeTag::T_RestrictInfo {
            return Expr::new(node)
                .arguments()
                .iter()
                .for_each(|arm| respell_within(root, arm.raw()));
        }
        let restriction = node.cast::<RestrictInfo>();
        let clause = Expr::new((*restriction).clause).rewrite(&as_builtin);
        // A function's estimate is a blind guess, so it is made again. But the estimator of `~`
        // raises errors that `regexp_like` puts off, so for a doubtful pattern the guess is kept.
        if clause.pattern_clauses().into_iter().all(cost::is_known_valid) {
            (*restriction).norm_selec = -1.0;
        } else if pg_sys::bms_membership((*restriction).clause_relids)
            == pg_sys::BMS_Membership::BMS_SINGLETON
        {
            let join = pg_sys::JoinType::JOIN_INNER;
            pg_sys::clause_selectivity(root, node, 0, join, std::ptr::null_mut());
        }
        (*restriction).clause = clause.raw();
        if let Some(call) = clause.pattern_clause().filter(|call| !call.is_list) {
            (*restriction).left_relids = pg_sys::pull_varnos(root, call.value.raw());
            (*restriction).right_relids = pg_sys::pull_varnos(root, call.pattern.raw());
        }
        if !(*restriction).orclause.is_null() {
            respell_within(root, (*restriction).orclause.cast());
        }
    }
}

/// The call of a built-in operator that means the same as `node`, if it is another spelling.
fn as_builtin(node: Expr) -> Option<Expr> {
    let aliased = |opno: Oid| {
        // SAFETY: takes no pointers.
        let function = (opno.to_u32() >= pg_sys::FirstNormalObjectId)
            .then(|| unsafe { pg_sys::get_opcode(opno) })?;
        let original = catalog::alias_of(function)?;
        Builtin::all()
            .find(|builtin| builtin.function == original)
            .filter(|_| sys::may_execute(function))
    };
    if let Some(call) = node.cast::<pg_sys::OpExpr>() {
        let builtin = aliased(call.opno)?;
        let [value, pattern] = node.arguments()[..] else { return None };
        return Some(operator_call(builtin, value, pattern, call.inputcollid));
    }
    if let Some(call) = node.cast::<pg_sys::ScalarArrayOpExpr>() {
        let builtin = aliased(call.opno)?;
        let copy =
            pg_sys::ScalarArrayOpExpr { opno: builtin.opno, opfuncid: builtin.function, ..*call };
        // SAFETY: it is a copy of a live node.
        return Some(unsafe { Expr::new(datum::palloc_copy([copy].into_iter())) });
    }

    let call = node.cast::<pg_sys::FuncExpr>()?;
    let is_regexp_like = matches!(
        call.funcid.to_u32(),
        pg_sys::F_REGEXP_LIKE_TEXT_TEXT | pg_sys::F_REGEXP_LIKE_TEXT_TEXT_TEXT
    );
    let arguments = (is_regexp_like && sys::may_execute(call.funcid)).then(|| node.arguments())?;
    let (operator, pattern) = match arguments[1..] {
        [pattern] => (Operator::Regex, pattern),
        // SAFETY: the flags are `text`.
        [pattern, flags] => match Flags::parse(unsafe { datum::bytes(flags.constant()?) })? {
            plain if plain == Flags::default() => (Operator::Regex, pattern),
            plain if plain == Flags::ignoring_case() => (Operator::IRegex, pattern),
            _ => {
                let embed =
                    Some(Catalog::get()?.embed_flags).filter(|&embed| sys::may_execute(embed))?;
                let embedded =
                    Expr::call(embed, pg_sys::TEXTOID, &[pattern, flags], call.inputcollid);
                // SAFETY: the expression is live, and folding it needs no planner.
                (Operator::Regex, unsafe {
                    Expr::new(pg_sys::eval_const_expressions(std::ptr::null_mut(), embedded.raw()))
                })
            }
        },
        _ => return None,
    };
    Some(operator_call(Builtin::of(operator), arguments[0], pattern, call.inputcollid))
}

fn operator_call(builtin: Builtin, value: Expr, pattern: Expr, collation: Oid) -> Expr {
    // SAFETY: both operands are live, and stored as `text` is, since this function takes them.
    unsafe {
        let [value, pattern] = [value, pattern].map(|operand| {
            let (own, form) =
                (pg_sys::exprCollation(operand.raw()), pg_sys::CoercionForm::COERCE_IMPLICIT_CAST);
            pg_sys::applyRelabelType(operand.raw(), pg_sys::TEXTOID, -1, own, form, -1, false)
                .cast()
        });
        let call = pg_sys::make_opclause(
            builtin.opno,
            pg_sys::BOOLOID,
            false,
            value,
            pattern,
            Oid::INVALID,
            collation,
        );
        (*call.cast::<pg_sys::OpExpr>()).opfuncid = builtin.function;
        Expr::new(call)
    }
}

/// For each `lower(col)` or `upper(col)` that `clauses` search, the index on `col` presented as
/// an index on that expression. The planner then does the rest, for ORs, lists and joins too.
///
/// # Safety
/// `columns` are our columns of live indexes.
pub unsafe fn case_blind_views(
    columns: &[(*mut IndexOptInfo, usize)],
    clauses: &[PatternClause],
) -> Vec<*mut IndexOptInfo> {
    let mut views: Vec<*mut IndexOptInfo> = Vec::new();
    for &(index, column) in columns {
        let first = views.len();
        for searched in clauses.iter().map(|clause| clause.value.bare()) {
            // SAFETY: the indexes and the expression are live.
            unsafe {
                let holds = |index, value: Expr| {
                    pg_sys::match_index_to_operand(value.raw(), column as i32, index)
                };
                let inner = without_case(searched, *(*index).indexcollations.add(column));
                if inner != searched
                    && holds(index, inner)
                    && !views[first..].iter().any(|&view| holds(view, searched))
                {
                    views.push(with_expression(index, column, searched));
                }
            }
        }
    }
    views
}

/// The argument of `lower` and `upper` calls in the index's collation, the one whose cases the
/// graph is checked against.
pub fn without_case(value: Expr, collation: Oid) -> Expr {
    let changes_case = |call: &pg_sys::FuncExpr| {
        matches!(call.funcid.to_u32(), pg_sys::F_LOWER_TEXT | pg_sys::F_UPPER_TEXT)
            && call.inputcollid == collation
    };
    match value.cast().filter(|call| changes_case(call)) {
        Some(_) => without_case(value.arguments()[0].bare(), collation),
        None => value,
    }
}

/// A copy of an index's description in which one column is another expression.
///
/// # Safety
/// `index` is live and has that column.
unsafe fn with_expression(
    index: *mut IndexOptInfo,
    column: usize,
    expression: Expr,
) -> *mut IndexOptInfo {
    // SAFETY: `indexprs` has an expression for each 0 among the `ncolumns` keys.
    unsafe {
        let keys = std::slice::from_raw_parts((*index).indexkeys, (*index).ncolumns as usize);
        let mut expressions: Vec<*mut pg_sys::Node> = items((*index).indexprs).collect();
        let place = keys[..column].iter().filter(|&&key| key == 0).count();
        expressions.splice(place..place + usize::from(keys[column] == 0), [expression.raw()]);
        let indexkeys = datum::palloc_copy(
            keys.iter().enumerate().map(|(at, &key)| if at == column { 0 } else { key }),
        );
        datum::palloc_copy(
            [IndexOptInfo { indexkeys, indexprs: list_of(expressions), ..*index }].into_iter(),
        )
    }
}
