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
            #[cfg(target_arch = "aarch64")]
            {
                use $crate::kernel::{Tier, neon::Neon};
                #[target_feature(enable = "dotprod")]
                fn neondot $(<$($t: $bound),+>)? ($($arg: $kind),*) $(-> $out)? {
                    body::<Neon<true> $($(, $t)+)?>($($arg),*)
                }
                match level.0 {
                    // SAFETY: a `Level` exists only for a tier whose features were detected.
                    Tier::NeonDot => return unsafe { neondot($($arg),*) },
                    Tier::Neon => return body::<Neon<false> $($(, $t)+)?>($($arg),*),
                    Tier::Portable => {}
                }
            }
            let _ = level;
            body::<$crate::kernel::simd::Portable $($(, $t)+)?>($($arg),*)
        }
    };
}

/// Methods whose bodies are intrinsics on registers.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! intrinsics {
    ($(fn $name:ident $(<const $n:ident: $kind:ty>)? ($($args:tt)*) -> $out:ty $body:block)+) => {$(
        #[inline(always)]
        fn $name $(<const $n: $kind>)? ($($args)*) -> $out {
            // SAFETY: no memory is touched, and `kernel!` picks a back end only if the CPU has it.
            unsafe { $body }
        }
    )+};
}

pub mod blocks;
mod bytes;
mod codebook;
mod codes;
pub mod fastscan;
mod floats;
mod hashes;
#[cfg(target_arch = "aarch64")]
mod neon;
mod overlap;
mod planes;
mod projection;
mod simd;
#[cfg(test)]
mod tests;
mod widening;
mod words;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use bytes::{absolute_byte_sum, squared_byte_sum, wide_dot};
pub use codebook::{fill_tables, nearest_codewords};
pub use codes::{CHAINS_IN_LINE, ChainTest, hamming, near_chains, near_codes};
pub use floats::{
    Float, SparseSum, absolute_sum, cosine_sums, dot, dot_products, nearest_integer, square_sum,
    squared_sum,
};
pub use hashes::{lower_minima, mix};
pub use overlap::{CHUNK, chunk_maxima, shared_bits, shared_words};
pub use planes::{BLOCK_ROWS, Plane, PlaneList, ROUND, count_at_least, ones, transpose};
pub use projection::{AXIS_BLOCK, AxisLine, project, projection_error};
pub use widening::{
    from_brain_float, from_half, to_half, widen_brain_floats, widen_halves, widen_signed_bytes,
};
pub use words::{largest_product, round_to_unit, round_to_words, word_products};

/// The environment variable that names a level to use in place of the best one.
pub const LEVEL_VARIABLE: &str = "ROBUST_ANN_SIMD";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Tier {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512Bw,
    /// With VPOPCNTDQ and VNNI.
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "aarch64")]
    Neon,
    /// With the dot-product instructions of Armv8.2: Apple silicon, Graviton2 and later.
    #[cfg(target_arch = "aarch64")]
    NeonDot,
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
        #[cfg(target_arch = "aarch64")]
        {
            // Every 64-bit Arm system that has Rust's `std` has NEON.
            levels.push(Self(Tier::Neon));
            if std::arch::is_aarch64_feature_detected!("dotprod") {
                levels.push(Self(Tier::NeonDot));
            }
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
        self.name_and_slowdown().0
    }

    /// Roughly how many times longer a screen's loops take than with AVX-512, for the cost models.
    pub fn slowdown(self) -> f64 {
        self.name_and_slowdown().1
    }

    fn name_and_slowdown(self) -> (&'static str, f64) {
        match self.0 {
            Tier::Portable => ("portable", 6.0),
            #[cfg(target_arch = "x86_64")]
            Tier::Avx2 => ("avx2", 2.0),
            #[cfg(target_arch = "x86_64")]
            Tier::Avx512Bw => ("avx512bw", 1.0),
            #[cfg(target_arch = "x86_64")]
            Tier::Avx512 => ("avx512", 1.0),
            // The NEON figures are counted from instructions, not timed. For 32 byte products AVX2
            // takes 2, `sdot` 2 and plain NEON 8. For 256 full adders AVX2 takes 5 and NEON 6. Many
            // Arm cores start two vector instructions a cycle, where x86 starts three or four.
            #[cfg(target_arch = "aarch64")]
            Tier::Neon => ("neon", 5.0),
            #[cfg(target_arch = "aarch64")]
            Tier::NeonDot => ("neondot", 3.0),
        }
    }
}

kernel! {
    /// How the level's byte dot product wants a query's integers.
    fn query_bias() -> u32 {
        S::QUERY_BIAS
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
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        // This fills only the L2 cache, which can wait for more lines at once than the L1 cache.
        // SAFETY: a prefetch reads nothing and cannot fault.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(items.as_ptr().wrapping_add(at).cast()) }
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above. The intrinsic is not in stable Rust.
    unsafe {
        let address = items.as_ptr().wrapping_add(at);
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags));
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
