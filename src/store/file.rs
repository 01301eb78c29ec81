//! The container that every format version shares: a header, a list of arrays, and those arrays.
//! docs/file-format.md describes it.

use std::fs::File;
use std::io::{Read, Write};

use bytemuck::{Pod, Zeroable, bytes_of, cast_slice};

use super::{Segment, format1, format2};
use crate::base::{
    Array, Blob, BlobReader, BlobWriter, Buffer, CallContext, Error, Result, intact, mapped,
    try_vec,
};

const MAGIC: [u8; 8] = *b"\x89RANN\r\n\x1a";
pub const VERSION: u32 = 2;
const ALIGN: usize = 64;
/// Bytes handled between two checks for an interrupt.
const PIECE: usize = 4 << 20;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: u32,
    /// CRC-32 of all the arrays' lengths, then of all the arrays.
    checksum: u32,
    file_bytes: u64,
    arrays: u64,
}

const HEADER: usize = size_of::<Header>();

/// What a file holds. The description is the Python layer's, and is JSON.
pub struct Contents {
    pub description: Array<u8>,
    pub segments: Vec<Segment>,
}

fn checksum<'a>(
    lengths: &[u64],
    arrays: impl Iterator<Item = &'a Array<u8>>,
    context: &CallContext,
) -> Result<u32> {
    let pieces: Vec<_> = arrays.flat_map(|blob| blob.chunks(PIECE)).collect();
    let hash = |piece| {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(piece);
        hasher
    };
    let mut whole = hash(cast_slice(lengths));
    context.map(pieces, |piece| Ok(hash(piece)))?.iter().for_each(|piece| whole.combine(piece));
    Ok(whole.finalize())
}

fn padding(after: usize) -> usize {
    after.next_multiple_of(ALIGN) - after
}

fn blob_bytes(blob: &Blob) -> usize {
    blob.iter().map(|piece| piece.len()).sum()
}

pub fn file_bytes(blobs: &[Blob]) -> usize {
    blobs.iter().fold(HEADER + 8 * blobs.len(), |at, blob| at + padding(at) + blob_bytes(blob))
}

/// Writes any list of arrays as a file whose checksum is right.
pub fn write_blobs(blobs: &[Blob], out: &mut impl Write, context: &CallContext) -> Result<()> {
    let lengths: Vec<u64> = blobs.iter().map(|blob| blob_bytes(blob) as u64).collect();
    let mut written = HEADER + 8 * blobs.len();
    let header = Header {
        magic: MAGIC,
        version: VERSION,
        checksum: checksum(&lengths, blobs.iter().flatten(), context)?,
        file_bytes: file_bytes(blobs) as u64,
        arrays: blobs.len() as u64,
    };
    out.write_all(bytes_of(&header))?;
    out.write_all(cast_slice(&lengths))?;
    for blob in blobs {
        out.write_all(&[0; ALIGN][..padding(written)])?;
        for piece in blob.iter().flat_map(|array| array.chunks(PIECE)) {
            context.check()?;
            out.write_all(piece)?;
        }
        written += padding(written) + blob_bytes(blob);
    }
    Ok(out.flush()?)
}

/// Where the bytes of a file come from. Its size is known, so no length in it can ask for more.
pub enum Source<'a> {
    Stream(&'a mut (dyn Read + Send), usize),
    Mapped(Array<u8>),
}

impl Source<'_> {
    pub fn map(file: &File) -> Result<Self> {
        mapped(file).map(Self::Mapped)
    }

    fn left(&self) -> usize {
        match self {
            Self::Stream(_, left) => *left,
            Self::Mapped(rest) => rest.len(),
        }
    }

    fn take(&mut self, len: usize, context: &CallContext) -> Result<Array<u8>> {
        intact(len <= self.left(), "array length")?;
        match self {
            Self::Mapped(rest) => {
                let taken = rest.slice(0..len);
                *rest = rest.slice(len..rest.len());
                Ok(taken)
            }
            Self::Stream(stream, left) => {
                let mut taken = Buffer::zeroed(len)?;
                for piece in taken.chunks_mut(PIECE) {
                    context.check()?;
                    stream.read_exact(piece)?;
                }
                *left -= len;
                Ok(taken.freeze())
            }
        }
    }
}

fn read_header(source: &mut Source, context: &CallContext) -> Result<Header> {
    let size = source.left();
    let start = source.take(size.min(HEADER), context)?;
    let mut header = Header::zeroed();
    bytemuck::bytes_of_mut(&mut header)[..start.len()].copy_from_slice(&start);
    let Header { version, file_bytes, .. } = header;
    Err(Error::File(if size == 0 {
        "the file is empty".into()
    } else if !MAGIC.starts_with(&start[..size.min(MAGIC.len())]) {
        "the file is not a robust_ann index".into()
    } else if size < HEADER {
        format!("the file is truncated: it has only {size} bytes")
    } else if version > VERSION {
        format!(
            "the file has format version {version}, later than the {VERSION} that this release \
             reads: upgrade robust_ann"
        )
    } else if (size as u64) < file_bytes {
        format!("the file is truncated: it has {size} of its {file_bytes} bytes")
    } else if size as u64 > file_bytes || version == 0 {
        "the file is damaged: its header does not match it".into()
    } else {
        return Ok(header);
    }))
}

/// The file's format version, and its arrays.
pub fn read_blobs(mut source: Source, context: &CallContext) -> Result<(u32, Vec<Array<u8>>)> {
    let size = source.left();
    let header = read_header(&mut source, context)?;
    let lengths = source.take((header.arrays as usize).saturating_mul(8), context)?;
    let lengths = lengths.cast::<u64>().unwrap_or_else(Array::empty);
    let mut blobs = try_vec(lengths.len())?;
    for &len in lengths.iter() {
        let gap = source.take(padding(size - source.left()), context)?;
        intact(gap.iter().all(|&byte| byte == 0), "padding")?;
        blobs.push(source.take(len as usize, context)?);
    }
    if source.left() > 0 || checksum(&lengths, blobs.iter(), context)? != header.checksum {
        return Err(Error::File("the file is damaged: its checksum is wrong".into()));
    }
    Ok((header.version, blobs))
}

impl Contents {
    pub fn blobs(&self) -> Result<Vec<Blob>> {
        let mut writer = BlobWriter::default();
        writer.array(&self.description);
        format2::write(&self.segments, &mut writer)?;
        Ok(writer.blobs)
    }

    /// Checks all that indexing relies on, since a crafted file can have a right checksum.
    pub fn from_blobs(version: u32, blobs: Vec<Array<u8>>) -> Result<Self> {
        let mut reader = BlobReader(blobs.into_iter());
        let description = reader.array()?;
        let segments = match version {
            1 => format1::read(&mut reader)?,
            2 => format2::read(&mut reader)?,
            _ => return Err(Error::File(format!("there is no format version {version}"))),
        };
        intact(reader.0.next().is_none(), "list of arrays")?;
        let segments =
            segments.into_iter().map(Segment::with_label_order).collect::<Result<_>>()?;
        Ok(Self { description, segments })
    }
}
