//! The types that a vector's coordinates are stored in. No distance depends on the type.

use std::cell::RefCell;

use bytemuck::cast_slice_mut;

use crate::kernel::{
    Float, from_brain_float, from_half, level, nearest_integer, to_half, widen_brain_floats,
    widen_halves, widen_signed_bytes,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scalar {
    U8,
    I8,
    F16,
    Bf16,
    F32,
    F64,
}

/// `$body` with `$narrow` the function that turns a float64 into `$scalar`, and `$wide` its inverse.
macro_rules! with_conversions {
    ($scalar:expr, |$narrow:ident, $wide:ident| $body:expr) => {{
        macro_rules! arm {
            ($to:expr, $from:expr) => {{
                let ($narrow, $wide) = ($to, $from);
                $body
            }};
        }
        match $scalar {
            Scalar::U8 => arm!(|x: f64| nearest_integer(x) as u8, |x: u8| f64::from(x)),
            Scalar::I8 => arm!(|x: f64| nearest_integer(x) as i8, |x: i8| f64::from(x)),
            Scalar::F16 => arm!(|x: f64| to_half(x as f32), |x: u16| f64::from(from_half(x))),
            Scalar::Bf16 => {
                arm!(|x: f64| ((x as f32).to_bits() >> 16) as u16, |x: u16| f64::from(
                    from_brain_float(x)
                ))
            }
            Scalar::F32 => arm!(|x: f64| x as f32, |x: f32| f64::from(x)),
            Scalar::F64 => arm!(|x: f64| x, |x: f64| x),
        }
    }};
}

impl Scalar {
    /// From the narrowest to the widest.
    pub(super) const ALL: [Self; 6] =
        [Self::U8, Self::I8, Self::F16, Self::Bf16, Self::F32, Self::F64];

    pub fn bytes(self) -> usize {
        match self {
            Self::U8 | Self::I8 => 1,
            Self::F16 | Self::Bf16 => 2,
            Self::F32 => 4,
            Self::F64 => 8,
        }
    }

    /// The narrowest type that holds each of `values` exactly.
    pub(super) fn for_values<T: Float>(values: &[T]) -> Self {
        // Most types fail at once, and a short first look spares a lone query the rest.
        let (first, rest) = values.split_at(values.len().min(4));
        let holds = |scalar: &Self| {
            size_of::<T>() == 1
                || scalar.bytes() >= size_of::<T>()
                || (scalar.holds(first) && rest.chunks(1024).all(|some| scalar.holds(some)))
        };
        Self::ALL.into_iter().find(holds).unwrap_or(Self::F64)
    }

    pub(super) fn holds<T: Float>(self, values: &[T]) -> bool {
        with_conversions!(self, |narrow, wide| {
            let kept = |x: f64| wide(narrow(x)).to_bits() == x.to_bits();
            values.iter().fold(true, |all, &x| all & kept(x.into()))
        })
    }

    /// Writes `values`, which this type must hold, as its bytes.
    pub(super) fn store<T: Float>(self, values: &[T], out: &mut [u8]) {
        with_conversions!(self, |narrow, _wide| {
            cast_slice_mut(out).iter_mut().zip(values).for_each(|(to, &x)| *to = narrow(x.into()))
        })
    }
}

/// Coordinates that are widened to float32 before any sum, so that the sums need no more versions.
#[derive(Clone, Copy)]
pub enum Narrow<'a> {
    I8(&'a [i8]),
    /// These two are the bits of floats.
    F16(&'a [u16]),
    Bf16(&'a [u16]),
}

thread_local! {
    /// Scratch space, since an allocation would cost as much as a distance.
    static SPARE: RefCell<Vec<Vec<f32>>> = const { RefCell::new(Vec::new()) };
}

impl<'a> Narrow<'a> {
    #[inline]
    pub(super) fn bytes(self) -> &'a [u8] {
        match self {
            Self::I8(values) => bytemuck::cast_slice(values),
            Self::F16(values) | Self::Bf16(values) => bytemuck::cast_slice(values),
        }
    }

    /// Calls `with` on the same numbers as float32.
    #[inline]
    pub(super) fn widened<T>(self, with: impl FnOnce(&[f32]) -> T) -> T {
        let mut wide = SPARE.with_borrow_mut(Vec::pop).unwrap_or_default();
        self.widen_into(&mut wide);
        let result = with(&wide);
        SPARE.with_borrow_mut(|spare| spare.push(wide));
        result
    }

    fn widen_into(self, wide: &mut Vec<f32>) {
        let len = match self {
            Self::I8(values) => values.len(),
            Self::F16(values) | Self::Bf16(values) => values.len(),
        };
        wide.resize(len, 0.0);
        match self {
            Self::I8(values) => widen_signed_bytes(level(), values, wide),
            Self::F16(values) => widen_halves(level(), values, wide),
            Self::Bf16(values) => widen_brain_floats(level(), values, wide),
        }
    }
}
