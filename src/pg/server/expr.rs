//! Expression trees.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

use super::datum::{self, Field};
use super::list::{items, list_of, node};
use crate::pg::server::guarded_fn;

/// A node type that [`Expr::cast`] can check for.
pub(super) trait Tagged {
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
    ArrayExpr = T_ArrayExpr,
    BoolExpr = T_BoolExpr,
    CoalesceExpr = T_CoalesceExpr,
    Const = T_Const,
    FuncExpr = T_FuncExpr,
    OpExpr = T_OpExpr,
    Param = T_Param,
    RelabelType = T_RelabelType,
    RowExpr = T_RowExpr,
    ScalarArrayOpExpr = T_ScalarArrayOpExpr,
    Var = T_Var
);

/// A handle to an expression.
#[derive(Clone, Copy, PartialEq)]
pub struct Expr(*mut pg_sys::Node);

/// A call of a function, by its name or through an operator.
pub struct FunctionCall {
    pub function: Oid,
    pub operator: Option<Oid>,
    pub arguments: Vec<Expr>,
    pub collation: Oid,
    /// Set if the second argument is an array, for each element of which the operator is called.
    pub quantifier: Option<Quantifier>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Quantifier {
    Any,
    All,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Connective {
    And,
    Or,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Parameter {
    /// The client's, which is the same throughout a statement.
    External,
    /// One that the plan itself sets, by its number.
    Internal(i32),
}

impl Expr {
    /// # Safety
    /// `node` is null or an expression tree that outlasts the result and whatever is made of it.
    pub(super) unsafe fn new<T>(node: *mut T) -> Self {
        Self(node.cast())
    }

    pub(super) fn raw<T>(self) -> *mut T {
        self.0.cast()
    }

    pub(super) fn cast<T: Tagged>(&self) -> Option<&T> {
        // SAFETY: the node is live, and its tag tells its type.
        unsafe { (self.0.as_ref()?.type_ == T::TAG).then(|| &*self.0.cast()) }
    }

    /// The children that a node of type `T` has in the list that `list` picks.
    fn children<T: Tagged>(self, list: impl FnOnce(&T) -> *mut pg_sys::List) -> Option<Vec<Self>> {
        // SAFETY: each caller picks a list of expressions.
        Some(unsafe { items(list(self.cast()?)) }.map(Self).collect())
    }

    pub fn call(self) -> Option<FunctionCall> {
        let (mut function, operator, list, collation, quantifier) =
            if let Some(call) = self.cast::<pg_sys::OpExpr>() {
                (call.opfuncid, Some(call.opno), call.args, call.inputcollid, None)
            } else if let Some(call) = self.cast::<pg_sys::ScalarArrayOpExpr>() {
                let quantifier = if call.useOr { Quantifier::Any } else { Quantifier::All };
                (call.opfuncid, Some(call.opno), call.args, call.inputcollid, Some(quantifier))
            } else {
                let call = self.cast::<pg_sys::FuncExpr>()?;
                (call.funcid, None, call.args, call.inputcollid, None)
            };
        if function == Oid::INVALID {
            // SAFETY: takes no pointers.
            function = unsafe { pg_sys::get_opcode(operator?) };
        }
        // SAFETY: it is a list of expressions.
        let arguments = unsafe { items(list) }.map(Self).collect();
        Some(FunctionCall { function, operator, arguments, collation, quantifier })
    }

    /// The arms of an AND or an OR.
    pub fn arms(self) -> Option<(Connective, Vec<Self>)> {
        let connective = match self.cast::<pg_sys::BoolExpr>()?.boolop {
            pg_sys::BoolExprType::AND_EXPR => Connective::And,
            pg_sys::BoolExprType::OR_EXPR => Connective::Or,
            _ => return None,
        };
        Some((connective, self.children(|node: &pg_sys::BoolExpr| node.args)?))
    }

    pub fn coalesced(self) -> Option<Vec<Self>> {
        self.children(|node: &pg_sys::CoalesceExpr| node.args)
    }

    /// The elements of an `ARRAY[...]` of one dimension.
    pub fn elements(self) -> Option<Vec<Self>> {
        self.cast::<pg_sys::ArrayExpr>().filter(|array| !array.multidims)?;
        self.children(|node: &pg_sys::ArrayExpr| node.elements)
    }

    /// The fields of a `ROW(...)`.
    pub fn fields(self) -> Option<Vec<Self>> {
        self.children(|node: &pg_sys::RowExpr| node.args)
    }

    /// The expression without the casts that change only its type's name.
    pub fn bare(self) -> Self {
        self.cast::<pg_sys::RelabelType>().map_or(self, |cast| Self(cast.arg.cast()).bare())
    }

    pub fn is_constant(self) -> bool {
        self.bare().cast::<pg_sys::Const>().is_some()
    }

    pub fn constant(&self) -> Option<Field<'_>> {
        let constant = *self.bare().cast::<pg_sys::Const>()?;
        let datum = (!constant.constisnull).then_some(constant.constvalue);
        // SAFETY: a constant is of its type, and lasts as long as its tree.
        Some(unsafe { Field::new(datum, constant.consttype) })
    }

    /// The number of a table's column.
    pub fn column(self) -> Option<i16> {
        Some(self.bare().cast::<pg_sys::Var>()?.varattno)
    }

    pub fn parameter(self) -> Option<Parameter> {
        let parameter = *self.bare().cast::<pg_sys::Param>()?;
        Some(match parameter.paramkind {
            pg_sys::ParamKind::PARAM_EXTERN => Parameter::External,
            _ => Parameter::Internal(parameter.paramid),
        })
    }

    /// Its type.
    pub fn kind(self) -> Oid {
        // SAFETY: the expression is live.
        unsafe { pg_sys::exprType(self.0) }
    }

    /// Whether it has one value for a whole scan, and can be evaluated once more without a trace.
    pub fn is_invariant(self) -> bool {
        // SAFETY: the expression is live.
        unsafe {
            !pg_sys::contain_var_clause(self.0)
                && !pg_sys::contain_volatile_functions(self.0)
                && !pg_sys::contain_subplans(self.0)
        }
    }

    /// Whether some node of the tree passes `test`.
    pub fn any(self, mut test: &mut dyn FnMut(Self) -> bool) -> bool {
        guarded_fn!(
            fn visit(node: *mut pg_sys::Node, test: *mut c_void) -> bool {
                // SAFETY: `test` is what `any` passed, and the server walks a live tree.
                Expr(node).any(unsafe { *test.cast::<&mut dyn FnMut(Expr) -> bool>() })
            }
        );
        // SAFETY: the tree is live, and so is `test` during the walk.
        !self.0.is_null()
            && (test(self)
                || unsafe {
                    pg_sys::expression_tree_walker(self.0, Some(visit), (&raw mut test).cast())
                })
    }

    fn varlena(kind: Oid, value: Datum) -> Self {
        let collation = pg_sys::DEFAULT_COLLATION_OID;
        // SAFETY: the callers' values are of these types, in the current memory context.
        Self(unsafe { pg_sys::makeConst(kind, -1, collation, -1, value, false, false) }.cast())
    }

    pub fn text(text: &[u8]) -> Self {
        Self::varlena(pg_sys::TEXTOID, datum::varlena(text))
    }

    /// A constant array. It must have an element.
    pub fn texts(texts: &[Vec<u8>]) -> Self {
        Self::varlena(pg_sys::TEXTARRAYOID, datum::text_array(texts.iter().map(Some)))
    }

    pub fn truth() -> Self {
        // SAFETY: takes no pointers.
        Self(unsafe { pg_sys::makeBoolConst(true, false) })
    }

    /// A `ROW(...)`. Unlike a function, it takes no privilege to evaluate.
    pub fn row(fields: &[Self]) -> Self {
        // SAFETY: the name is a constant, and is not changed.
        let name = |_| unsafe { pg_sys::makeString(c"field".as_ptr().cast_mut()) };
        Self(
            node(pg_sys::RowExpr {
                xpr: pg_sys::Expr { type_: NodeTag::T_RowExpr },
                args: list_of(fields.iter().map(|field| field.0)),
                row_typeid: pg_sys::RECORDOID,
                row_format: pg_sys::CoercionForm::COERCE_EXPLICIT_CALL,
                colnames: list_of(fields.iter().map(name)),
                location: -1,
            })
            .cast(),
        )
    }

    /// The expression as `text`, if its type is stored like that.
    fn as_text(self) -> Self {
        if self.kind() == pg_sys::TEXTOID || !datum::is_like_text(self.kind()) {
            return self;
        }
        let form = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
        // SAFETY: the expression is live, and is not overwritten.
        Self(unsafe {
            let collation = pg_sys::exprCollation(self.0);
            pg_sys::applyRelabelType(self.0, pg_sys::TEXTOID, -1, collation, form, -1, false)
        })
    }

    /// `left OPERATOR right`, or with `is_any`, `left OPERATOR ANY (right)`.
    pub fn condition(
        operator: Oid,
        [left, right]: [Self; 2],
        is_any: bool,
        collation: Oid,
    ) -> Self {
        let args = list_of([left.as_text().0, right.as_text().0]);
        // SAFETY: takes no pointers.
        let (opno, opfuncid, inputcollid) =
            (operator, unsafe { pg_sys::get_opcode(operator) }, collation);
        if is_any {
            let xpr = pg_sys::Expr { type_: NodeTag::T_ScalarArrayOpExpr };
            let any =
                pg_sys::ScalarArrayOpExpr { xpr, useOr: true, location: -1, ..Default::default() };
            return Self(
                node(pg_sys::ScalarArrayOpExpr { opno, opfuncid, inputcollid, args, ..any }).cast(),
            );
        }
        let xpr = pg_sys::Expr { type_: NodeTag::T_OpExpr };
        let test = pg_sys::OpExpr {
            xpr,
            opresulttype: pg_sys::BOOLOID,
            location: -1,
            ..Default::default()
        };
        Self(node(pg_sys::OpExpr { opno, opfuncid, inputcollid, args, ..test }).cast())
    }
}
