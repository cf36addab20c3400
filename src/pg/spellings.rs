//! The ways in which applications write a search. The planner and the executor both go by these.
//!
//! A function is known by its code, never by its name: so citext's operators are the built-in
//! ones, and pg_trgm is found in any schema.

use pgrx::pg_sys::{self, Oid};

use super::server::catalog::{self, Code};
use super::server::datum::Field;
use super::server::{Expr, FunctionCall, Quantifier};
use crate::pattern::{Flags, Operator};
use crate::similarity::Measure;

/// A clause or a call, read as a test of a value against an operand.
#[derive(Clone, Copy)]
pub struct Spelling {
    pub test: Test,
    pub value: Expr,
    pub operand: Expr,
    pub collation: Oid,
    /// Set if the operand is an array.
    pub quantifier: Option<Quantifier>,
    /// The operator, if it is written with one.
    pub operator: Option<Oid>,
}

#[derive(Clone, Copy)]
pub enum Test {
    Pattern {
        operator: Operator,
        negated: bool,
    },
    /// `regexp_like`, with its flags and their letters.
    Regex(Flags, Option<Expr>),
    Literal(Place),
    Similar(Similar),
}

/// Where a text must stand in the value.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Anywhere,
    Start,
    Whole,
}

#[derive(Clone, Copy)]
pub struct Similar {
    pub measure: Measure,
    pub output: Output,
    /// The value is the text that is looked for, and the operand the one that it is looked for in.
    pub is_reversed: bool,
}

#[derive(Clone, Copy)]
pub enum Output {
    Score,
    Distance,
    /// Whether the score reaches pg_trgm's setting.
    AtThreshold,
    /// Whether the score reaches this number, or with `true` is above it.
    Above(Expr, bool),
    /// Whether the distance is at most this number, or below it.
    Within(Expr),
}

/// One of the four operators of our classes.
#[derive(Clone, Copy)]
pub struct Builtin {
    pub operator: Oid,
    pub function: Oid,
}

pub fn builtin(operator: Operator) -> Builtin {
    let (operator, function) = match operator {
        Operator::Like => (1209, pg_sys::F_TEXTLIKE),
        Operator::ILike => (1627, pg_sys::F_TEXTICLIKE),
        Operator::Regex => (641, pg_sys::F_TEXTREGEXEQ),
        Operator::IRegex => (1228, pg_sys::F_TEXTICREGEXEQ),
    };
    Builtin { operator: Oid::from_u32(operator), function: Oid::from_u32(function) }
}

fn builtin_test(function: Oid) -> Option<Test> {
    let pattern = |operator, negated| Test::Pattern { operator, negated };
    Some(match function.to_u32() {
        pg_sys::F_TEXTLIKE => pattern(Operator::Like, false),
        pg_sys::F_TEXTNLIKE => pattern(Operator::Like, true),
        pg_sys::F_TEXTICLIKE => pattern(Operator::ILike, false),
        pg_sys::F_TEXTICNLIKE => pattern(Operator::ILike, true),
        pg_sys::F_TEXTREGEXEQ => pattern(Operator::Regex, false),
        pg_sys::F_TEXTREGEXNE => pattern(Operator::Regex, true),
        pg_sys::F_TEXTICREGEXEQ => pattern(Operator::IRegex, false),
        pg_sys::F_TEXTICREGEXNE => pattern(Operator::IRegex, true),
        pg_sys::F_REGEXP_LIKE_TEXT_TEXT | pg_sys::F_REGEXP_LIKE_TEXT_TEXT_TEXT => {
            Test::Regex(Flags::default(), None)
        }
        pg_sys::F_STARTS_WITH => Test::Literal(Place::Start),
        pg_sys::F_TEXTEQ => Test::Literal(Place::Whole),
        _ => return None,
    })
}

/// The symbols in pg_trgm's library, and whether the first argument is the text looked for.
const TRGM_FUNCTIONS: [(&str, Measure, Output, bool); 13] = {
    use Measure::*;
    use Output::*;
    [
        ("similarity", Whole, Score, false),
        ("similarity_dist", Whole, Distance, false),
        ("similarity_op", Whole, AtThreshold, false),
        ("word_similarity", Word, Score, true),
        ("word_similarity_op", Word, AtThreshold, true),
        ("word_similarity_commutator_op", Word, AtThreshold, false),
        ("word_similarity_dist_op", Word, Distance, true),
        ("word_similarity_dist_commutator_op", Word, Distance, false),
        ("strict_word_similarity", StrictWord, Score, true),
        ("strict_word_similarity_op", StrictWord, AtThreshold, true),
        ("strict_word_similarity_commutator_op", StrictWord, AtThreshold, false),
        ("strict_word_similarity_dist_op", StrictWord, Distance, true),
        ("strict_word_similarity_dist_commutator_op", StrictWord, Distance, false),
    ]
};

