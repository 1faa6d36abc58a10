//! How a column's default turns a sequence's number into a value, so that the number can be had back from the value.

use pgrx::FromDatum;
use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::pg::datum::{self, from_c_string};

/// A value is `prefix || (number * factor + offset) || suffix`.
#[derive(PartialEq)]
pub struct Formula {
    factor: i128,
    offset: i128,
    prefix: String,
    suffix: String,
}

const PLAIN: Formula = Formula { factor: 1, offset: 0, prefix: String::new(), suffix: String::new() };

enum Constant {
    Integer(i128),
    Text(String),
}

impl Formula {
    /// The formula of a column's default, unless that does more with the sequence than a formula can say. With no
    /// default the numbers are taken as they are, unless the table `has_triggers`, which may do anything with them.
    pub fn of(table: Oid, column: i16, sequence: Oid, has_triggers: bool) -> Option<Formula> {
        // SAFETY: the column is one of the relation's, and the expression is a copy, or null if there is no default.
        unsafe {
            let relation = pg_sys::relation_open(table, pg_sys::AccessShareLock as i32);
            let default = pg_sys::build_column_default(relation, column.into());
            pg_sys::relation_close(relation, pg_sys::AccessShareLock as i32);
            if default.is_null() {
                return (!has_triggers).then_some(PLAIN);
            }
            read(pg_sys::eval_const_expressions(std::ptr::null_mut(), default), sequence)
        }
    }

    /// The last number that a sequence passes on its way to this value, going up or down.
    pub fn number(&self, value: &str, ascending: bool) -> Option<i64> {
        let digits = value.trim_end().strip_prefix(&self.prefix)?.strip_suffix(self.suffix.trim_end())?;
        let scaled = digits.parse::<i128>().ok()?.checked_sub(self.offset)?.checked_mul(self.factor.signum())?;
        let (below, rest) = (scaled.checked_div_euclid(self.factor.checked_abs()?)?, scaled % self.factor);
        (below + i128::from(!ascending && rest != 0)).try_into().ok()
    }

    fn times(self, factor: i128) -> Option<Formula> {
        Some(Formula { factor: self.factor.checked_mul(factor)?, offset: self.offset.checked_mul(factor)?, ..self })
    }

    fn plus(self, term: i128) -> Option<Formula> {
        Some(Formula { offset: self.offset.checked_add(term)?, ..self })
    }

    fn is_number(&self) -> bool {
        self.prefix.is_empty() && self.suffix.is_empty()
    }

    /// `self operator constant`, or the other way round if the constant is `first`.
    fn apply(self, operator: &str, constant: Constant, first: bool) -> Option<Formula> {
        let number = match constant {
            Constant::Text(text) if operator == "||" => {
                return Some(match first {
                    true => Formula { prefix: text + &self.prefix, ..self },
                    false => Formula { suffix: self.suffix + &text, ..self },
                });
            }
            Constant::Integer(number) if self.is_number() => number,
            _ => return None,
        };
        match (operator, first) {
            ("+", _) => self.plus(number),
            ("-", false) => self.plus(number.checked_neg()?),
            ("-", true) => self.times(-1)?.plus(number),
            ("*", _) if number != 0 => self.times(number),
            ("<<", false) if (0..64).contains(&number) => self.times(1 << number),
            // Setting bits that are always clear adds them.
            ("|", _) if number.checked_shr((self.factor | self.offset).trailing_zeros()) == Some(0) => {
                self.plus(number)
            }
            _ => None,
        }
    }
}

/// # Safety
/// `node` must be an expression or null.
unsafe fn read(node: *mut Node, sequence: Oid) -> Option<Formula> {
    let built_in = |oid: Oid| oid.to_u32() < pg_sys::FirstNormalObjectId;
    let arguments = |list: *mut pg_sys::List| {
        // SAFETY: the arguments of a call are a list of expressions, or null if there are none.
        unsafe {
            (0..list.as_ref().map_or(0, |list| list.length as usize))
                .map(|index| (*(*list).elements.add(index)).ptr_value.cast())
                .collect::<Vec<*mut Node>>()
        }
    };
    // SAFETY: each node is read as what its tag says that it is.
    unsafe {
        pg_sys::check_stack_depth();
        match node.as_ref()?.type_ {
            NodeTag::T_NextValueExpr => Some(PLAIN),
            NodeTag::T_RelabelType => read((*node.cast::<pg_sys::RelabelType>()).arg.cast(), sequence),
            NodeTag::T_CoerceViaIO => read((*node.cast::<pg_sys::CoerceViaIO>()).arg.cast(), sequence),
            NodeTag::T_CoerceToDomain => read((*node.cast::<pg_sys::CoerceToDomain>()).arg.cast(), sequence),
            NodeTag::T_FuncExpr => {
                let call = &*node.cast::<pg_sys::FuncExpr>();
                match (call.funcid.to_u32(), &arguments(call.args)[..]) {
                    (pg_sys::F_NEXTVAL, &[name]) => {
                        let name = pgrx::is_a(name, NodeTag::T_Const).then(|| &*name.cast::<pg_sys::Const>())?;
                        (Oid::from_datum(name.constvalue, name.constisnull) == Some(sequence)).then_some(PLAIN)
                    }
                    (pg_sys::F_LPAD_TEXT_INT4_TEXT, &[padded, _, fill]) => read(padded, sequence).filter(|formula| {
                        formula.is_number() && matches!(constant(fill), Some(Constant::Text(fill)) if fill == "0")
                    }),
                    (_, &[cast, ..])
                        if built_in(call.funcid) && call.funcformat != pg_sys::CoercionForm::COERCE_EXPLICIT_CALL =>
                    {
                        read(cast, sequence).filter(|_| call.funcformat != pg_sys::CoercionForm::COERCE_SQL_SYNTAX)
                    }
                    _ => None,
                }
            }
            NodeTag::T_OpExpr => {
                let call = Some(&*node.cast::<pg_sys::OpExpr>()).filter(|call| built_in(call.opno))?;
                let operator = from_c_string(pg_sys::get_opname(call.opno));
                match arguments(call.args)[..] {
                    [operand] if operator == "-" => read(operand, sequence)?.apply("*", Constant::Integer(-1), false),
                    [left, right] => match constant(left) {
                        Some(left) => read(right, sequence)?.apply(&operator, left, true),
                        None => read(left, sequence)?.apply(&operator, constant(right)?, false),
                    },
                    _ => None,
                }
            }
            _ => None,
        }
    }
}

/// # Safety
/// `node` must be an expression.
unsafe fn constant(node: *mut Node) -> Option<Constant> {
    // SAFETY: the tag is checked, and a constant that is not NULL holds a datum of its type.
    unsafe {
        let value = pgrx::is_a(node, NodeTag::T_Const).then(|| &*node.cast::<pg_sys::Const>())?;
        match value.consttype {
            _ if value.constisnull => None,
            pg_sys::TEXTOID => Some(Constant::Text(datum::to_string(datum::bytes(value.constvalue)))),
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID | pg_sys::NUMERICOID => {
                let (mut output, mut varlena) = (Oid::INVALID, false);
                pg_sys::getTypeOutputInfo(value.consttype, &mut output, &mut varlena);
                from_c_string(pg_sys::OidOutputFunctionCall(output, value.constvalue))
                    .parse()
                    .ok()
                    .map(Constant::Integer)
            }
            _ => None,
        }
    }
}
