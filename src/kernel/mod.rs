//! The hot loops. Each is written once, over the `Simd` trait, and compiled for every CPU level.
//!
//! A `Level` is an instruction set that this CPU has, and every kernel takes one as its first
//! argument. Every level gives the same answers, and no stored byte depends on the level.

use std::sync::OnceLock;

/// Defines `$name(level, ...)`. The body, in which `S` is the level's back end, is compiled once for
/// each level with that level's CPU features on, so plain loops in it are vectorised for it too.
macro_rules! kernel {
    ($(#[$doc:meta])* $vis:vis fn $name:ident $(<$($t:ident: $bound:path),+>)?
        ($($arg:ident: $kind:ty),* $(,)?) $(-> $out:ty)? $body:block) => {
        $(#[$doc])*
        #[inline]
        $vis fn $name $(<$($t: $bound),+>)? (level: $crate::kernel::Level, $($arg: $kind),*) $(-> $out)? {
            #[inline(always)]
            #[allow(clippy::extra_unused_type_parameters)]
            fn body<S: $crate::kernel::simd::Simd $($(, $t: $bound)+)?>($($arg: $kind),*) $(-> $out)? $body

            #[cfg(target_arch = "x86_64")]
            {
                use $crate::kernel::{Tier, x86};
                #[target_feature(enable = "avx2,fma,popcnt")]
                fn avx2 $(<$($t: $bound),+>)? ($($arg: $kind),*) $(-> $out)? {
                    body::<x86::Avx2 $($(, $t)+)?>($($arg),*)
                }
                #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,popcnt")]
                fn avx512bw $(<$($t: $bound),+>)? ($($arg: $kind),*) $(-> $out)? {
                    body::<x86::Avx512<false> $($(, $t)+)?>($($arg),*)
                }
                #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,popcnt")]
                #[target_feature(enable = "avx512vpopcntdq,avx512vnni")]
                fn avx512 $(<$($t: $bound),+>)? ($($arg: $kind),*) $(-> $out)? {
                    body::<x86::Avx512<true> $($(, $t)+)?>($($arg),*)
                }
                // SAFETY: a `Level` exists only for a tier whose features were detected.
                unsafe {
                    match level.0 {
                        Tier::Avx512 => return avx512($($arg),*),
                        Tier::Avx512Bw => return avx512bw($($arg),*),
                        Tier::Avx2 => return avx2($($arg),*),
                        Tier::Portable => {}
                    }
                }
            }
            let _ = level;
            body::<$crate::kernel::simd::Portable $($(, $t)+)?>($($arg),*)
        }
    };
}

mod bytes;
mod cascade;
mod codes;
mod floats;
mod hashes;
mod planes;
mod quantized;
mod simd;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use bytes::{absolute_byte_sum, squared_byte_sum};
pub use cascade::{Cascade, Pass, TileQueries};
pub use codes::{hamming, near_codes};
pub use floats::{
    Float, absolute_sum, box_gaps, cosine_sums, dot_products, nearest_integer, squared_sum,
};
pub use hashes::{lower_minima, mix};
pub use planes::{BLOCK_ROWS, Plane, PlaneList, count_at_least, transpose};
pub use quantized::{
    Bounds, Estimate, HALF_DOT_LIMIT, PAIR_LIMIT, TILE_ROWS, Tile, TileBounds, half_sums, wide_dot,
};

/// The environment variable that names a level to use in place of the best one.
pub const LEVEL_VARIABLE: &str = "ROBUST_ANN_SIMD";

#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
enum Tier {
    Portable,
    Avx2,
    Avx512Bw,
    /// With VPOPCNTDQ and VNNI.
    Avx512,
}

/// An instruction set that this CPU has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Level(Tier);

impl Level {
    /// From the slowest to the fastest.
    pub fn available() -> Vec<Self> {
        #[allow(unused_mut)]
        let mut levels = vec![Self(Tier::Portable)];
        #[cfg(target_arch = "x86_64")]
        {
            macro_rules! has {
                ($($feature:tt),+) => { $(is_x86_feature_detected!($feature))&&+ };
            }
            let tiers = [
                (Tier::Avx2, has!("avx2", "fma", "popcnt")),
                (Tier::Avx512Bw, has!("avx512f", "avx512bw", "avx512dq", "avx512vl")),
                (Tier::Avx512, has!("avx512vpopcntdq", "avx512vnni")),
            ];
            levels.extend(tiers.iter().take_while(|(_, has)| *has).map(|&(tier, _)| Self(tier)));
        }
        levels
    }

    /// The level that the environment asks for, or else the best.
    pub fn requested() -> Result<Self, String> {
        let levels = Self::available();
        let name = std::env::var(LEVEL_VARIABLE).unwrap_or_default();
        let wanted = |level: &&Self| name.is_empty() || level.name().eq_ignore_ascii_case(&name);
        levels.iter().rfind(wanted).copied().ok_or_else(|| {
            let names: Vec<_> = levels.iter().map(|level| level.name()).collect();
            format!("{LEVEL_VARIABLE} is {name:?}, but this CPU offers {}", names.join(", "))
        })
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Tier::Portable => "portable",
            Tier::Avx2 => "avx2",
            Tier::Avx512Bw => "avx512bw",
            Tier::Avx512 => "avx512",
        }
    }

    /// Roughly how many times longer a screen's loops take than with AVX-512, for the cost models.
    pub fn slowdown(self) -> f64 {
        match self.0 {
            Tier::Portable => 6.0,
            Tier::Avx2 => 2.0,
            Tier::Avx512Bw | Tier::Avx512 => 1.0,
        }
    }
}

kernel! {
    /// How the level's byte dot product wants a query's integers.
    fn query_bytes() -> simd::QueryBytes {
        S::QUERY_BYTES
    }
}

/// The level in use, chosen once.
#[inline]
pub fn level() -> Level {
    static LEVEL: OnceLock<Level> = OnceLock::new();
    *LEVEL.get_or_init(|| Level::requested().unwrap_or(Level(Tier::Portable)))
}

/// Prefetches the cache line of `items[at]`, which may be out of bounds.
#[inline(always)]
fn prefetch_at<T>(items: &[T], at: usize) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: a prefetch reads nothing and cannot fault.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(items.as_ptr().wrapping_add(at).cast()) }
    }
    let _ = (items, at);
}

#[inline(always)]
fn lines_spanned<T>(items: &[T]) -> usize {
    (items.as_ptr().addr() % 64 + size_of_val(items)).div_ceil(64)
}

/// Prefetches the first `lines` cache lines of `items`, or all if there are fewer.
#[inline(always)]
pub fn prefetch<T: bytemuck::NoUninit>(items: &[T], lines: usize) {
    let bytes: &[u8] = bytemuck::cast_slice(items);
    (0..lines_spanned(bytes).min(lines)).for_each(|line| prefetch_at(bytes, line * 64));
}
