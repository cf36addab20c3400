//! Values that may be compressed or out of line, decompressed no further than a search needs.

use pgrx::pg_sys::{self, Datum};
use pgrx::varlena;

use crate::interrupt;
use crate::matcher::pglz::{Decompressor, SLACK};
use crate::matcher::{Matcher, Verdict};
use crate::pg::datum;

/// Bytes of the first prefix that is searched. Each later one is `GROWTH` times as long, so a
/// value that does not match is read little more than once.
const FIRST_PREFIX: usize = 1024;
const GROWTH: usize = 4;

/// Bytes that are decompressed between two checks for a cancelled query.
const CHECK_EVERY: usize = 1 << 22;

/// Bytes of a value that we decompress ourselves. Our buffer must stay under `palloc`'s limit.
const MAX_PGLZ: usize = 1 << 29;

/// A `text` value. What is fetched or decompressed of it is kept for the next look.
pub struct Value(Datum);

impl Value {
    /// # Safety
    /// `datum` is `text`; it and the current memory context outlast the result.
    pub unsafe fn new(datum: Datum) -> Self {
        Self(datum)
    }

    pub fn datum(&self) -> Datum {
        self.0
    }

    #[inline]
    pub fn search(&mut self, matcher: &mut Matcher) -> Verdict {
        // SAFETY: by `new`.
        match unsafe { datum::plain(self.0) } {
            Some(text) => matcher.matches(text),
            None => self
                .unpack(|prefix| matcher.matches_prefix(prefix))
                .unwrap_or_else(|text| matcher.matches(text)),
        }
    }

    /// The whole value.
    pub fn text(&mut self) -> &[u8] {
        self.unpack(|_| Verdict::Unknown).expect_err("no prefix gave a verdict")
    }

    /// Shows ever longer prefixes to `search` until it has a verdict. Failing that, gives the
    /// whole value.
    fn unpack(&mut self, mut search: impl FnMut(&[u8]) -> Verdict) -> Result<Verdict, &[u8]> {
        // SAFETY: by `new`. A compressed varlena has a header of two words, the second with the
        // original size and the method. Our buffer is zeroed and has room for a header.
        unsafe {
            let mut stored = self.0.cast_mut_ptr::<pg_sys::varlena>();
            if varlena::varatt_is_1b_e(stored) {
                stored = pg_sys::detoast_external_attr(stored);
                self.0 = stored.into();
            }
            if let Some(text) = datum::plain(self.0) {
                return Err(text);
            }
            let header = stored.cast::<u32>().add(1).read_unaligned();
            let (size, is_pglz) = ((header & 0x3FFF_FFFF) as usize, header >> 30 == 0);
            let prefixes = std::iter::successors(Some(FIRST_PREFIX), |len| Some(len * GROWTH));

            if is_pglz && size <= MAX_PGLZ {
                let input = std::slice::from_raw_parts(
                    stored.cast::<u8>().add(8),
                    varlena::varsize_4b(stored) - 8,
                );
                let buffer = pg_sys::palloc0(4 + size + SLACK).cast::<u8>();
                let mut pglz = Decompressor::new(
                    input,
                    std::slice::from_raw_parts_mut(buffer.add(4), size + SLACK),
                );
                for len in prefixes.take_while(|len| 2 * len <= size) {
                    match decompress(&mut pglz, len).map_or(Verdict::Unknown, &mut search) {
                        Verdict::Unknown => {}
                        verdict => return Ok(verdict),
                    }
                }
                if decompress(&mut pglz, size).is_some() {
                    varlena::set_varsize_4b(buffer.cast(), size as i32 + 4);
                    self.0 = buffer.into();
                }
            } else {
                // The server's decompressors start over each time, so fewer prefixes pay.
                for len in prefixes.take_while(|len| 8 * len <= size) {
                    match search(datum::bytes(
                        pg_sys::detoast_attr_slice(stored, 0, len as i32).into(),
                    )) {
                        Verdict::Unknown => {}
                        verdict => return Ok(verdict),
                    }
                }
            }
            // This does the rest, and raises the stock error for corrupt data.
            self.0 = pg_sys::pg_detoast_datum_packed(self.0.cast_mut_ptr()).into();
            Err(datum::bytes(self.0))
        }
    }
}

fn decompress<'a>(pglz: &'a mut Decompressor, len: usize) -> Option<&'a [u8]> {
    for pause in (CHECK_EVERY..len).step_by(CHECK_EVERY) {
        pglz.advance_to(pause)?;
        interrupt::check();
    }
    pglz.advance_to(len)
}
