//! The elementary hash functions, each of which maps a row to one symbol.

use std::f64::consts::PI;
use std::ops::Range;

use bytemuck::cast_slice;
use rand::RngExt;
use rand::seq::SliceRandom;
use rand_distr::{Exp1, Open01, StandardNormal};
use siphasher::sip128::SipHasher13;

use super::Shape;
use crate::base::{Array, BlobReader, BlobWriter, Result, Rng, intact, require};
use crate::kernel::{dot_products, level, lower_minima, ones};
use crate::space::{Frame, Row, Rows, sets};

pub enum Kind {
    /// Bits sampled with replacement.
    SampledBits,
    /// Each run of `blocks` tables cuts a fresh permutation of the bits into disjoint keys.
    MultiIndex {
        blocks: usize,
    },
    /// Signs of Gaussian projections.
    SimHash,
    /// Projections with the characteristic function exp(-|t|^p), cut into cells at a random shift.
    PStable {
        p: f64,
        cell: f64,
        centre: Array<f64>,
    },
    MinHash,
}

impl Kind {
    pub(super) fn is_binary(&self) -> bool {
        matches!(self, Self::SampledBits | Self::MultiIndex { .. } | Self::SimHash)
    }
}

#[derive(Clone)]
pub(super) enum Symbols {
    /// Positions within a code's words.
    Bits(Array<u32>),
    /// Signs if the frame is of unit rows; else cells of width 1, with a shift each.
    Projections { frame: Frame, directions: Array<f64>, shifts: Array<f64> },
    /// Function `j` of an item is `mix(mix(d[0] ^ salts[j]) + d[1])`, where `d` is the item's
    /// 128-bit SipHash under `key`. The miss bound takes these values as independent and uniform.
    MinHash { key: Array<u64>, salts: Array<u64> },
}

/// What is worked out once a row, however many symbols are asked for.
pub(super) enum Prepared {
    Nothing,
    Placed(Vec<f64>),
    Digests(Vec<Vec<[u64; 2]>>),
}

/// A symmetric p-stable number, by the method of Chambers, Mallows and Stuck.
fn stable(p: f64, rng: &mut Rng) -> f64 {
    if p == 2.0 {
        return rng.sample::<f64, _>(StandardNormal) * 2f64.sqrt();
    }
    let angle = (rng.sample::<f64, _>(Open01) - 0.5) * PI;
    let weight: f64 = rng.sample(Exp1);
    (p * angle).sin() / angle.cos().powf(1.0 / p)
        * (((1.0 - p) * angle).cos() / weight).powf((1.0 - p) / p)
}

/// Rounds down, to 32 bits. `floor` would be a library call at the portable level.
#[inline]
fn cell_number(position: f64) -> u32 {
    let whole = position as i64;
    whole.wrapping_sub(i64::from(position < whole as f64)) as u32
}

impl Symbols {
    pub fn draw(kind: &Kind, shape: Shape, like: &Rows, rng: &mut Rng) -> Result<Self> {
        let (count, dim) = (shape.tables * shape.width, like.dim().unwrap_or(0));
        // A code's first bit is the highest of its first byte.
        let in_words = |bit: u32| bit ^ 7;
        let symbols = match kind {
            Kind::SampledBits => {
                require(dim > 0, "sets have no bits to sample")?;
                Self::Bits(Array::from_fn(count, |_| in_words(rng.random_range(0..dim as u32)))?)
            }
            Kind::MultiIndex { blocks } => {
                let used = blocks.saturating_mul(shape.width);
                require(*blocks > 0 && used <= dim, "the blocks do not fit in a code")?;
                let mut order: Vec<_> = (0..dim as u32).map(in_words).collect();
                Self::Bits(Array::from_fn(count, |i| {
                    if i % used == 0 {
                        order.shuffle(rng);
                    }
                    order[i % used]
                })?)
            }
            Kind::SimHash => Self::Projections {
                frame: Frame { centre: Array::from_fn(dim, |_| 0.0)?, scale: 1.0, unit: true },
                directions: Array::from_fn(count * dim, |_| rng.sample(StandardNormal))?,
                shifts: Array::empty(),
            },
            Kind::PStable { p, cell, centre } => {
                require((1.0..=2.0).contains(p) && cell.recip().is_normal(), "no such cells")?;
                Self::Projections {
                    frame: Frame { centre: centre.clone(), scale: cell.recip(), unit: false },
                    directions: Array::from_fn(count * dim, |_| stable(*p, rng))?,
                    shifts: Array::from_fn(count, |_| rng.random())?,
                }
            }
            Kind::MinHash => Self::MinHash {
                key: Array::from_fn(2, |_| rng.random())?,
                salts: Array::from_fn(count, |_| rng.random())?,
            },
        };
        require(symbols.fits(like), "the family does not suit these rows")?;
        Ok(symbols)
    }

