//! The connection options behind a foreign server's name.

use std::ffi::CStr;

use pgrx::pg_sys;

use super::libpq::Conninfo;
use crate::pg::datum::{c_string, from_c_string};

pub struct ForeignServer {
    /// They hold the mapping's password, which the role may have no right to see.
    pub options: Conninfo,
    /// Whether dblink logs in with the session's own SCRAM keys, which it does only when given the name.
    pub passes_scram_through: bool,
}

impl ForeignServer {
    /// Adds to `options` what dblink takes from the server and from the current role's mapping, which must exist.
    pub fn read(name: &str, mut options: Conninfo) -> ForeignServer {
        let mut passes_scram_through = false;
        // SAFETY: both lookups return or raise an error, and their options are lists of definitions with values.
        unsafe {
            let server = &*pg_sys::GetForeignServerByName(c_string(name), false);
            let mapping = &*pg_sys::GetUserMapping(pg_sys::GetUserId(), server.serverid);
            for (list, is_mapping) in [(server.options, false), (mapping.options, true)] {
                for index in 0..list.as_ref().map_or(0, |list| list.length as usize) {
                    let definition = (*(*list).elements.add(index)).ptr_value.cast::<pg_sys::DefElem>();
                    let name = from_c_string((*definition).defname);
                    if name == "use_scram_passthrough" {
                        passes_scram_through = pg_sys::defGetBoolean(definition);
                    } else if belongs_to_mapping(&options, &name) == Some(is_mapping) {
                        options.set(&name, CStr::from_ptr(pg_sys::defGetString(definition)).to_bytes());
                    }
                }
            }
        }
        ForeignServer { options, passes_scram_through }
    }
}

/// dblink takes credentials only from a mapping, and the rest only from a server. `None` if it takes it from neither.
fn belongs_to_mapping(options: &Conninfo, name: &str) -> Option<bool> {
    let setting = options.0.iter().find(|setting| setting.name == name)?;
    let is_refused = setting.is_debug || name == "client_encoding" || name.starts_with("oauth_");
    (!is_refused).then_some(setting.is_secret || name == "user")
}
