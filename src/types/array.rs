//! The elements of any array.

use pgrx::pg_sys::{self, Datum};

pub struct Elements {
    pub lengths: Vec<i32>,
    pub bounds: Vec<i32>,
    /// In the current memory context.
    pub values: Vec<Option<Datum>>,
}

impl Elements {
    /// # Safety
    /// `value` must be an array.
    pub unsafe fn of(value: Datum) -> Elements {
        let (mut datums, mut nulls, mut len) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        let (mut width, mut by_value, mut align) = (0, false, 0);
        // SAFETY: the array says what its elements are, and deconstruct_array returns `len` of each.
        unsafe {
            let array = pg_sys::pg_detoast_datum(value.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            let (element, sizes) =
                ((*array).elemtype, std::slice::from_raw_parts(array.add(1).cast::<i32>(), 2 * (*array).ndim as usize));
            let (lengths, bounds) = sizes.split_at(sizes.len() / 2);
            pg_sys::get_typlenbyvalalign(element, &mut width, &mut by_value, &mut align);
            pg_sys::deconstruct_array(array, element, width.into(), by_value, align, &mut datums, &mut nulls, &mut len);
            let values = (0..len as usize).map(|i| (!*nulls.add(i)).then(|| *datums.add(i))).collect();
            Elements { lengths: lengths.to_vec(), bounds: bounds.to_vec(), values }
        }
    }
}

/// The bytes of the elements of a list from index 1 without NULLs, which nearly every array is, and their number.
#[inline(always)]
pub fn plain_list(bytes: &[u8]) -> Option<(&[u8], usize)> {
    let (header, elements) = bytes.split_first_chunk::<20>()?;
    match std::array::from_fn(|i| u32::from_ne_bytes(header.as_chunks().0[i])) {
        [1, 0, _, len, 1] => Some((elements, len as usize)),
        _ => None,
    }
}
