//! Fixed settings for text forms, so that a value reads the same on every server.
//!
//! A scan evaluates its filter under the caller's settings and prints values under these, row by row and in parallel
//! workers. So the settings' variables are swapped directly, which costs nanoseconds where `SET` costs microseconds.

use std::ffi::c_int;
use std::mem::swap;

use pgrx::pg_sys;

use crate::pg::scope::with_settings;

unsafe extern "C" {
    static mut bytea_output: c_int;
    static mut xmloption: c_int;
}

/// The values that are not in force at the moment.
struct Swapped {
    date: (c_int, c_int),
    interval_style: c_int,
    float_digits: c_int,
    bytea_output: c_int,
    xml_option: c_int,
    array_nulls: bool,
    zone: *mut pg_sys::pg_tz,
}

impl Swapped {
    #[allow(static_mut_refs)]
    fn exchange(&mut self) {
        // SAFETY: a backend has one thread, and each variable gets a value that its setting allows.
        unsafe {
            swap(&mut self.date.0, &mut pg_sys::DateStyle);
            swap(&mut self.date.1, &mut pg_sys::DateOrder);
            swap(&mut self.interval_style, &mut pg_sys::IntervalStyle);
            swap(&mut self.float_digits, &mut pg_sys::extra_float_digits);
            swap(&mut self.bytea_output, &mut bytea_output);
            swap(&mut self.xml_option, &mut xmloption);
            swap(&mut self.array_nulls, &mut pg_sys::Array_nulls);
            swap(&mut self.zone, &mut pg_sys::session_timezone);
        }
    }
}

impl Drop for Swapped {
    fn drop(&mut self) {
        self.exchange();
    }
}

/// Runs `work` with ISO dates in UTC, shortest exact floats, and hex bytes.
pub fn pinned<T>(work: impl FnOnce() -> T) -> T {
    thread_local! {
        // SAFETY: this zone needs no file, and loaded zones are never freed.
        static UTC: *mut pg_sys::pg_tz = unsafe { pg_sys::pg_tzset(c"GMT".as_ptr()) };
    }
    let (hex, content) = (1, 1);
    let mut swapped = Swapped {
        date: (pg_sys::USE_ISO_DATES as c_int, pg_sys::DATEORDER_YMD as c_int),
        interval_style: pg_sys::INTSTYLE_POSTGRES as c_int,
        float_digits: 1,
        bytea_output: hex,
        xml_option: content,
        array_nulls: true,
        zone: UTC.with(|zone| *zone),
    };
    swapped.exchange();
    work()
}

/// As [`pinned`], and with the settings behind `money` and the `reg*` types, which have to go through `SET`.
pub fn fully_pinned<T>(work: impl FnOnce() -> T) -> T {
    let settings = [("lc_monetary", "C"), ("search_path", "pg_catalog, pg_temp"), ("quote_all_identifiers", "off")];
    with_settings(&settings, || pinned(work))
}
