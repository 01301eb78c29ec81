//! A self-join of sets in partitions of the keys, for lists that do not fit one machine's memory.
//!
//! `postings` turns rows into postings, which the caller brings together by partition, on disk or
//! over a network. `pair_up` then lists a partition's candidates without reading any row. It is
//! PPJoin (Xiao, Wang, Lin and Yu) with a bitmap filter (Sandes, Teodoro and Melo).
//!
//! **Claim.** Two rows within the radius are a candidate of some partition, or both are crowded.
//!
//! Proof. They share o >= `least_overlap` items. In the order of `prefix.rs`, which all rows use, the
//! first of those has o - 1 more after it in each row. So in both rows the first posting of its key
//! has at least o items `left`, and is listed. The list of that key pairs them, unless it is given
//! up, and then all its rows are crowded. Each item flips one bit of a signature, so two signatures
//! differ in no more bits than their sets do in items. Two empty sets share their one key.

use super::keys;
use super::prefix::{least_shared, rarest, similarity};
use crate::base::{Allowance, CallContext, Result, require, try_vec};
use crate::kernel::mix;
use crate::space::{Metric, RowKind, Rows};

/// The key above the row's size; the row's number above the items left from this one on; and the
/// row's signature.
pub type Posting = [u64; 4];

/// A list is given up once it has made so many candidates for each of its rows.
const CROWDED: usize = 16;

/// The postings of those `rows` whose number is not negative, by partition; and where each partition
/// starts, followed by the end of the last. All rows of a join need the same `frequencies`.
pub fn postings(
    metric: Metric,
    (rows, numbers): (&Rows, &[i64]),
    radius: f64,
    frequencies: &[u8],
    parts: usize,
    context: &CallContext,
) -> Result<(Vec<Posting>, Vec<i64>)> {
    let numbered = numbers.len() == rows.len() && numbers.iter().all(|&x| x <= u32::MAX.into());
    let ranked = frequencies.len().is_power_of_two() && frequencies.len() < 1 << 32;
    let suits = rows.kind() == RowKind::Sets && similarity(radius) > 0.0;
    require(numbered && ranked && suits && (1..1 << 24).contains(&parts), "cannot partition")?;
    let listed = |size: usize| {
        let unlisted = if metric.finds_excerpts() { 1 } else { least_shared(size, radius) };
        (size + 1 - unlisted).min(size.max(1)).max(1)
    };
    let live = || (0..rows.len()).filter(|&row| numbers[row] >= 0);
    let mut all = try_vec(live().map(|row| listed(rows.row(row).size())).sum())?;
    let (mut own, mut ranked) = (Vec::new(), Vec::new());
    for row in live() {
        if row % 64 == 0 {
            context.check()?;
        }
        let (set, number, mut signature) = (rows.row(row), numbers[row] as u64, [0u64; 2]);
        keys(set, &mut own, |key| key >> 25);
        own.iter().for_each(|&bit| signature[bit as usize / 64] ^= 1 << (bit % 64));
        let size = set.size() as u64;
        rarest(frequencies, set, listed(set.size()), &mut ranked);
        ranked.sort_unstable();
        all.extend(ranked.iter().zip(0..).map(|(&key, at)| {
            [key << 32 | size, number << 32 | (size - at), signature[0], signature[1]]
        }));
    }
    let part = |posting: &Posting| (((mix(posting[0] >> 32) >> 32) * parts as u64) >> 32) as usize;
    let mut starts = Allowance::default().filled(parts + 2, 0i64)?;
    all.iter().for_each(|posting| starts[part(posting) + 2] += 1);
    (2..starts.len()).for_each(|i| starts[i] += starts[i - 1]);
    let mut sorted = try_vec(all.len())?;
    sorted.resize(all.len(), [0; 4]);
    for posting in all {
        let next = &mut starts[part(&posting) + 1];
        sorted[*next as usize] = posting;
        *next += 1;
    }
    starts.pop();
    Ok((sorted, starts))
}

/// One partition's candidates, each the lower number above the higher, and the numbers of its
/// crowded rows. Both ascend, without repeats.
pub fn pair_up(
    metric: Metric,
    postings: &[Posting],
    radius: f64,
    context: &CallContext,
) -> Result<(Vec<u64>, Vec<u32>)> {
    let mut sorted = try_vec(postings.len())?;
    sorted.extend_from_slice(postings);
    sorted.sort_unstable_by_key(|posting| posting[0]);
    let (allowance, mut pairs, mut crowded) = (Allowance::default(), Vec::new(), Vec::new());
    let mut distinct = 0;
    for list in sorted.chunk_by(|a, b| a[0] >> 32 == b[0] >> 32).filter(|list| list.len() > 1) {
        let before = pairs.len();
        for (at, smaller) in list.iter().enumerate() {
            if at % 256 == 255 {
                context.check()?;
            }
            partners(metric, smaller, &list[at + 1..], radius, |x| allowance.push(&mut pairs, x))?;
            if pairs.len() - before > CROWDED * list.len() {
                pairs.truncate(before);
                list.iter().try_for_each(|x| allowance.push(&mut crowded, (x[1] >> 32) as u32))?;
                break;
            }
        }
        // Near copies meet in many lists.
        if pairs.len() > 2 * distinct + postings.len() {
            context.check()?;
            pairs.sort_unstable();
            pairs.dedup();
            distinct = pairs.len();
        }
    }
    pairs.sort_unstable();
    pairs.dedup();
    crowded.sort_unstable();
    crowded.dedup();
    Ok((pairs, crowded))
}

/// Calls `take` with each candidate of `own` and one of `larger`, whose sizes ascend from its own.
#[inline]
fn partners(
    metric: Metric,
    own: &Posting,
    larger: &[Posting],
    radius: f64,
    mut take: impl FnMut(u64) -> Result<()>,
) -> Result<()> {
    let (size, left, number) = (own[0] as u32 as usize, own[1] as u32 as usize, own[1] >> 32);
    let (mut known, mut need) = (None, 0);
    for other in larger {
        let other_size = other[0] as u32;
        if known != Some(other_size) {
            // What two rows must share never falls as one of them grows.
            let least = metric.least_overlap(size, [other_size; 2], radius);
            let Some(least) = least.filter(|&least| least <= left) else { break };
            (known, need) = (Some(other_size), least);
        }
        let differing = (own[2] ^ other[2]).count_ones() + (own[3] ^ other[3]).count_ones();
        if differing as usize + 2 * need <= size + other_size as usize
            && need <= other[1] as u32 as usize
            && number != other[1] >> 32
        {
            take(number.min(other[1] >> 32) << 32 | number.max(other[1] >> 32))?;
        }
    }
    Ok(())
}
