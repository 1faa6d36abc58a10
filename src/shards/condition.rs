//! A condition that a shard may evaluate in the coordinator's place.
//!
//! It is judged by its analysed tree, and anything that is not known to be safe is refused. The shard gets that tree
//! printed again, so `'today'::date` and the caller's `search_path` are settled here.

use std::collections::BTreeSet;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::pg::datum::from_c_string;
use crate::table::Description;
use crate::table::tree::{analyse, argument_types, cells, children, print, sorts_text};
use crate::types::{self, Type, oid};

/// Functions of text that give the same under every deterministic collation, and in every encoding.
const BYTEWISE: &str = "texteq textne bpchareq bpcharne textlike textnlike bpcharlike bpcharnlike starts_with textcat \
    text varchar bpchar array_eq array_ne arraycontains arraycontained arrayoverlap array_length cardinality \
    date_trunc date_part extract timezone json_object_field json_object_field_text json_extract_path_text \
    jsonb_object_field jsonb_object_field_text jsonb_array_element jsonb_array_element_text jsonb_extract_path \
    jsonb_extract_path_text jsonb_eq jsonb_ne jsonb_contains jsonb_contained jsonb_exists jsonb_exists_any \
    jsonb_exists_all jsonb_typeof";

const TIMES: [Oid; 4] = [pg_sys::DATEOID, pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID, pg_sys::INTERVALOID];

/// Types whose text follows no setting. PostgreSQL calls the output of floats and `bytea` immutable, though it does.
const PRINTED_ALIKE: &str = "int2 int4 int8 numeric bool uuid text varchar bpchar json jsonb";

/// What a condition uses that only the coordinator can evaluate.
type Verdict<T = ()> = Result<T, String>;

#[derive(Default)]
pub struct Condition {
    /// It must be read under `search_path = pg_catalog`.
    pub sql: String,
    pub columns: BTreeSet<String>,
    /// The extensions whose functions, operators or types it uses.
    pub extensions: BTreeSet<String>,
    /// Whether it depends on how text is sorted, cased or encoded.
    pub collates: bool,
    /// Whether it depends on `TimeZone`.
    pub is_zoned: bool,
}

impl Condition {
    /// Reads SQL as a scan of the described table would.
    pub fn new(description: &Description, sql: &str) -> Verdict<Condition> {
        let tree = analyse(description, sql);
        let mut condition = Condition::default();
        let (mut pending, mut column_types, mut enums) = (vec![tree], Vec::new(), Vec::new());
        while let Some(node) = pending.pop() {
            crate::pg::check_for_interrupts();
            // SAFETY: the node is of an analysed expression, and is only walked if it is of a kind that is known.
            unsafe {
                condition.admit(node, description)?;
                let of = innermost(pg_sys::exprType(node));
                if (*node).type_ == NodeTag::T_Var {
                    column_types.push(of.oid);
                }
                if is_enum(&of) {
                    enums.push(of)
                } else {
                    condition.admit_type(&of)?
                }
                pending.extend(children(node));
            }
        }
        // The labels on a shard are compared for its columns alone.
        if let Some(stray) = enums.iter().find(|of| !column_types.contains(&of.oid)) {
            return Err(format!("the type {}", stray.display()));
        }
        // SAFETY: the tree was analysed for this description.
        Ok(Condition { sql: unsafe { print(description, tree) }, ..condition })
    }

    /// # Safety
    /// The node must be of an expression that was analysed for this description.
    unsafe fn admit(&mut self, node: *mut Node, description: &Description) -> Verdict {
        use NodeTag::*;
        // SAFETY: each node is read as what its tag says.
        unsafe {
            match (*node).type_ {
                T_Var => {
                    let number = (*node.cast::<pg_sys::Var>()).varattno;
                    let column = description.relation.columns.iter().find(|column| column.number == number);
                    self.columns.insert(column.ok_or("a system column or the whole row")?.name.clone());
                }
                T_OpExpr | T_DistinctExpr | T_NullIfExpr => {
                    self.admit_operator((*node.cast::<pg_sys::OpExpr>()).opno, node)?
                }
                T_ScalarArrayOpExpr => self.admit_operator((*node.cast::<pg_sys::ScalarArrayOpExpr>()).opno, node)?,
                T_RowCompareExpr => {
                    for operator in cells((*node.cast::<pg_sys::RowCompareExpr>()).opnos) {
                        self.admit_operator(operator.oid_value, node)?;
                    }
                }
                T_FuncExpr => {
                    let function = (*node.cast::<pg_sys::FuncExpr>()).funcid;
                    // A value of an enum is an OID, which only its operators look behind.
                    if argument_types(node).iter().any(|&of| is_enum(&innermost(of))) {
                        return Err(named(function));
                    }
                    self.admit_function(function, node)?;
                }
                T_CoerceViaIO => {
                    let cast = &*node.cast::<pg_sys::CoerceViaIO>();
                    let (from, to) = (types::of(pg_sys::exprType(cast.arg.cast()), -1), types::of(cast.resulttype, -1));
                    let is_plain = |of: &Type| is_built_in(of.oid.into()) && is_listed(PRINTED_ALIKE, &of.name);
                    let is_float = [oid::FLOAT4, oid::FLOAT8].contains(&to.oid);
                    if !((is_plain(&from) || is_enum(&from)) && (is_plain(&to) || is_float)) {
                        return Err(format!("a cast from {} to {}", from.display(), to.display()));
                    }
                }
                T_CollateExpr => {
                    let collation = (*node.cast::<pg_sys::CollateExpr>()).collOid;
                    if ![pg_sys::DEFAULT_COLLATION_OID, pg_sys::C_COLLATION_OID].contains(&collation) {
                        return Err("a collation of this server".into());
                    }
                }
                T_MinMaxExpr => self.collates |= sorts_text(node),
                T_Const | T_BoolExpr | T_NullTest | T_BooleanTest | T_RelabelType | T_ArrayExpr | T_ArrayCoerceExpr
                | T_CoalesceExpr | T_CaseExpr | T_CaseTestExpr | T_SubscriptingRef => {}
                T_SubLink => return Err("a subquery".into()),
                _ => return Err(print(description, node)),
            }
        }
        Ok(())
    }

