//! Counting what two sets have in common, and finding the highest counts.

/// Items of each side that one step of the merge compares, all with all.
const BLOCK: usize = 4;
/// Steps between two tests of whether `need` can still be reached.
const STEPS: usize = 4;

kernel! {
    /// How many words two ascending lists share, or some number below `need` if that is below `need`.
    ///
    /// A merge that moves a block at a time (Schlegel, Willhalm and Lehner), because each step of a
    /// merge must wait for the last one's comparison. A block is left once its last word is no
    /// larger than that of the other block, so it can match no later block.
    pub fn shared_words(a: &[u64], b: &[u64], need: usize) -> usize {
        let (mut a, mut b, mut shared) = (a, b, 0);
        while a.len().min(b.len()) >= BLOCK {
            if shared + a.len().min(b.len()) < need {
                return shared;
            }
            let mut matches = [0u64; BLOCK];
            for _ in 0..STEPS {
                let (Some(x), Some(y)) = (a.first_chunk::<BLOCK>(), b.first_chunk::<BLOCK>()) else {
                    break;
                };
                for &word in y {
                    for lane in 0..BLOCK {
                        matches[lane] += u64::from(x[lane] == word);
                    }
                }
                let (x, y) = (x[BLOCK - 1], y[BLOCK - 1]);
                a = &a[std::hint::select_unpredictable(x <= y, BLOCK, 0)..];
                b = &b[std::hint::select_unpredictable(y <= x, BLOCK, 0)..];
            }
            shared += matches.iter().sum::<u64>() as usize;
        }
        if shared + a.len().min(b.len()) < need {
            return shared;
        }
        let (mut i, mut j) = (0, 0);
        while let (Some(x), Some(y)) = (a.get(i), b.get(j)) {
            shared += usize::from(x == y);
            i += usize::from(x <= y);
            j += usize::from(y <= x);
        }
        shared
    }
}

kernel! {
    /// How many ones two codes share, and how many either has.
    pub fn shared_bits(a: &[u64], b: &[u64]) -> (u32, u32) {
        let count = |(both, either), (x, y): (&u64, &u64)| {
            (both + (x & y).count_ones(), either + (x | y).count_ones())
        };
        a.iter().zip(b).fold((0, 0), count)
    }
}

/// Scores that share a maximum. A `u32` has a bit for each.
pub const CHUNK: usize = 32;

kernel! {
    /// The largest of each chunk of `scores`, or 0 if that is larger.
    pub fn chunk_maxima(scores: &[f32], maxima: &mut [f32]) {
        // Floats above 0 are ordered as their bits, and a maximum of integers is vectorised.
        let most = |chunk: &[f32]| {
            f32::from_bits(chunk.iter().fold(0, |most, x| most.max(x.to_bits() as i32)) as u32)
        };
        let (chunks, rest) = scores.as_chunks::<CHUNK>();
        for (chunk, maximum) in chunks.iter().zip(&mut *maxima) {
            *maximum = most(chunk);
        }
        if let Some(last) = maxima.get_mut(chunks.len()) {
            *last = most(rest);
        }
    }
}
