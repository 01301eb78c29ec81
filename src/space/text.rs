//! Texts as sets of shingles. Saved indexes hold these sets, so the rules never change.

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

/// As Python's `str.split` has it, which adds the four separator controls to Unicode's list.
fn is_space(character: char) -> bool {
    character.is_whitespace() || ('\x1c'..='\x1f').contains(&character)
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
        let mut plain = try_vec::<u8>(text.len() + 1)?;
        for word in text.split(is_space).filter(|word| !word.is_empty()) {
            plain.extend_from_slice(word.as_bytes());
            plain.push(b' ');
        }
        if plain.pop().is_none() {
            return Ok(());
        }
        // Where the unit after the one at `at` starts. A word is taken with the space after it.
        let after = |at: usize| match self {
            Self::Characters(_) => at + (plain[at].leading_ones() as usize).max(1),
            Self::Words(_) => at + 1 + plain[at..].iter().take_while(|&&byte| byte != b' ').count(),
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