    fn fits(&self, rows: &Rows) -> bool {
        match (self, rows) {
            (Self::Bits(positions), Rows::Bits(bits, _)) => {
                positions.iter().all(|&at| (at as usize) < bits.next_multiple_of(64))
            }
            (Self::Projections { frame, .. }, _) => {
                rows.is_vectors() && rows.dim() == Some(frame.dim())
            }
            (Self::MinHash { .. }, Rows::Sets(_) | Rows::Bits(..)) => true,
            _ => false,
        }
    }

    pub fn prepare(&self, rows: &Rows) -> Prepared {
        let each = (0..rows.len()).map(|i| rows.row(i));
        match self {
            Self::Bits(_) => Prepared::Nothing,
            Self::Projections { frame, .. } => Prepared::Placed(frame.place_all(each)),
            Self::MinHash { key, .. } => {
                let hasher = SipHasher13::new_with_keys(key[0], key[1]);
                let digest = |item: &[u64]| hasher.hash(cast_slice(item)).as_u64().into();
                let digests = each.map(|row| match row {
                    Row::Bits(code) => ones(code).map(|bit| digest(&[bit as u64])).collect(),
                    _ => sets::items(row.words()).map(digest).collect(),
                });
                Prepared::Digests(digests.collect())
            }
        }
    }

    /// Replaces `out` with the symbols numbered `which`, row after row.
    pub fn compute(
        &self,
        rows: &Rows,
        prepared: &Prepared,
        which: Range<usize>,
        out: &mut Vec<u32>,
    ) {
        out.clear();
        if which.is_empty() {
            return;
        }
        match (self, prepared) {
            (Self::Projections { frame, directions, shifts }, Prepared::Placed(placed)) => {
                let dim = frame.dim();
                let mut dots = vec![0.0; rows.len() * which.len()];
                let directions = &directions[which.start * dim..which.end * dim];
                dot_products(level(), placed, directions, dim, &mut dots);
                if frame.unit {
                    return out.extend(dots.iter().map(|&dot| u32::from(dot > 0.0)));
                }
                let shifts = &shifts[which];
                for dots in dots.chunks_exact(shifts.len()) {
                    out.extend(
                        dots.iter().zip(shifts).map(|(dot, shift)| cell_number(dot + shift)),
                    );
                }
            }
            (Self::MinHash { salts, .. }, Prepared::Digests(digests)) => {
                let (salts, mut minima) = (&salts[which.clone()], vec![0; which.len()]);
                for digests in digests {
                    minima.fill(u64::MAX);
                    digests
                        .iter()
                        .for_each(|&item| lower_minima(level(), item, salts, &mut minima));
                    out.extend(minima.iter().map(|&minimum| minimum as u32));
                }
            }
            (Self::Bits(positions), _) => {
                for row in 0..rows.len() {
                    let code = rows.row(row).words();
                    let bit = |&at: &u32| (code[at as usize / 64] >> (at % 64) & 1) as u32;
                    out.extend(positions[which.clone()].iter().map(bit));
                }
            }
            _ => unreachable!("`prepared` comes from `prepare`"),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Bits(positions) => positions.bytes(),
            Self::Projections { frame, directions, shifts } => {
                frame.centre.bytes() + directions.bytes() + shifts.bytes()
            }
            Self::MinHash { key, salts } => key.bytes() + salts.bytes(),
        }
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        match self {
            Self::Bits(positions) => out.array(positions),
            Self::Projections { frame, directions, shifts } => {
                frame.write(out)?;
                out.array(directions);
                out.array(shifts);
            }
            Self::MinHash { key, salts } => [key, salts].iter().for_each(|array| out.array(array)),
        }
        Ok(())
    }

    /// The kind of rows tells the kind of functions, except that codes may have `minhash`.
    pub fn read(from: &mut BlobReader, count: usize, like: &Rows, minhash: bool) -> Result<Self> {
        let symbols = match like {
            Rows::Bits(..) if !minhash => Self::Bits(from.shaped(&[count])?),
            Rows::Bits(..) | Rows::Sets(_) | Rows::Sparse(..) => {
                Self::MinHash { key: from.shaped(&[2])?, salts: from.shaped(&[count])? }
            }
            Rows::Dense(matrix) => {
                let dim = matrix.dim();
                let frame = Frame::read(from, dim)?;
                let directions = from.shaped(&[count, dim])?;
                let shifts = from.shaped(&[if frame.unit { 0 } else { count }])?;
                Self::Projections { frame, directions, shifts }
            }
        };
        intact(symbols.fits(like), "hash functions")?;
        Ok(symbols)
    }
}
