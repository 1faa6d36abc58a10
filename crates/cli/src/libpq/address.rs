//! A connection as the user gave it: a URL, `key=value` pairs, or a database's name.

use std::path::Path;
use std::ptr::null_mut;

use pq_sys::*;
use recon_core::Result;
use recon_core::error::Cause;

use super::{c_string, text};

/// Where the packages of Linux distributions have their sockets. Our libpq is built as upstream's is, for `/tmp`.
const SOCKETS: &str = "/var/run/postgresql";

const SCHEMES: [&str; 2] = ["postgresql://", "postgres://"];

pub struct Address {
    given: String,
    options: Vec<Setting>,
    /// Whether the text or the environment says where the server is.
    has_host: bool,
}

struct Setting {
    name: String,
    value: String,
    is_secret: bool,
}

/// # Safety
/// The list must be NULL, or one that libpq made and that nothing else frees.
unsafe fn settings(list: *mut PQconninfoOption) -> Option<Vec<Setting>> {
    // SAFETY: such a list ends in an entry without a keyword, and its fields are NULL or C strings.
    (!list.is_null()).then(|| unsafe {
        let all = (0..).map(|index| &*list.add(index)).take_while(|option| !option.keyword.is_null());
        let set = all.filter(|option| !option.val.is_null()).map(|option| {
            let (name, value) = (text(option.keyword), text(option.val));
            Setting { is_secret: text(option.dispchar) == "*" || name.starts_with("scram_"), name, value }
        });
        let set = set.collect();
        PQconninfoFree(list);
        set
    })
}

/// Whether an argument is better not repeated in a message.
pub fn may_hold_password(argument: &str) -> bool {
    let has_pair = argument.contains('=') && argument.to_lowercase().contains("pass");
    argument.contains("://") || has_pair || is_bare_url(argument)
}

/// As in `user:password@host/database`, which libpq would take for the name of a database.
fn is_bare_url(argument: &str) -> bool {
    argument.split_once('@').is_some_and(|(user, _)| user.contains(':') && !user.contains(['"', '=']))
}

/// Has a server that never answers be an error, unless the user has chosen otherwise. No other thread may have begun.
pub fn set_default_timeout(seconds: u64) {
    if std::env::var_os("PGCONNECT_TIMEOUT").is_none() {
        // SAFETY: nothing else reads the environment, as this is the only thread.
        unsafe { std::env::set_var("PGCONNECT_TIMEOUT", seconds.min(i32::MAX as u64).to_string()) };
    }
}

impl Address {
    /// No error repeats any of the text, where a password may have strayed into another part.
    pub fn parse(side: &str, given: &str) -> Result<Address> {
        let invalid = |reason: &str| {
            Cause::Argument.error(
                format!("the {side} is no valid connection: {reason}"),
                "Give a URL such as postgresql://user@host/db, pairs such as 'host=db1 dbname=app', or 'service=name'. \
                 In a URL, percent-encode any @, / or % of a password. In pairs, put a value with spaces in single quotes.",
            )
        };
        let url = SCHEMES.iter().find_map(|scheme| given.strip_prefix(scheme));
        let after_user = url.and_then(|url| url.split_once(['@', '/'])).and_then(|(_, rest)| rest.split('?').next());
        if after_user.is_some_and(|rest| rest.contains('@')) {
            return Err(invalid("it has an @ after its user and password"));
        }
        if url.is_none() && (is_bare_url(given) || given.split('=').next().is_some_and(|first| first.contains("://"))) {
            return Err(invalid("a URL must begin with postgresql://"));
        }
        let options = if url.is_some() || given.contains('=') {
            let (given, mut complaint) = (c_string(given)?, null_mut());
            // SAFETY: the text is a C string. The list and the complaint are ours to free.
            let (options, complaint) = unsafe {
                let found = (settings(PQconninfoParse(given.as_ptr(), &mut complaint)), text(complaint));
                PQfreemem(complaint.cast());
                found
            };
            options.ok_or_else(|| invalid(without_quotations(&complaint).trim()))?
        } else {
            Vec::new()
        };
        // After `user=` with no value, the next pair is taken for one. A server's error would repeat it.
        let has_strayed = |setting: &&Setting| !setting.is_secret && setting.value.to_lowercase().contains("password=");
        if let Some(Setting { name, .. }) = options.iter().find(has_strayed) {
            return Err(invalid(&format!("its {name} has taken in what seems to be the password")));
        }
        // SAFETY: the list is ours to free.
        let defaults = unsafe { settings(PQconndefaults()) }.unwrap_or_default();
        let is_place = |setting: &Setting| ["host", "hostaddr", "service"].contains(&setting.name.as_str());
        let has_host = options.iter().chain(&defaults).any(is_place);
        Ok(Address { given: given.into(), options, has_host })
    }

    /// Of two values for one name, the later holds.
    pub(super) fn parameters<'a>(&'a self, password: Option<&'a str>) -> Vec<(&'a str, &'a str)> {
        let host = (!self.has_host && Path::new(SOCKETS).is_dir()).then_some(("host", SOCKETS));
        let own = [("fallback_application_name", "robust-recon"), ("dbname", &self.given), ("client_encoding", "UTF8")];
        host.into_iter().chain(own).chain(password.map(|password| ("password", password))).collect()
    }

    /// The same connection, less any password.
    pub fn shown(&self) -> String {
        if !self.options.iter().any(|setting| setting.is_secret) {
            return self.given.clone();
        }
        let pairs = self.options.iter().filter(|setting| !setting.is_secret).map(|Setting { name, value, .. }| {
            match value.is_empty() || value.contains(|c: char| c.is_whitespace() || "'\\".contains(c)) {
                true => format!("{name}='{}'", value.replace('\\', r"\\").replace('\'', r"\'")),
                false => format!("{name}={value}"),
            }
        });
        pairs.collect::<Vec<_>>().join(" ")
    }
}

/// libpq's words, up to where they begin to repeat the user's. Its own quotations are of one character.
fn without_quotations(complaint: &str) -> String {
    let mut pieces = complaint.split('"');
    let mut kept = pieces.next().unwrap_or_default().to_string();
    while let (Some(own @ ("=" | "]" | ":" | "/")), Some(after)) = (pieces.next(), pieces.next()) {
        kept += &format!("\"{own}\"{after}");
    }
    kept + if complaint.contains('"') { "(not shown)" } else { "" }
}
