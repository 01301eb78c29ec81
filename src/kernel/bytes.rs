//! Sums over two vectors of bytes, which are exact for up to 2^16 coordinates.

/// A load from the middle of this gives a mask that keeps only the last bytes of a register.
const LAST: [[u8; 64]; 2] = [[0; 64], [255; 64]];

kernel! {
    pub fn squared_byte_sum(a: &[u8], b: &[u8]) -> u32 {
        let (len, b) = (a.len(), &b[..a.len()]);
        let Some(last) = len.checked_sub(S::BYTES) else {
            return a.iter().zip(b).map(|(x, y)| u32::from(x.abs_diff(*y)).pow(2)).sum();
        };
        let mut sums = S::zeroed();
        for (a, b) in a.chunks_exact(S::BYTES).zip(b.chunks_exact(S::BYTES)) {
            sums = sums.add_squared_gaps(S::load(a), S::load(b));
        }
        // The last load ends at the last byte, and the bytes that were already counted are masked out.
        let fresh = S::load(&LAST.as_flattened()[64 - S::BYTES + len % S::BYTES..]);
        sums.add_squared_gaps(S::load(&a[last..]).and(fresh), S::load(&b[last..]).and(fresh)).total()
    }
}

kernel! {
    pub fn absolute_byte_sum(a: &[u8], b: &[u8]) -> u32 {
        a.iter().zip(b).map(|(&x, &y)| (i32::from(x) - i32::from(y)).unsigned_abs()).sum()
    }
}

kernel! {
    /// The dot product of signed bytes and 16-bit numbers, a multiple of 32 of each.
    pub fn wide_dot(bytes: &[u8], words: &[i16]) -> i32 {
        let mut sums = S::zeroed();
        let words = bytemuck::cast_slice::<i16, u8>(words).chunks_exact(S::BYTES);
        for (bytes, words) in bytes.chunks_exact(S::BYTES / 2).zip(words) {
            sums = sums.wide_step(bytes, S::load(words));
        }
        sums.total() as i32
    }
}
