//! Gives a filter the caller's clock and session, so that it passes the same rows on the peer.
//!
//! The peer's transaction begins later, as another role, and with none of the caller's own settings. A row between two
//! values of `now()` would pass on one side only, and be deleted or doubled. So such a call is sent as its value, and
//! the rest of the text as it was written.

use std::ffi::{CStr, c_void};
use std::ops::Range;

use pgrx::pg_sys::{self, Node, NodeTag, SQLValueFunctionOp};
use recon_sql::table::meaning::{FUNCTIONS, constant};

use crate::pg::backend::Spi;
use crate::pg::datum::{c_string, from_c_string, to_string};
use crate::pg::error::OrRaise;
use crate::table::tree::cells;

const HEAD: &str = "SELECT WHERE ";

/// The filter must be one predicate.
pub fn settled(filter: &str) -> String {
    let (text, calls) = calls(filter);
    let (mut settled, mut done) = (String::new(), HEAD.len());
    for (call, _) in calls {
        settled += &(to_string(&text[done..call.start])
            + &constant(&Spi::default(), &to_string(&text[call.clone()])).or_raise());
        done = call.end;
    }
    settled + &to_string(&text[done..])
}

/// Whether a predicate calls `now()` or its like.
pub fn reads_clock(filter: &str) -> bool {
    calls(filter).1.iter().any(|&(_, is_clock)| is_clock)
}

/// A query of the filter in this database's encoding, and the calls in it, in order.
fn calls(filter: &str) -> (Vec<u8>, Vec<(Range<usize>, bool)>) {
    let sql = c_string(&format!("{HEAD}{filter}"));
    // SAFETY: the text is a C string, and one statement, or the parser raises an error.
    let (text, mut pending) = unsafe {
        let statement = cells(pg_sys::raw_parser(sql, pg_sys::RawParseMode::RAW_PARSE_DEFAULT))[0].ptr_value;
        (CStr::from_ptr(sql).to_bytes(), vec![(*statement.cast::<pg_sys::RawStmt>()).stmt])
    };
    let mut calls = Vec::new();
    while let Some(node) = pending.pop() {
        // SAFETY: the node is of the tree that was parsed from this text.
        match unsafe { span(node, text) } {
            Some(span) => calls.push(span),
            // SAFETY: as above.
            None => pending.extend(unsafe { children(node) }),
        }
    }
    calls.sort_by_key(|(call, _)| call.start);
    calls.dedup();
    (text.to_vec(), calls)
}

/// Where a node stands in the text, if it reads the clock, the role or a setting, and whether it is the clock.
///
/// # Safety
/// The node must be of the raw tree of this text.
unsafe fn span(node: *mut Node, text: &[u8]) -> Option<(Range<usize>, bool)> {
    // SAFETY: each node is read as what its tag says, and the parts of a name are strings.
    let (start, has_arguments, is_clock) = unsafe {
        match (*node).type_ {
            NodeTag::T_SQLValueFunction => {
                let call = &*node.cast::<pg_sys::SQLValueFunction>();
                // These two say where the filter runs.
                let places = [SQLValueFunctionOp::SVFOP_CURRENT_CATALOG, SQLValueFunctionOp::SVFOP_CURRENT_SCHEMA];
                (!places.contains(&call.op)).then_some((
                    call.location,
                    call.typmod >= 0,
                    call.op < SQLValueFunctionOp::SVFOP_CURRENT_ROLE,
                ))?
            }
            NodeTag::T_FuncCall => {
                let call = &*node.cast::<pg_sys::FuncCall>();
                let part = |cell: &pg_sys::ListCell| from_c_string((*cell.ptr_value.cast::<pg_sys::String>()).sval);
                let name = cells(call.funcname).iter().map(part).collect::<Vec<_>>().join(".");
                let is_listed = FUNCTIONS.contains(&name.strip_prefix("pg_catalog.").unwrap_or(&name));
                let is_fixed = cells(call.args).iter().all(|cell| is_constant(cell.ptr_value.cast()));
                (is_listed && is_fixed).then_some((call.location, true, call.args.is_null()))?
            }
            _ => return None,
        }
    };
    // A tree says only where a node begins.
    let start = usize::try_from(start).ok()?;
    let (rest, mut depth) = (&text[start..], 0);
    let closes = |&byte: &u8| {
        depth += i32::from(byte == b'(') - i32::from(byte == b')');
        byte == b')' && depth == 0
    };
    let length = match has_arguments {
        true => rest.iter().position(closes)? + 1,
        false => rest.iter().take_while(|&&byte| byte.is_ascii_alphabetic() || byte == b'_').count(),
    };
    Some((start..start + length, is_clock))
}

/// # Safety
/// The node must be of a raw tree.
unsafe fn is_constant(mut node: *mut Node) -> bool {
    // SAFETY: each node is read as what its tag says.
    unsafe {
        while (*node).type_ == NodeTag::T_TypeCast {
            node = (*node.cast::<pg_sys::TypeCast>()).arg;
        }
        (*node).type_ == NodeTag::T_A_Const
    }
}

/// # Safety
/// The node must be of the raw tree of a query.
unsafe fn children(node: *mut Node) -> Vec<*mut Node> {
    unsafe extern "C-unwind" fn note(child: *mut Node, found: *mut c_void) -> bool {
        // SAFETY: the context is the vector below.
        unsafe { (*found.cast::<Vec<*mut Node>>()).push(child) };
        false
    }
    let mut found: Vec<*mut Node> = Vec::new();
    // SAFETY: by the caller's promise; `note` neither recurses nor fails.
    unsafe { pg_sys::raw_expression_tree_walker(node, Some(note), (&raw mut found).cast()) };
    found.retain(|child| !child.is_null());
    found
}
