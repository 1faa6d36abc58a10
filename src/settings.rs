//! The settings that users can change.

use std::time::Duration;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum, pg_sys};

static MAX_MEMORY_KB: GucSetting<i32> = GucSetting::<i32>::new(1 << 20);
static PEER_TIMEOUT_MS: GucSetting<i32> = GucSetting::<i32>::new(60_000);
static PROTOCOL: GucSetting<Protocol> = GucSetting::<Protocol>::new(Protocol::Auto);
static USE_TRACKING: GucSetting<bool> = GucSetting::<bool>::new(true);

#[derive(Clone, Copy, PartialEq, PostgresGucEnum)]
pub enum Protocol {
    #[name = c"auto"]
    Auto,
    #[name = c"native"]
    Native,
    #[name = c"stock"]
    Stock,
}

pub fn define() {
    GucRegistry::define_enum_guc(
        c"recon.protocol",
        c"How a live run speaks to its peer.",
        c"native needs the extension there, stock needs nothing, and auto takes native where the peer has this version.",
        &PROTOCOL,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"recon.max_memory",
        c"Memory that a live run may use on each side.",
        c"A table that needs more is compared in slices, with the same answer.",
        &MAX_MEMORY_KB,
        1 << 10,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_KB,
    );
    GucRegistry::define_int_guc(
        c"recon.peer_timeout",
        c"Time to wait for a silent peer.",
        c"Time for the peer's scan is added to it. 0 waits for ever.",
        &PEER_TIMEOUT_MS,
        0,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_MS,
    );
    GucRegistry::define_bool_guc(
        c"recon.use_tracking",
        c"Whether a live run uses the checksums that tracked tables keep.",
        c"With off, both sides scan, under a seed of the run's own.",
        &USE_TRACKING,
        GucContext::Userset,
        GucFlags::default(),
    );
    // SAFETY: the prefix is a static C string.
    unsafe { pg_sys::MarkGUCPrefixReserved(c"recon".as_ptr()) };
}

pub fn max_memory() -> usize {
    MAX_MEMORY_KB.get() as usize * 1024
}

pub fn protocol() -> Protocol {
    PROTOCOL.get()
}

pub fn use_tracking() -> bool {
    USE_TRACKING.get()
}

pub fn peer_timeout() -> Option<Duration> {
    Some(Duration::from_millis(PEER_TIMEOUT_MS.get() as u64)).filter(|timeout| !timeout.is_zero())
}
