//! PostgreSQL's analysed expressions: from SQL, their parts, and back to SQL.

use std::ffi::c_void;

use pgrx::pg_sys::{self, List, ListCell, Node, NodeTag, Oid};

use super::Description;
use crate::pg::datum::{c_string, from_c_string};
use crate::pg::scope::with_settings;
use crate::types::portable::fully_pinned;

/// The tree of a scan of the described table under one predicate, in the current memory context.
pub fn query(description: &Description, predicate: &str) -> *mut pg_sys::Query {
    let sql =
        c_string(&format!("SELECT FROM {} AS {} WHERE {predicate}", description.relation.sql(), description.alias));
    // SAFETY: the text is one statement, or the parser raises an error.
    unsafe {
        let statement = cells(pg_sys::pg_parse_query(sql))[0].ptr_value.cast();
        pg_sys::parse_analyze_fixedparams(statement, sql, std::ptr::null(), 0, std::ptr::null_mut())
    }
}

/// The tree of the predicate alone.
pub fn analyse(description: &Description, predicate: &str) -> *mut Node {
    // SAFETY: the query is a SELECT with a WHERE clause.
    unsafe { (*(*query(description, predicate)).jointree).quals }
}

/// SQL with every cast written out, and every name qualified unless it is in `pg_catalog`.
///
/// # Safety
/// The node must be from [`analyse`] for this description.
pub unsafe fn print(description: &Description, node: *mut Node) -> String {
    let relation = &description.relation;
    // SAFETY: by the caller's promise, the node's columns are those of the one relation in the context.
    let print = || unsafe {
        let context = pg_sys::deparse_context_for(c_string(&relation.name), relation.oid.into());
        from_c_string(pg_sys::deparse_expression(node, context, false, true))
    };
    with_settings(&[("standard_conforming_strings", "on")], || fully_pinned(print))
}

/// The filter as text that the session's settings no longer bear on, and that is the same however it was spaced.
pub fn settled_filter(description: &Description) -> String {
    // SAFETY: the tree is of this description.
    unsafe { print(description, analyse(description, &description.condition())) }
}

/// Runs `work` where a settled filter reads as it was meant.
pub fn with_settled_syntax<T>(work: impl FnOnce() -> T) -> T {
    with_settings(&[("standard_conforming_strings", "on"), ("transform_null_equals", "off")], || fully_pinned(work))
}

/// What an expression names.
#[derive(Default)]
pub struct Uses {
    pub functions: Vec<Oid>,
    pub types: Vec<Oid>,
}

/// Whether the filter calls only immutable functions. Planning it, which fills in defaults, may run some of them.
pub fn is_immutable(description: &Description) -> bool {
    let tree = analyse(description, &description.condition());
    // SAFETY: the tree is an analysed expression, with no subquery where [`uses`] has taken it.
    unsafe { !pg_sys::contain_mutable_functions(pg_sys::expression_planner(tree.cast()).cast()) }
}

/// What the filter uses, if it reads nothing but the row's own columns.
pub fn uses(description: &Description) -> Option<Uses> {
    unsafe extern "C-unwind" fn note(function: Oid, found: *mut c_void) -> bool {
        // SAFETY: the context is the vector below.
        unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
        false
    }
    let tree = analyse(description, &description.condition());
    let (mut uses, mut pending) = (Uses::default(), vec![tree]);
    // SAFETY: each node is of an analysed expression and is read as what its tag says. No subquery is walked.
    unsafe {
        while let Some(node) = pending.pop() {
            match (*node).type_ {
                NodeTag::T_SubLink => return None,
                NodeTag::T_Var if (*node.cast::<pg_sys::Var>()).varattno <= 0 => return None,
                NodeTag::T_Var | NodeTag::T_Const => uses.types.push(pg_sys::exprType(node)),
                _ => drop(pg_sys::check_functions_in_node(node, Some(note), (&raw mut uses.functions).cast())),
            }
            pending.extend(children(node));
        }
    }
    Some(uses)
}

/// # Safety
/// The list must be valid or null, and outlive the result.
pub unsafe fn cells<'a>(list: *mut List) -> &'a [ListCell] {
    // SAFETY: by the caller's promise.
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize)) }
}

/// The expressions directly under one, with lists opened.
///
/// # Safety
/// The node must be of an analysed expression, and no subquery.
pub unsafe fn children(node: *mut Node) -> Vec<*mut Node> {
    unsafe extern "C-unwind" fn note(child: *mut Node, found: *mut c_void) -> bool {
        // SAFETY: the context is the vector below, and a list in an expression holds expressions.
        unsafe {
            let found = &mut *found.cast::<Vec<*mut Node>>();
            match child.as_ref().map(|child| child.type_) {
                Some(NodeTag::T_List) => found.extend(cells(child.cast()).iter().map(|cell| cell.ptr_value.cast())),
                _ => found.push(child),
            }
        }
        false
    }
    let mut found: Vec<*mut Node> = Vec::new();
    // SAFETY: by the caller's promise; `note` neither recurses nor fails.
    unsafe { pg_sys::expression_tree_walker(node, Some(note), (&raw mut found).cast()) };
    found.retain(|child| !child.is_null());
    found
}

/// The types of a call's arguments, without their domains.
///
/// # Safety
/// As [`children`].
pub unsafe fn argument_types(call: *mut Node) -> Vec<Oid> {
    // SAFETY: by the caller's promise.
    unsafe { children(call).into_iter().map(|argument| pg_sys::getBaseType(pg_sys::exprType(argument))).collect() }
}

/// Whether a call has an argument with a collation, or a `jsonb`, whose strings sort by the database's.
///
/// # Safety
/// As [`children`].
pub unsafe fn sorts_text(call: *mut Node) -> bool {
    // SAFETY: by the caller's promise.
    unsafe {
        let has_text = |of| pg_sys::type_is_collatable(of) || [pg_sys::JSONBOID, pg_sys::JSONBARRAYOID].contains(&of);
        argument_types(call).into_iter().any(has_text)
    }
}