    /// # Safety
    /// The node must be a call of the operator.
    unsafe fn admit_operator(&mut self, operator: Oid, call: *mut Node) -> Verdict {
        // SAFETY: catalog lookups of an operator that exists, and the caller's promise.
        unsafe {
            if !self.is_shared(pg_sys::OperatorRelationId, operator) {
                return Err(format!("the operator {}", from_c_string(pg_sys::format_operator(operator))));
            }
            self.admit_function(pg_sys::get_opcode(operator), call)
        }
    }

    /// # Safety
    /// The node must be a call of the function.
    unsafe fn admit_function(&mut self, function: Oid, call: *mut Node) -> Verdict {
        // SAFETY: catalog lookups of a function that exists, and the caller's promise.
        let (name, volatility, arguments, sorts_text) = unsafe {
            let name = from_c_string(pg_sys::get_func_name(function));
            (name, pg_sys::func_volatile(function) as u8, argument_types(call), sorts_text(call))
        };
        // Of the stable functions of dates and times alone, only `age` reads the clock. The rest read the time zone.
        let mut times = arguments.iter().skip(usize::from(is_listed("date_trunc date_part extract", &name)));
        let is_zoned = volatility == pg_sys::PROVOLATILE_STABLE
            && is_built_in(function)
            && name != "age"
            && !arguments.is_empty()
            && times.all(|of| TIMES.contains(of));
        let is_immutable = volatility == pg_sys::PROVOLATILE_IMMUTABLE;
        if !((is_immutable || is_zoned) && self.is_shared(pg_sys::ProcedureRelationId, function)) {
            return Err(named(function));
        }
        self.is_zoned |= is_zoned;
        self.collates |= sorts_text && !(is_built_in(function) && is_listed(BYTEWISE, &name));
        Ok(())
    }

    fn admit_type(&mut self, of: &Type) -> Verdict {
        // These name objects of one server, follow its locale, or may hold anything.
        let is_local =
            is_built_in(of.oid.into()) && (of.name.starts_with("reg") || is_listed("money xml record", &of.name));
        match !is_local && self.is_shared(pg_sys::TypeRelationId, of.oid.into()) {
            true => Ok(()),
            false => Err(format!("the type {}", of.display())),
        }
    }

    /// Whether an object is PostgreSQL's own or an extension's, which a shard must then have too.
    fn is_shared(&mut self, catalog: Oid, object: Oid) -> bool {
        if is_built_in(object) {
            return true;
        }
        // SAFETY: catalog lookups; an extension that was found has a name.
        unsafe {
            let extension = pg_sys::getExtensionOfObject(catalog, object);
            if extension != Oid::INVALID {
                self.extensions.insert(from_c_string(pg_sys::get_extension_name(extension)));
            }
            extension != Oid::INVALID
        }
    }
}

fn is_listed(list: &str, name: &str) -> bool {
    list.split_whitespace().any(|listed| listed == name)
}

fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstGenbkiObjectId
}

fn is_enum(of: &Type) -> bool {
    of.kind == 'e'
}

/// A type without its domains, or the element of an array.
fn innermost(of: Oid) -> Type {
    let base = types::of(of, -1);
    base.element().cloned().unwrap_or(base)
}

fn named(function: Oid) -> String {
    // SAFETY: it returns a C string for any OID.
    unsafe { format!("the function {}", from_c_string(pg_sys::format_procedure(function))) }
}
