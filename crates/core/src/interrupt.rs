//! Lets the host cancel long loops.

use std::sync::OnceLock;

static HOOK: OnceLock<fn()> = OnceLock::new();

/// Installs the function that long loops call. It cancels by unwinding.
pub fn install(hook: fn()) {
    HOOK.get_or_init(|| hook);
}

/// Lets the host cancel, which it may do by unwinding. Any loop whose length an input decides calls this.
#[inline]
pub fn check() {
    if let Some(hook) = HOOK.get() {
        hook();
    }
}

/// How many cheap steps may pass between two checks. So many take well under a millisecond.
pub(crate) const INTERVAL: usize = 1024;
