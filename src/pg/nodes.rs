//! Lists and expression trees.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, NodeTag, Oid};
use pgrx::prelude::*;

use super::stock::Builtin;

/// # Safety
/// `list` is a list, or null, and is not changed while the cells are in use.
unsafe fn cells<'a>(list: *mut List) -> &'a [pg_sys::ListCell] {
    // SAFETY: a list has `length` cells.
    unsafe {
        list.as_ref()
            .map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize))
    }
}

/// # Safety
/// `list` is a list of pointers to `T`, and is not changed while the iterator is in use.
pub unsafe fn items<T>(list: *mut List) -> impl Iterator<Item = *mut T> + Clone {
    // SAFETY: by the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// # Safety
/// `list` is a list of OIDs, and is not changed while the iterator is in use.
pub unsafe fn oids(list: *mut List) -> impl Iterator<Item = Oid> {
    // SAFETY: by the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.oid_value) }
}

pub fn list_of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: the list is null or the one just made, and its items are not read.
    items.into_iter().fold(null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}

/// A node type that [`Expr::cast`] can check for.
pub trait Tagged {
    const TAG: NodeTag;
}

macro_rules! tagged {
    ($($kind:ident = $tag:ident),*) => {$(
        impl Tagged for pg_sys::$kind {
            const TAG: NodeTag = NodeTag::$tag;
        }
    )*};
}

tagged!(
    BoolExpr = T_BoolExpr,
    Const = T_Const,
    FuncExpr = T_FuncExpr,
    OpExpr = T_OpExpr,
    Param = T_Param,
    RelabelType = T_RelabelType,
    ScalarArrayOpExpr = T_ScalarArrayOpExpr,
    Var = T_Var
);

/// An expression, a list of them, or nothing.
#[derive(Clone, Copy, PartialEq)]
pub struct Expr(*mut pg_sys::Node);

/// A call of one of the built-in pattern operators.
#[derive(Clone, Copy)]
pub struct PatternClause {
    pub builtin: Builtin,
    pub value: Expr,
    pub pattern: Expr,
    pub collation: Oid,
    /// The pattern is an array, of which any one has to match; negated, none may.
    pub is_list: bool,
}

impl Expr {
    /// # Safety
    /// `node` is null or an expression tree that outlasts the result and whatever is made of it.
    pub unsafe fn new<T>(node: *mut T) -> Self {
        Self(node.cast())
    }

    pub fn raw<T>(self) -> *mut T {
        self.0.cast()
    }

    pub fn cast<T: Tagged>(&self) -> Option<&T> {
        // SAFETY: the node is live, and its tag tells its type.
        unsafe { (self.0.as_ref()?.type_ == T::TAG).then(|| &*self.0.cast()) }
    }

    /// The arguments of an operator, a function, an AND, an OR or a NOT.
    pub fn arguments(self) -> Vec<Self> {
        let list = (self.cast::<pg_sys::OpExpr>().map(|call| call.args))
            .or_else(|| self.cast::<pg_sys::ScalarArrayOpExpr>().map(|call| call.args))
            .or_else(|| self.cast::<pg_sys::FuncExpr>().map(|call| call.args))
            .or_else(|| self.cast::<pg_sys::BoolExpr>().map(|call| call.args));
        // SAFETY: it is a list of expressions.
        unsafe { items(list.unwrap_or(null_mut())) }.map(Self).collect()
    }

    /// The expression without the casts that change only its type's name.
    pub fn bare(self) -> Self {
        self.cast::<pg_sys::RelabelType>().map_or(self, |cast| Self(cast.arg.cast()).bare())
    }

    /// The value of a constant that is not NULL.
    pub fn constant(self) -> Option<pg_sys::Datum> {
        self.bare()
            .cast::<pg_sys::Const>()
            .filter(|constant| !constant.constisnull)
            .map(|constant| constant.constvalue)
    }

    pub fn pattern_clause(self) -> Option<PatternClause> {
        let (builtin, collation, is_list) =
            match (self.cast::<pg_sys::OpExpr>(), self.cast::<pg_sys::ScalarArrayOpExpr>()) {
                (Some(call), _) => (Builtin::by_opno(call.opno)?, call.inputcollid, false),
                (_, Some(call)) => (
                    Builtin::by_opno(call.opno).filter(|builtin| builtin.negated != call.useOr)?,
                    call.inputcollid,
                    true,
                ),
                _ => return None,
            };
        let [value, pattern] = self.arguments()[..] else { return None };
        Some(PatternClause { builtin, value, pattern, collation, is_list })
    }

    /// The pattern clauses anywhere in the tree.
    pub fn pattern_clauses(self) -> Vec<PatternClause> {
        let mut clauses = Vec::new();
        self.any(&mut |node| {
            clauses.extend(node.pattern_clause());
            false
        });
        clauses
    }

    /// Whether some node of the tree passes `test`.
    pub fn any(self, mut test: &mut dyn FnMut(Self) -> bool) -> bool {
        #[pg_guard]
        unsafe extern "C-unwind" fn visit(node: *mut pg_sys::Node, test: *mut c_void) -> bool {
            // SAFETY: `test` is what `any` passed, and the server walks a live tree.
            Expr(node).any(unsafe { *test.cast::<&mut dyn FnMut(Expr) -> bool>() })
        }
        // SAFETY: the tree is live, and so is `test` during the walk.
        !self.0.is_null()
            && (test(self)
                || unsafe {
                    pg_sys::expression_tree_walker(self.0, Some(visit), (&raw mut test).cast())
                })
    }

    /// A copy of the tree in which each node is what `change` makes of it, children first.
    pub fn rewrite(self, mut change: &dyn Fn(Self) -> Option<Self>) -> Self {
        #[pg_guard]
        unsafe extern "C-unwind" fn visit(
            node: *mut pg_sys::Node,
            change: *mut c_void,
        ) -> *mut pg_sys::Node {
            // SAFETY: `change` is what `rewrite` passed, and the server walks a live tree.
            Expr(node).rewrite(unsafe { *change.cast::<&dyn Fn(Expr) -> Option<Expr>>() }).0
        }
        #[cfg(feature = "pg15")]
        use pg_sys::expression_tree_mutator as mutate;
        #[cfg(not(feature = "pg15"))]
        use pg_sys::expression_tree_mutator_impl as mutate;
        type Visit =
            unsafe extern "C-unwind" fn(*mut pg_sys::Node, *mut c_void) -> *mut pg_sys::Node;
        // SAFETY: the tree is live, and so is `change` during the walk. PostgreSQL 15 declares
        // the callback without its parameters, so the type differs there but the call does not.
        let copy = Self(unsafe {
            #[allow(clippy::missing_transmute_annotations, clippy::useless_transmute)]
            mutate(self.0, std::mem::transmute(Some(visit as Visit)), (&raw mut change).cast())
        });
        change(copy).unwrap_or(copy)
    }

    /// A call of a function.
    pub fn call(function: Oid, result: Oid, arguments: &[Self], collation: Oid) -> Self {
        let arguments = list_of(arguments.iter().map(|argument| argument.0));
        let result_collation = if result == pg_sys::TEXTOID { collation } else { Oid::INVALID };
        let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
        // SAFETY: the arguments are live expressions.
        Self(
            unsafe {
                pg_sys::makeFuncExpr(function, result, arguments, result_collation, collation, form)
            }
            .cast(),
        )
    }

    /// A constant of a type that is passed by value.
    pub fn literal(kind: Oid, width: usize, value: pg_sys::Datum) -> Self {
        // SAFETY: takes no pointers.
        Self(
            unsafe { pg_sys::makeConst(kind, -1, Oid::INVALID, width as i32, value, false, true) }
                .cast(),
        )
    }

    pub fn negated(self) -> Self {
        // SAFETY: the argument is a live expression.
        Self(
            unsafe { pg_sys::makeBoolExpr(pg_sys::BoolExprType::NOT_EXPR, list_of([self.0]), -1) }
                .cast(),
        )
    }
}
