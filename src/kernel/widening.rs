//! Exact conversions of narrow numbers to float32.

kernel! {
    pub fn widen_signed_bytes(values: &[i8], out: &mut [f32]) {
        out.iter_mut().zip(values).for_each(|(wide, &x)| *wide = x.into());
    }
}

kernel! {
    /// A bfloat16 is the high half of a float32.
    pub fn widen_brain_floats(bits: &[u16], out: &mut [f32]) {
        out.iter_mut().zip(bits).for_each(|(wide, &x)| *wide = f32::from_bits(u32::from(x) << 16));
    }
}
