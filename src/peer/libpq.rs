//! Connection options, as read by the libpq that dblink is linked with. The extension itself is linked with none.

use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;

use pgrx::pg_sys;

use super::connect::Variable;
use crate::pg::datum::{c_string, terminated};

/// libpq's `PQconninfoOption`.
#[repr(C)]
struct RawOption {
    keyword: *const c_char,
    variable: *const c_char,
    compiled: *const c_char,
    value: *const c_char,
    label: *const c_char,
    display: *const c_char,
    width: c_int,
}

type Parse = unsafe extern "C" fn(*const c_char, *mut *mut c_char) -> *mut RawOption;
type Defaults = unsafe extern "C" fn() -> *mut RawOption;
type Free = unsafe extern "C" fn(*mut RawOption);

#[derive(Clone)]
pub struct Setting {
    pub name: String,
    /// Bytes, because a URI or a service file may hold any.
    pub value: Option<Vec<u8>>,
    pub is_secret: bool,
    /// Whether it is meant for debugging, which no foreign server may set.
    pub is_debug: bool,
}

/// Every option that libpq knows.
#[derive(Clone)]
pub struct Conninfo(pub Vec<Setting>);

impl Conninfo {
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.0.iter().find(|setting| setting.name == name)?.value.as_deref()
    }

    pub fn set(&mut self, name: &str, value: &[u8]) {
        if let Some(setting) = self.0.iter_mut().find(|setting| setting.name == name) {
            setting.value = Some(value.into());
        }
    }

    /// Those that have a value.
    pub fn given(&self) -> impl Iterator<Item = (&Setting, &[u8])> {
        self.0.iter().filter_map(|setting| Some((setting, setting.value.as_deref()?)))
    }

    pub fn connection_string(&self) -> Vec<u8> {
        let mut text = Vec::new();
        for (setting, value) in self.given() {
            text.extend(format!("{}='", setting.name).bytes());
            for &byte in value {
                text.extend(matches!(byte, b'\'' | b'\\').then_some(b'\\'));
                text.push(byte);
            }
            text.extend(b"' ");
        }
        text
    }
}

pub struct Libpq {
    parse: Parse,
    defaults: Defaults,
    free: Free,
}

impl Libpq {
    /// `library` is dblink's. A symbol is also sought in the libraries that it needs.
    pub fn of(library: &str) -> Libpq {
        // SAFETY: each function is there or an error is raised, and has the signature that libpq documents.
        unsafe {
            let find = |name: &CStr| {
                pg_sys::load_external_function(c_string(library), name.as_ptr(), true, std::ptr::null_mut())
            };
            Libpq {
                parse: std::mem::transmute::<*mut c_void, Parse>(find(c"PQconninfoParse")),
                defaults: std::mem::transmute::<*mut c_void, Defaults>(find(c"PQconndefaults")),
                free: std::mem::transmute::<*mut c_void, Free>(find(c"PQconninfoFree")),
            }
        }
    }

    /// What a connection string or a URI says. `None` if it is malformed.
    pub fn parse(&self, text: &str) -> Option<Conninfo> {
        // SAFETY: it takes a C string, and needs no place for its error.
        unsafe { self.take((self.parse)(c_string(text), std::ptr::null_mut())) }
    }

    /// The options with what they leave open taken from their service and the environment, as in connecting.
    pub fn complete(&self, options: &Conninfo) -> Conninfo {
        let _service = options.get("service").map(|name| Variable::set("PGSERVICE", Some(OsStr::from_bytes(name))));
        // `recon.peer_timeout` takes the place of this one.
        let _timeout = Variable::set("PGCONNECT_TIMEOUT", None);
        // SAFETY: it takes no arguments.
        let mut completed = unsafe { self.take((self.defaults)()) }.unwrap_or_else(|| options.clone());
        options.given().for_each(|(setting, value)| completed.set(&setting.name, value));
        completed
    }

    /// # Safety
    /// `first` must be null, or an array that libpq has just made.
    unsafe fn take(&self, first: *mut RawOption) -> Option<Conninfo> {
        if first.is_null() {
            return None;
        }
        // SAFETY: the array ends with a null keyword, and its texts are C strings or null. They are copied.
        unsafe {
            let bytes = |text: *const c_char| (!text.is_null()).then(|| CStr::from_ptr(text).to_bytes());
            let raw = (0..).map(|index| &*first.add(index)).map_while(|raw| Some((bytes(raw.keyword)?, raw)));
            let settings = raw.map(|(name, raw)| Setting {
                name: String::from_utf8_lossy(name).into(),
                value: bytes(raw.value).map(Vec::from),
                is_secret: bytes(raw.display) == Some(b"*"),
                is_debug: bytes(raw.display) == Some(b"D"),
            });
            let options = Conninfo(settings.collect());
            (self.free)(first);
            Some(options)
        }
    }
}

/// A value as text. Bytes that are no text in this database's encoding are escaped.
pub fn text_of(value: &[u8]) -> String {
    // SAFETY: the length is given, and it is told to raise no error.
    match unsafe { pg_sys::pg_verifymbstr(terminated(value), value.len() as c_int, true) } {
        true => crate::pg::datum::to_string(value),
        false => value.escape_ascii().to_string(),
    }
}
