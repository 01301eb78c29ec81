//! The inner loop of MinHash.

/// A bijection in which each input bit reaches every output bit (SplitMix64's finaliser).
#[inline(always)]
pub fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

kernel! {
    /// Lowers each of `minima` to the item's hash under the salt beside it, if that is smaller.
    ///
    /// Without the outer mix, items that agree in `digest[0]` would be ordered alike under most salts.
    pub fn lower_minima(digest: [u64; 2], salts: &[u64], minima: &mut [u64]) {
        for (minimum, salt) in minima.iter_mut().zip(salts) {
            *minimum = (*minimum).min(mix(mix(digest[0] ^ salt).wrapping_add(digest[1])));
        }
    }
}
