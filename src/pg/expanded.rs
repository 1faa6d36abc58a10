//! An aggregate's state that is a Rust value while rows are added, and has a type of variable length to all else.
//!
//! Citus runs an aggregate on its workers only if the state is not `internal`. This one is an expanded datum, which
//! PostgreSQL flattens when anything but its own step reads it.

use std::any::Any;
use std::cell::{RefCell, RefMut};
use std::ffi::c_void;

use pgrx::pg_sys::{self, Datum, ExpandedObjectHeader, ExpandedObjectMethods, MemoryContext};

use super::error::entry;
use super::scope::{Scratch, entrust, in_context};

pub trait Flatten: Any {
    /// The contents of the ordinary datum that it stands for.
    fn flatten(&mut self) -> Vec<u8>;
}

#[repr(C)]
pub struct Expanded {
    header: ExpandedObjectHeader,
    value: RefCell<Box<dyn Flatten>>,
    /// Kept from the question for its size until it is written.
    flat: RefCell<Vec<u8>>,
}

static METHODS: ExpandedObjectMethods =
    ExpandedObjectMethods { get_flat_size: Some(flat_size), flatten_into: Some(flatten_into) };

impl Expanded {
    /// `make` runs in the memory that the value will have.
    ///
    /// # Safety
    /// `parent` must outlive the result.
    pub(super) unsafe fn new<'c, T: Flatten>(parent: MemoryContext, make: impl FnOnce() -> T) -> &'c Expanded {
        let context = in_context(parent, Scratch::new).into_context();
        let value = RefCell::new(Box::new(in_context(context, make)) as Box<dyn Flatten>);
        let expanded = entrust(context, Expanded { header: Default::default(), value, flat: RefCell::default() });
        // SAFETY: the object lives as long as its context, and begins with the header.
        unsafe {
            pg_sys::EOH_init_header(expanded.cast(), &METHODS, context);
            &*expanded
        }
    }

    /// `None` unless the datum is one of these, and may be changed.
    ///
    /// # Safety
    /// The datum must be of variable length, and outlive the result.
    pub(super) unsafe fn at<'c>(datum: Datum) -> Option<&'c Expanded> {
        // SAFETY: by the caller's promise there is a header, and the tag of an external value follows it.
        unsafe {
            let pointer = datum.cast_mut_ptr::<pg_sys::varlena>();
            let is_writable = pgrx::varatt_is_1b_e(pointer)
                && u32::from(pgrx::vartag_1b_e(pointer)) == pg_sys::vartag_external::VARTAG_EXPANDED_RW;
            let header = is_writable.then(|| pg_sys::DatumGetEOHP(datum))?;
            std::ptr::eq((*header).eoh_methods, &METHODS).then(|| &*header.cast())
        }
    }

    pub fn borrow_mut<T: Flatten>(&self) -> Option<RefMut<'_, T>> {
        RefMut::filter_map(self.value.borrow_mut(), |value| (&mut **value as &mut dyn Any).downcast_mut()).ok()
    }

    pub fn datum(&self) -> Datum {
        self.header.eoh_rw_ptr.as_ptr().into()
    }
}

unsafe extern "C-unwind" fn flat_size(header: *mut ExpandedObjectHeader) -> usize {
    // SAFETY: only an `Expanded` has these methods.
    let Expanded { value, flat, .. } = unsafe { &*header.cast() };
    entry(|| {
        flat.replace(value.borrow_mut().flatten());
        pg_sys::VARHDRSZ + flat.borrow().len()
    })
}

unsafe extern "C-unwind" fn flatten_into(header: *mut ExpandedObjectHeader, result: *mut c_void, size: usize) {
    // SAFETY: only an `Expanded` has these methods, and `result` has room for `size` bytes.
    entry(|| unsafe {
        let flat = (*header.cast::<Expanded>()).flat.borrow();
        assert_eq!(size, pg_sys::VARHDRSZ + flat.len(), "an expanded datum is asked for its size first");
        pgrx::set_varsize_4b(result.cast(), size as i32);
        result.cast::<u8>().add(pg_sys::VARHDRSZ).copy_from_nonoverlapping(flat.as_ptr(), flat.len());
    });
}
