//! Backend state that is changed for a while and then put back. After an error the transaction's abort does that.

use std::ffi::c_void;

use pgrx::pg_sys::{self, MemoryContext};
use recon_sql::connection::CATALOG_PATH;

use super::datum::{allocate, c_string, from_c_string};

/// Runs `work` with `context` as the current memory context.
#[inline]
pub fn in_context<T>(context: MemoryContext, work: impl FnOnce() -> T) -> T {
    struct Restore(MemoryContext);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the context was current before, so it outlives this scope.
            unsafe { pg_sys::CurrentMemoryContext = self.0 };
        }
    }
    // SAFETY: a backend has one thread, and this is what MemoryContextSwitchTo does.
    let _restore = Restore(unsafe { (&raw mut pg_sys::CurrentMemoryContext).replace(context) });
    work()
}

/// Memory for the datums of one row. It goes with the call's own memory.
#[derive(Clone)]
pub struct Scratch(MemoryContext);

impl Scratch {
    pub fn new() -> Scratch {
        let (first, most) = (pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize, pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize);
        // SAFETY: the name is static, and the sizes are PostgreSQL's defaults.
        Scratch(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"robust_recon".as_ptr(),
                0,
                first,
                most,
            )
        })
    }

    pub(super) fn into_context(self) -> MemoryContext {
        self.0
    }

    /// Frees all that `work` allocates, so it must return no datum.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        let result = in_context(self.0, work);
        // SAFETY: the context is ours and is no longer current.
        unsafe { pg_sys::MemoryContextReset(self.0) };
        result
    }
}

/// Frees all that `work` allocates, and leaves nothing in the caller's memory however often it is called.
pub fn with_own_memory<T>(work: impl FnOnce() -> T) -> T {
    let Scratch(context) = Scratch::new();
    let result = in_context(context, work);
    // SAFETY: the context is ours and is no longer current. After an error it goes with its parent.
    unsafe { pg_sys::MemoryContextDelete(context) };
    result
}

/// Gives a value to a memory context, which drops it when it is reset or deleted.
pub fn entrust<T>(context: MemoryContext, value: T) -> *mut T {
    unsafe extern "C-unwind" fn release<T>(pointer: *mut c_void) {
        // SAFETY: the pointer is the box made below, and the callback runs once.
        drop(unsafe { Box::from_raw(pointer.cast::<T>()) });
    }
    let callback = in_context(context, || allocate(pg_sys::MemoryContextCallback::default()));
    let pointer = Box::into_raw(Box::new(value));
    // SAFETY: the callback lives in the context that it is registered with.
    unsafe {
        (*callback).func = Some(release::<T>);
        (*callback).arg = pointer.cast();
        pg_sys::MemoryContextRegisterResetCallback(context, callback);
    }
    pointer
}

pub fn setting(name: &str) -> String {
    // SAFETY: the result is a C string, copied at once.
    unsafe { from_c_string(pg_sys::GetConfigOption(c_string(name), false, false)) }
}

/// Runs `work` under other settings, as a function's SET clause does.
pub fn with_settings<T>(settings: &[(impl AsRef<str>, impl AsRef<str>)], work: impl FnOnce() -> T) -> T {
    // SAFETY: the level that is opened is closed below, or by the abort that follows an error.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in settings {
            let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
            let (name, value) = (c_string(name.as_ref()), c_string(value.as_ref()));
            pg_sys::set_config_option(name, value, context, source, pg_sys::GucAction::GUC_ACTION_SAVE, true, 0, false);
        }
        let result = work();
        pg_sys::AtEOXact_GUC(true, level);
        result
    }
}

/// Runs `work` where a caller's `search_path` cannot redirect any name.
pub fn with_catalog_path<T>(work: impl FnOnce() -> T) -> T {
    with_settings(&[("search_path", CATALOG_PATH)], work)
}

/// Makes every read in `work` see one snapshot, taken now. Under READ COMMITTED each would otherwise get its own.
pub fn with_snapshot<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the snapshot is popped below, or by the abort that follows an error.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
        pg_sys::UpdateActiveSnapshotCommandId();
        let result = work();
        pg_sys::PopActiveSnapshot();
        result
    }
}

