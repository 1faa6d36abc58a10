//! Lets the host cancel long loops.

use std::sync::OnceLock;

static HOOK: OnceLock<fn()> = OnceLock::new();

/// Installs the function that long loops call. It cancels by unwinding.
pub fn install(hook: fn()) {
    HOOK.get_or_init(|| hook);
}

#[inline]
pub fn check() {
    if let Some(hook) = HOOK.get() {
        hook();
    }
}