impl Spelling {
    /// One call, with its first argument as the value.
    pub fn of_call(node: Expr) -> Option<Self> {
        let FunctionCall { function, operator, arguments, collation, quantifier } = node.call()?;
        let mut test = match catalog::code_of(function) {
            Code::Builtin(function) => builtin_test(function)?,
            Code::Symbol(symbol) if quantifier != Some(Quantifier::All) => {
                let symbol = symbol.strip_prefix("pg_trgm/")?;
                let &(_, measure, output, is_reversed) =
                    TRGM_FUNCTIONS.iter().find(|(known, ..)| *known == symbol)?;
                Test::Similar(Similar { measure, output, is_reversed })
            }
            _ => return None,
        };
        match (test, &arguments[..]) {
            // An operator can be made of it, but our conditions know no list of regexes with flags.
            (Test::Regex(..), _) if quantifier.is_some() => return None,
            (Test::Regex(..), [_, _, letters]) => {
                let Field::Text(text) = letters.constant()? else { return None };
                test = Test::Regex(Flags::parse(text)?, Some(*letters));
            }
            (_, [_, _]) => {}
            _ => return None,
        }
        Some(Self {
            test,
            value: arguments[0],
            operand: arguments[1],
            collation,
            quantifier,
            operator,
        })
    }

    /// A clause: a call that gives a truth value, or the comparison of one that gives a number.
    pub fn of_clause(node: Expr) -> Option<Self> {
        Self::of_call(node).or_else(|| Self::of_comparison(node.call()?))
    }

    fn of_comparison(comparison: FunctionCall) -> Option<Self> {
        use pg_sys::*;
        let ([left, right], None) = (&comparison.arguments[..], comparison.quantifier) else {
            return None;
        };
        // The side that is greater, the other, and whether they may not be equal.
        let (greater, less, is_strict) = match comparison.function.to_u32() {
            F_FLOAT4GT | F_FLOAT48GT | F_FLOAT84GT | F_INT4GT => (left, right, true),
            F_FLOAT4GE | F_FLOAT48GE | F_FLOAT84GE | F_INT4GE => (left, right, false),
            F_FLOAT4LT | F_FLOAT48LT | F_FLOAT84LT | F_INT4LT => (right, left, true),
            F_FLOAT4LE | F_FLOAT48LE | F_FLOAT84LE | F_INT4LE => (right, left, false),
            function @ (F_INT4EQ | F_INT4NE) => {
                let (position, other) =
                    if left.is_constant() { (right, left) } else { (left, right) };
                return Self::of_position(*position, *other, |other| {
                    (other == 0.0) == (function == F_INT4NE)
                });
            }
            _ => return None,
        };
        let compared = |side, is_greater| {
            let call = Self::of_call(side)?;
            let Test::Similar(similar) = call.test else { return None };
            let output = match (similar.output, is_greater) {
                (Output::Score, true) => Output::Above(*less, is_strict),
                (Output::Distance, false) => Output::Within(*greater),
                _ => return None,
            };
            Some(Self {
                test: Test::Similar(Similar { output, ..similar }),
                operator: None,
                ..call
            })
        };
        compared(*greater, true).or_else(|| compared(*less, false)).or_else(|| {
            Self::of_position(*greater, *less, |less| less > 0.0 || (is_strict && less == 0.0))
        })
    }

    /// `strpos` or `position`, compared with a constant in a way that 0 fails.
    fn of_position(
        position: Expr,
        other: Expr,
        rules_out_zero: impl Fn(f64) -> bool,
    ) -> Option<Self> {
        let FunctionCall { function, arguments, collation, .. } = position.call()?;
        let is_position =
            matches!(function.to_u32(), pg_sys::F_STRPOS | pg_sys::F_POSITION_TEXT_TEXT);
        let (true, Field::Number(other), &[value, operand]) =
            (is_position, other.constant()?, &arguments[..])
        else {
            return None;
        };
        let test = Test::Literal(Place::Anywhere);
        rules_out_zero(other).then_some(Self {
            test,
            value,
            operand,
            collation,
            quantifier: None,
            operator: None,
        })
    }

    /// The same test with the other argument as its value, if it can be read so.
    pub fn commuted(self) -> Option<Self> {
        let test = match self.test {
            _ if self.quantifier.is_some() => return None,
            Test::Literal(Place::Whole) => self.test,
            Test::Similar(similar) => {
                let is_reversed = similar.measure != Measure::Whole && !similar.is_reversed;
                Test::Similar(Similar { is_reversed, ..similar })
            }
            _ => return None,
        };
        Some(Self { test, value: self.operand, operand: self.value, ..self })
    }

    /// Its operator, if the server itself can hand the clause to one of our indexes.
    pub fn native_operator(&self) -> Option<Operator> {
        match self.test {
            Test::Pattern { operator, negated: false }
                if self.quantifier != Some(Quantifier::All) =>
            {
                (self.operator == Some(builtin(operator).operator)).then_some(operator)
            }
            _ => None,
        }
    }
}