/// Whether [`with_snapshot`] takes a new snapshot each time, and not the transaction's.
pub fn can_renew_snapshot() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::XactIsoLevel < pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// Has the transactions that Citus begins on its workers during `work` keep their snapshots. Citus gives them this
/// backend's isolation level, and has no setting for it.
pub fn as_if_repeatable_read<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(i32);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: a backend has one thread.
            unsafe { pg_sys::XactIsoLevel = self.0 };
        }
    }
    // SAFETY: the transaction has had its first snapshot, so the level only has `work` reuse the last that was taken,
    // which is no older than the active one. It is put back on every way out.
    let _restore = unsafe {
        let level = pg_sys::XactIsoLevel;
        pg_sys::XactIsoLevel = level.max(pg_sys::XACT_REPEATABLE_READ as i32);
        Restore(level)
    };
    work()
}

pub fn is_serializable() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

/// Lets later snapshots see what the transaction has written so far.
pub fn next_command() {
    // SAFETY: a function runs within a transaction.
    unsafe { pg_sys::CommandCounterIncrement() };
}

/// Whether the transaction may not write, as on a standby.
pub fn is_read_only() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::XactReadOnly }
}

/// Runs `work` in a snapshot of this moment, whatever the isolation level.
pub fn with_latest_snapshot<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the snapshot is popped below, or by the abort that follows an error.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushCopiedSnapshot(pg_sys::GetLatestSnapshot());
        let result = work();
        pg_sys::PopActiveSnapshot();
        result
    }
}

/// Has the queries of `work` see each row as it is committed when they meet it, which unlike a snapshot takes no
/// predicate locks. A row that is updated meanwhile may be seen twice, or not at all.
pub fn without_snapshot<T>(work: impl FnOnce() -> T) -> T {
    // These plans need a snapshot.
    let plan =
        [("max_parallel_workers_per_gather", "0"), ("enable_bitmapscan", "off"), ("enable_indexonlyscan", "off")];
    // SAFETY: the copy is ours to change, and its `xmin` still holds vacuum back. It is popped below, or by the abort.
    unsafe {
        pg_sys::PushCopiedSnapshot(pg_sys::GetActiveSnapshot());
        (*pg_sys::GetActiveSnapshot()).snapshot_type = pg_sys::SnapshotType::SNAPSHOT_SELF;
        let result = with_settings(&plan, work);
        pg_sys::PopActiveSnapshot();
        result
    }
}

/// Whether it is sure that no transaction has ended since the active snapshot was taken. One that ends either raises
/// `xmax` or leaves the list of those that are running below it. A standby's list also changes for other reasons.
pub fn is_snapshot_latest() -> bool {
    // SAFETY: a function runs with an active snapshot, and both are only read, at once.
    let [then, now] = unsafe { [*pg_sys::GetActiveSnapshot(), *pg_sys::GetLatestSnapshot()] };
    !then.takenDuringRecovery && (then.xmax, then.xcnt) == (now.xmax, now.xcnt)
}

/// Whether this server would take a value for a setting.
pub fn is_valid_setting(name: &str, value: &str) -> bool {
    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    let (action, quietly) = (pg_sys::GucAction::GUC_ACTION_SET, pg_sys::DEBUG5 as i32);
    // SAFETY: C strings in. It only checks the value, and at this level returns 0 in place of an error.
    unsafe {
        pg_sys::set_config_option(c_string(name), c_string(value), context, source, action, false, quietly, false) != 0
    }
}

/// Runs `work` as another role, as a SECURITY DEFINER function does. Nothing in it can change the role, or leave a
/// temporary table or a deferred trigger behind.
pub fn as_role<T>(role: pg_sys::Oid, work: impl FnOnce() -> T) -> T {
    restricted(role, 0, work)
}

/// The same, for a table's owner, who then sees all of its rows even under FORCE ROW LEVEL SECURITY.
pub fn as_owner<T>(owner: pg_sys::Oid, work: impl FnOnce() -> T) -> T {
    restricted(owner, pg_sys::SECURITY_NOFORCE_RLS, work)
}

/// Any setting that the role's functions change is put back too.
fn restricted<T>(role: pg_sys::Oid, more_flags: u32, work: impl FnOnce() -> T) -> T {
    let (mut user, mut flags) = (pg_sys::Oid::INVALID, 0);
    // SAFETY: the user is put back below, or by the abort that follows an error.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut user, &mut flags);
        let restrictions = pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION | more_flags;
        pg_sys::SetUserIdAndSecContext(role, flags | restrictions as i32);
        let level = pg_sys::NewGUCNestLevel();
        let result = with_catalog_path(work);
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(user, flags);
        result
    }
}
