//! Small sets as the bits of a number.

/// The places of the bits that are set, from the lowest up.
#[inline]
pub fn members(mut set: u128) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let least = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(least)
    })
}

/// The set of the places at which `has` is true. There are at most 128.
#[inline]
pub fn set_of(has: impl DoubleEndedIterator<Item = bool>) -> u128 {
    has.rfold(0, |set, has| set << 1 | u128::from(has))
}
