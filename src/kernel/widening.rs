//! Exact conversions of narrow numbers to float32.
//!
//! They have no branch and no subnormal float32, so loops of them vectorise at every level. F16C
//! behind a run-time check, as in the `half` crate, made a distance half as slow again.

const SIGN: u32 = 1 << 31;
/// The exponent biases of float32 and float16 differ by this, in place in a float32.
const REBIAS: u32 = 112 << 23;
/// A subnormal float16 is a multiple of the inverse of this.
const SUBNORMAL_STEPS: f32 = (1 << 24) as f32;

#[inline(always)]
pub fn from_half(bits: u16) -> f32 {
    let size = i32::from(bits & 0x7fff);
    let normal = ((size as u32) << 13) + if size >= 0x7c00 { 2 * REBIAS } else { REBIAS };
    let subnormal = (size as f32 * (1.0 / SUBNORMAL_STEPS)).to_bits();
    f32::from_bits(u32::from(bits) << 16 & SIGN | if size < 0x400 { subnormal } else { normal })
}

/// The bits of `x` if it is a finite float16, and else those of some other number.
#[inline(always)]
pub fn to_half(x: f32) -> u16 {
    let normal = x.abs().to_bits().wrapping_sub(REBIAS) >> 13;
    // Adding a half leaves the multiples of 2^-24 in the low bits.
    let subnormal = (x.abs() + 0.5).to_bits();
    let size = if x.abs() < 1024.0 / SUBNORMAL_STEPS { subnormal } else { normal };
    ((x.to_bits() & SIGN) >> 16 | size & 0x7fff) as u16
}

/// A bfloat16 is the high half of a float32.
#[inline(always)]
pub fn from_brain_float(bits: u16) -> f32 {
    f32::from_bits(u32::from(bits) << 16)
}

kernel! {
    pub fn widen_signed_bytes(values: &[i8], out: &mut [f32]) {
        out.iter_mut().zip(values).for_each(|(wide, &x)| *wide = x.into());
    }
}

kernel! {
    pub fn widen_halves(bits: &[u16], out: &mut [f32]) {
        out.iter_mut().zip(bits).for_each(|(wide, &x)| *wide = from_half(x));
    }
}

kernel! {
    pub fn widen_brain_floats(bits: &[u16], out: &mut [f32]) {
        out.iter_mut().zip(bits).for_each(|(wide, &x)| *wide = from_brain_float(x));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::Level;

    #[test]
    fn every_finite_half_is_as_defined_at_every_level() {
        let all: Vec<u16> = (0..=u16::MAX).filter(|bits| bits & 0x7c00 != 0x7c00).collect();
        let defined = |bits: u16| {
            let (exponent, fraction) = (bits >> 10 & 31, f32::from(bits & 1023));
            let steps = if exponent == 0 {
                fraction
            } else {
                (1024.0 + fraction) * (1 << (exponent - 1)) as f32
            };
            (steps / SUBNORMAL_STEPS).copysign(f32::from(bits as i16))
        };
        for level in Level::available() {
            let mut wide = vec![0.0; all.len()];
            widen_halves(level, &all, &mut wide);
            for (&bits, x) in all.iter().zip(wide) {
                assert_eq!((x.to_bits(), to_half(x)), (defined(bits).to_bits(), bits));
            }
        }
    }
}
