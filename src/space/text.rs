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
    /// White space parts words, and so does each character that `is_unspaced`.
    Words(usize),
    /// Only white space parts words.
    SpacedWords(usize),
}

/// Whether `letter` is of a script that puts no spaces between words. The blocks are listed here,
/// and not taken from a Unicode library, so that no later version of that changes a shingle.
fn is_unspaced(letter: char) -> bool {
    matches!(
        u32::from(letter),
        0x0E00..=0x109F // Thai, Lao, Tibetan, Myanmar
        | 0x1780..=0x17FF | 0x19E0..=0x19FF // Khmer
        | 0x1950..=0x19DF | 0x1A00..=0x1AAF // Tai Le, New Tai Lue, Buginese, Tai Tham
        | 0x1B00..=0x1B7F | 0x1BC0..=0x1BFF // Balinese, Batak
        | 0x2E80..=0x2FFF | 0x3001..=0x312F // radicals, CJK punctuation, kana, Bopomofo
        | 0x3190..=0x31FF | 0x3400..=0xA4CF // Kanbun, more Bopomofo and kana, Han, Yi
        | 0xA980..=0xA9FF | 0xAA60..=0xAADF // Javanese, more Myanmar, Tai Viet
        | 0xF900..=0xFAFF | 0xFF61..=0xFF9F // compatibility Han, half-width kana
        | 0x11700..=0x1174F | 0x17000..=0x18D7F // Ahom, Tangut, Khitan
        | 0x1AFF0..=0x1B2FF | 0x20000..=0x3FFFF // old kana, Nushu, the planes of Han
    )
}

/// The words of `text`, each followed by one space. White space is as Python's `str.split` has it,
/// which adds the four separator controls to Unicode's list.
fn spaced(text: &str, parts_unspaced: bool) -> Result<Vec<u8>> {
    let parts_unspaced = parts_unspaced && Shingles::has_unspaced(text);
    // An unspaced character has at least three bytes, and gains two spaces.
    let mut plain = try_vec((text.len() << u8::from(parts_unspaced)) + 1)?;
    if text.is_ascii() {
        plain.extend_from_slice(text.as_bytes());
    } else if parts_unspaced {
        for letter in text.chars() {
            let gap: &[u8] = if is_unspaced(letter) { b" " } else { b"" };
            let letter = if letter.is_whitespace() { ' ' } else { letter };
            plain.extend_from_slice(gap);
            plain.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
            plain.extend_from_slice(gap);
        }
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
    /// Whether the two kinds of words may differ for `text`.
    pub fn has_unspaced(text: &str) -> bool {
        // The first byte of U+0800 and all above it. This test is vectorised.
        text.bytes().fold(0, u8::max) >= 0xE0 && text.chars().any(is_unspaced)
    }

    /// A set for each row, with the shingles of all its texts, which are in NFC.
    pub fn of(self, rows: &[Vec<&str>], context: &CallContext) -> Result<Rows> {
        let (Self::Characters(size) | Self::Words(size) | Self::SpacedWords(size)) = self;
        require(size > 0, "the shingle size must be at least 1")?;
        let (mut jobs, mut start, mut bytes) = (Vec::new(), 0, 0);
        for (i, texts) in rows.iter().enumerate() {
            bytes += texts.iter().map(|text| text.len()).sum::<usize>() + 16;
            if bytes >= JOB_BYTES || i + 1 == rows.len() {
                jobs.push(start..i + 1);
                (start, bytes) = (i + 1, 0);
            }
        }
        let parts = context.map(jobs, |job| {
            let mut builder = SetBuilder::from_row(job.start);
            for texts in &rows[job] {
                texts.iter().try_for_each(|text| self.push(text, size, &mut builder, context))?;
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
        let mut plain = spaced(text, matches!(self, Self::Words(_)))?;
        if plain.pop().is_none() {
            return Ok(());
        }
        // Where the unit after the one at `at` starts. A word is taken with the space after it.
        let after = |at: usize| match self {
            Self::Characters(_) => at + (plain[at].leading_ones() as usize).max(1),
            Self::Words(_) | Self::SpacedWords(_) => at + word_length(&plain[at..]),
        };
        let (mut start, mut end) = (0, 0);
        for _ in (0..size).take(plain.len()) {
            end = if end < plain.len() { after(end) } else { end };
        }
        for count in 1usize.. {
            set.push(match self {
                Self::Characters(_) => Item::Text(&plain[start..end]),
                // 62 bits take one word of a set.
                Self::Words(_) | Self::SpacedWords(_) => {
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
