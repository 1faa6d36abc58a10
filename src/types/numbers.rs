//! Datums of the numeric types, as coordinates.

use pgrx::pg_sys::{self, Datum};
pub use recon_sql::types::numbers::{Coordinates, NO_FRACTION, Number};

/// # Safety
/// The value must be of that type.
#[inline]
pub unsafe fn push(coordinates: &mut Coordinates, number: Number, value: Option<Datum>) {
    let Some(value) = value else { return coordinates.push_null() };
    let word = value.value();
    coordinates.numbers.push(match number {
        Number::Float4 => f32::from_bits(word as u32).into(),
        Number::Float8 => f64::from_bits(word as u64),
        Number::Int2 => (word as i16).into(),
        Number::Int4 => (word as i32).into(),
        Number::Int8 if (word as i64).unsigned_abs() <= 1 << 53 => word as i64 as f64,
        Number::Int8 => return coordinates.push_digits(itoa::Buffer::new().format(word as i64)),
        Number::Numeric => {
            // SAFETY: by the caller's promise; numeric_out needs no function information.
            let text: Option<&std::ffi::CStr> =
                unsafe { pgrx::direct_function_call(pg_sys::numeric_out, &[Some(value)]) };
            return coordinates.push_digits(text.and_then(|text| text.to_str().ok()).unwrap_or_default());
        }
    });
}
