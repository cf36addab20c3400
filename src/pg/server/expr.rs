//! Expression trees.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

use super::datum::{self, Field};
use super::list::{items, list_of, node};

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
    SubPlan = T_SubPlan,
    Var = T_Var
);

/// A handle to an expression.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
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
    pub unsafe fn new<T>(node: *mut T) -> Self {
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

    /// Whether this node only names or arranges values, which cannot fail.
    pub fn is_plumbing(self) -> bool {
        use NodeTag::*;
        // SAFETY: the node is live.
        match unsafe { (*self.0).type_ } {
            T_ArrayExpr => self.elements().is_some(),
            tag => matches!(
                tag,
                T_Const
                    | T_Var
                    | T_Param
                    | T_RelabelType
                    | T_CoalesceExpr
                    | T_RowExpr
                    | T_List
                    | T_BoolExpr
                    | T_NullTest
                    | T_BooleanTest
                    | T_CaseExpr
                    | T_CaseTestExpr
            ),
        }
    }

    /// Whether this node has a value only above the scans.
    pub fn is_aggregate(self) -> bool {
        // SAFETY: the node is live.
        let tag = unsafe { (*self.0).type_ };
        matches!(
            tag,
            NodeTag::T_Aggref
                | NodeTag::T_WindowFunc
                | NodeTag::T_GroupingFunc
                | NodeTag::T_PlaceHolderVar
        )
    }

    /// Its type.
    pub fn kind(self) -> Oid {
        // SAFETY: the expression is live.
        unsafe { pg_sys::exprType(self.0) }
    }

    /// Whether some node of the tree passes `test`. It takes no stack, however deep the tree.
    pub fn any(self, test: &mut dyn FnMut(Self) -> bool) -> bool {
        extern "C-unwind" fn push(node: *mut pg_sys::Node, waiting: *mut c_void) -> bool {
            // SAFETY: `waiting` is what is passed below.
            unsafe { (*waiting.cast::<Vec<Expr>>()).push(Expr(node)) };
            false
        }
        let mut waiting = vec![self];
        while let Some(node) = waiting.pop() {
            if !node.0.is_null() && test(node) {
                return true;
            }
            // SAFETY: the tree is live, and so is `waiting` during the walk.
            unsafe {
                pg_sys::expression_tree_walker(node.0, Some(push), (&raw mut waiting).cast())
            };
        }
        false
    }

    /// Whether it passes a column to a function that could tell of its value.
    pub fn may_leak(self) -> bool {
        // SAFETY: the expression is live.
        unsafe { pg_sys::contain_leaked_vars(self.0) }
    }

    /// A copy of the whole tree.
    pub(super) fn copy(self) -> Self {
        // SAFETY: the expression is live.
        Self(unsafe { pg_sys::copyObjectImpl(self.0.cast()) }.cast())
    }

    /// An AND or an OR of two or more arms, none of which is of the same kind.
    pub fn connected(connective: Connective, arms: &[Self]) -> Self {
        let boolop = match connective {
            Connective::And => pg_sys::BoolExprType::AND_EXPR,
            Connective::Or => pg_sys::BoolExprType::OR_EXPR,
        };
        // SAFETY: it is a list of expressions.
        Self(
            unsafe { pg_sys::makeBoolExpr(boolop, list_of(arms.iter().map(|arm| arm.0)), -1) }
                .cast(),
        )
    }

    pub(super) fn null(kind: Oid) -> Self {
        // SAFETY: takes no pointers.
        Self(unsafe { pg_sys::makeNullConst(kind, -1, Oid::INVALID) }.cast())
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
