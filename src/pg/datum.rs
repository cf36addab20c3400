//! Reading and making varlenas and arrays. What is made here lives in the current memory context.

use std::ptr::null_mut;
use std::slice;

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;

/// The contents of a varlena that is neither compressed nor out of line.
///
/// # Safety
/// `datum` is a varlena that lasts for `'a`.
#[inline]
pub unsafe fn plain<'a>(datum: Datum) -> Option<&'a [u8]> {
    let header = datum.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: the header says how many bytes follow it.
    unsafe {
        if varlena::varatt_is_1b_e(header) || varlena::varatt_is_4b_c(header) {
            return None;
        }
        Some(varlena::varlena_to_byte_slice(header))
    }
}

/// The contents of any varlena.
///
/// # Safety
/// `datum` is a varlena; it and the current memory context last for `'a`.
#[inline]
pub unsafe fn bytes<'a>(datum: Datum) -> &'a [u8] {
    // SAFETY: by the caller's promise; detoasting gives a plain varlena.
    unsafe {
        plain(datum).unwrap_or_else(|| {
            varlena::varlena_to_byte_slice(pg_sys::pg_detoast_datum(datum.cast_mut_ptr()))
        })
    }
}

/// A varlena with these contents.
pub fn varlena(contents: &[u8]) -> Datum {
    let len = i32::try_from(contents.len()).unwrap_or(i32::MAX - 4);
    // SAFETY: at most `contents` is read; a length that is too great raises an error first.
    unsafe { pg_sys::cstring_to_text_with_len(contents.as_ptr().cast(), len) }.into()
}

/// A copy of `items` that the server can keep.
pub fn palloc_copy<T>(items: impl ExactSizeIterator<Item = T>) -> *mut T {
    let len = items.len();
    // SAFETY: the allocation has room for `len` items, at the greatest alignment.
    unsafe {
        let copy = pg_sys::palloc(len * size_of::<T>()).cast::<T>();
        items.take(len).enumerate().for_each(|(index, item)| copy.add(index).write(item));
        copy
    }
}

/// A one-dimensional `text[]` of what [`varlena`] made.
pub fn text_array(elements: impl Iterator<Item = Option<Datum>>) -> Datum {
    array(elements, pg_sys::TEXTOID, -1)
}

pub fn int_array(elements: impl Iterator<Item = Option<i32>>) -> Datum {
    array(elements.map(|element| element.map(Datum::from)), pg_sys::INT4OID, 4)
}

fn array(elements: impl Iterator<Item = Option<Datum>>, kind: Oid, width: i32) -> Datum {
    let (mut values, mut nulls): (Vec<Datum>, Vec<bool>) =
        elements.map(|element| (element.unwrap_or(Datum::null()), element.is_none())).unzip();
    let (mut len, mut first) = (values.len() as i32, 1);
    // SAFETY: both vectors have `len` elements, of the type described.
    unsafe {
        pg_sys::construct_md_array(
            values.as_mut_ptr(),
            nulls.as_mut_ptr(),
            1,
            &mut len,
            &mut first,
            kind,
            width,
            width > 0,
            b'i' as _,
        )
    }
    .into()
}

/// The elements of an array of `text`, or of a type stored like it, in all its dimensions.
///
/// # Safety
/// `datum` is such an array; it and the current memory context last for `'a`.
pub unsafe fn text_elements<'a>(datum: Datum) -> Vec<Option<&'a [u8]>> {
    let (mut values, mut nulls, mut len) = (null_mut(), null_mut(), 0);
    // SAFETY: the server fills in two arrays of `len` elements, which point into the array.
    unsafe {
        let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        pg_sys::deconstruct_array(
            array,
            (*array).elemtype,
            -1,
            false,
            b'i' as _,
            &mut values,
            &mut nulls,
            &mut len,
        );
        let (values, nulls) = (
            slice::from_raw_parts(values, len as usize),
            slice::from_raw_parts(nulls, len as usize),
        );
        values.iter().zip(nulls).map(|(&value, &null)| (!null).then(|| bytes(value))).collect()
    }
}
