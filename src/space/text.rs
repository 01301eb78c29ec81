//! Texts as sets of shingles. Saved indexes hold these sets, so the rules never change.

use std::hint::select_unpredictable;

use siphasher::sip::SipHasher13;

use super::Rows;
use super::sets::{Item, SetBuilder};
use crate::base::{CallContext, Result, require, try_vec};

/// Bytes of text that one job takes, unless a single text is longer.
const JOB_BYTES: usize = 1 << 18;

/// Runs of this many characters, kept as strings, or of this many words, kept as hashes.
#[derive(Clone, Copy)]
pub enum Shingles {
    Characters(usize),
    Words(usize),
}

/// The words of `text`, each followed by one space. White space is as Python's `str.split` has it,
/// which adds the four separator controls to Unicode's list.
fn spaced(text: &str) -> Result<Vec<u8>> {
    let mut plain = try_vec(text.len() + 1)?;
    if text.is_ascii() {
        plain.extend_from_slice(text.as_bytes());
    } else {
        for part in text.split(|letter: char| !letter.is_ascii() && letter.is_whitespace()) {
            plain.extend_from_slice(part.as_bytes());
            plain.push(b' ');
        }
        plain.pop();
    }
    plain.push(b' ');
    // No branch depends on a byte, since the ends of words cannot be predicted.
    let (mut len, mut after_space) = (0, true);
    for at in 0..plain.len() {
        let byte = plain[at];
        let is_space = (byte.wrapping_sub(b'\t') < 5) | (byte.wrapping_sub(0x1c) < 5);
        plain[len] = select_unpredictable(is_space, b' ', byte);
        len += usize::from(!(is_space & after_space));
        after_space = is_space;
    }
    plain.truncate(len);
    Ok(plain)
}

/// The length of the first word of `plain` and the space after it, found eight bytes at a time.
#[inline]
fn word_length(plain: &[u8]) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let mut len = 0;
    while let Some(&bytes) = plain[len..].first_chunk() {
        let others = u64::from_le_bytes(bytes) ^ (ONES * u64::from(b' '));
        // The lowest mark is at the first zero byte.
        let marks = others.wrapping_sub(ONES) & !others & (ONES << 7);
        if marks != 0 {
            return len + marks.trailing_zeros() as usize / 8 + 1;
        }
        len += 8;
    }
    len + plain[len..].iter().take_while(|&&byte| byte != b' ').count() + 1
}

impl Shingles {
    /// Each of `texts`, which are in NFC, as a set.
    pub fn of(self, texts: &[&str], context: &CallContext) -> Result<Rows> {
        let (Self::Characters(size) | Self::Words(size)) = self;
        require(size > 0, "the shingle size must be at least 1")?;
        let (mut jobs, mut start, mut bytes) = (Vec::new(), 0, 0);
        for (i, text) in texts.iter().enumerate() {
            bytes += text.len() + 16;
            if bytes >= JOB_BYTES || i + 1 == texts.len() {
                jobs.push(start..i + 1);
                (start, bytes) = (i + 1, 0);
            }
        }
        let parts = context.map(jobs, |job| {
            let mut builder = SetBuilder::from_row(job.start);
            for text in &texts[job] {
                self.push(text, size, &mut builder, context)?;
                builder.close_set()?;
            }
            builder.finish().map(Rows::Sets)
        })?;
        Rows::join_sets(parts)
    }

    /// A text with fewer than `size` units is its own only shingle, and a blank one has none.
    fn push(
        self,
        text: &str,
        size: usize,
        set: &mut SetBuilder,
        context: &CallContext,
    ) -> Result<()> {
        let mut plain = spaced(text)?;
        if plain.pop().is_none() {
            return Ok(());
        }
        // Where the unit after the one at `at` starts. A word is taken with the space after it.
        let after = |at: usize| match self {
            Self::Characters(_) => at + (plain[at].leading_ones() as usize).max(1),
            Self::Words(_) => at + word_length(&plain[at..]),
        };
        let (mut start, mut end) = (0, 0);
        for _ in (0..size).take(plain.len()) {
            end = if end < plain.len() { after(end) } else { end };
        }
        for count in 1usize.. {
            set.push(match self {
                Self::Characters(_) => Item::Text(&plain[start..end]),
                // 62 bits take one word of a set.
                Self::Words(_) => {
                    Item::Natural(SipHasher13::new().hash(&plain[start..end - 1]) >> 2)
                }
            })?;
            if end >= plain.len() {
                break;
            } else if count.is_multiple_of(1 << 16) {
                context.check()?;
            }
            (start, end) = (after(start), after(end));
        }
        Ok(())
    }
}
