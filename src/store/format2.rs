//! Format 2: a table of contents, then the arrays of the sections that it names.
//!
//! A `segment` section starts a segment, and the sections up to the next one belong to it. A new
//! kind of content gets a new name here, and no new version. What a name means never changes.

use std::fmt::Write;

use bytemuck::Pod;

use super::format1::skip_tiles;
use super::{Costs, Method, Segment};
use crate::base::{Array, BlobReader, BlobWriter, Error, Result, intact};
use crate::fastscan::FastScan;
use crate::lists::Lists;
use crate::screen::ivf::Region;
use crate::screen::{BitScreen, InvertedFile, KdTree, Screen};
use crate::space::{RowKind, Rows};
use crate::table::Tables;
use crate::tree::Forest;

#[derive(Default)]
struct Sections {
    /// A line for each section: its name and how many arrays it has.
    contents: String,
    arrays: BlobWriter,
}

impl Sections {
    fn add(&mut self, name: &str, write: impl FnOnce(&mut BlobWriter) -> Result<()>) -> Result<()> {
        let before = self.arrays.blobs.len();
        write(&mut self.arrays)?;
        let _ = writeln!(self.contents, "{name} {}", self.arrays.blobs.len() - before);
        Ok(())
    }

    fn add_array<T: Pod>(&mut self, name: &str, array: &Array<T>) -> Result<()> {
        self.add(name, |out| {
            out.array(array);
            Ok(())
        })
    }

    fn add_segment(&mut self, segment: &Segment) -> Result<()> {
        self.add("segment", |out| {
            segment.rows.write(out)?;
            out.array(&segment.ids);
            out.array(&segment.by_id);
            out.array(&segment.live.tombstones);
            let Costs { scan, stream, lookup, entry } = segment.costs;
            out.floats(&[scan, stream, lookup, entry])
        })?;
        if let Some(labels) = &segment.labels {
            self.add("labels", |out| {
                out.ragged(labels);
                Ok(())
            })?;
            self.add_array("label-order", &segment.by_label)?;
        }
        match &segment.screen {
            Some(Screen::Bits(screen)) => self.add("bit-screen", |out| screen.write(out))?,
            Some(Screen::Ivf(file)) => {
                for (at, region) in file.regions.iter().enumerate() {
                    let name = if region.is_cluster() { "ivf-cluster" } else { "ivf-region" };
                    self.add(name, |out| region.write(file.regions[..at].last(), out))?;
                    if !region.shortfalls.is_empty() {
                        self.add_array("ivf-shortfalls", &region.shortfalls)?;
                    }
                }
                if !file.heads.is_empty() {
                    self.add_array("ivf-heads", &file.heads)?;
                }
            }
            Some(Screen::Tree(tree)) => self.add("k-d-tree", |out| tree.write(out))?,
            None => {}
        }
        if let Some(fast) = &segment.fast {
            self.add("fast-scan", |out| fast.write(out))?;
        }
        if let Some(lists) = &segment.lists {
            self.add("lists", |out| lists.write(out))?;
        }
        for tables in &segment.tables {
            let on_bits = tables.family.is_minhash() && segment.rows.kind() == RowKind::Codes;
            self.add(if on_bits { "bit-minhash-tables" } else { "tables" }, |out| {
                tables.write(out)
            })?;
            if let Some(chains) = tables.chains() {
                self.add_array("table-chains", chains)?;
            }
        }
        for forest in &segment.forests {
            self.add("forest", |out| forest.write(out))?;
        }
        match segment.method {
            Method::Cheapest => Ok(()),
            Method::Tables => self.add("forced-tables", |_| Ok(())),
        }
    }
}

pub(super) fn write(segments: &[Segment], out: &mut BlobWriter) -> Result<()> {
    let mut sections = Sections::default();
    segments.iter().try_for_each(|segment| sections.add_segment(segment))?;
    out.array(&Array::copy_of(sections.contents.as_bytes())?);
    out.blobs.append(&mut sections.arrays.blobs);
    Ok(())
}

pub(super) fn read(from: &mut BlobReader) -> Result<Vec<Segment>> {
    let (contents, mut segments) = (from.array::<u8>()?, Vec::new());
    for line in String::from_utf8_lossy(&contents).lines() {
        let (name, count) = line.split_once(' ').unwrap_or((line, ""));
        let before = from.0.len();
        match (name, segments.last_mut()) {
            ("segment", _) => segments.push(read_segment(from)?),
            (_, Some(segment)) => read_part(name, from, segment)?,
            (_, None) => return Err(unknown(name)),
        }
        intact(count.parse() == Ok(before - from.0.len()), "table of contents")?;
    }
    Ok(segments)
}

fn read_segment(from: &mut BlobReader) -> Result<Segment> {
    let (rows, ids, by_id) = (Rows::read(from)?, from.array()?, from.array()?);
    let mut segment = Segment::restored(rows, ids, by_id, None, from.array()?)?;
    let [scan, stream, lookup, entry] = from.floats()?;
    segment.costs = Costs { scan, stream, lookup, entry };
    Ok(segment)
}

fn read_part(name: &str, from: &mut BlobReader, segment: &mut Segment) -> Result<()> {
    let rows = &segment.rows;
    match name {
        "labels" => intact(segment.labels.insert(from.ragged()?).count() == rows.len(), "labels")?,
        "label-order" => segment.by_label = from.row_numbers(&[rows.len()], rows.len())?,
        "bit-screen" => segment.screen = Some(Screen::Bits(BitScreen::read(from, rows)?)),
        "ivf-region" | "ivf-cluster" => {
            let previous = segment.inverted_file().and_then(|file| file.regions.last());
            add_region(Region::read(from, rows, previous, name == "ivf-cluster")?, segment)
        }
        "ivf-shortfalls" | "ivf-heads" => {
            let Some(Screen::Ivf(file)) = &mut segment.screen else { return intact(false, name) };
            match file.regions.last_mut().filter(|_| name == "ivf-shortfalls") {
                Some(region) => region.read_shortfalls(from)?,
                None => file.read_heads(from, rows.len())?,
            }
        }
        "k-d-tree" => segment.screen = Some(Screen::Tree(KdTree::read(from, rows)?)),
        // Only earlier releases wrote these three.
        "cells" => add_region(Region::read_cells(from, rows)?, segment),
        "tile-screen" => skip_tiles(from)?,
        "shells" => from.skip(1)?,
        "fast-scan" => segment.fast = Some(FastScan::read(from, rows)?.into()),
        "lists" => segment.lists = Some(Lists::read(from, rows)?),
        "tables" => segment.tables.push(Tables::read(from, rows, false)?),
        "bit-minhash-tables" => segment.tables.push(Tables::read(from, rows, true)?),
        "table-chains" => match segment.tables.last_mut() {
            Some(tables) => tables.read_chains(from)?,
            None => intact(false, "chains")?,
        },
        "forest" => segment.forests.push(Forest::read(from, rows)?),
        "forced-tables" => segment.method = Method::Tables,
        _ => return Err(unknown(name)),
    }
    Ok(())
}

fn add_region(region: Region, segment: &mut Segment) {
    match &mut segment.screen {
        Some(Screen::Ivf(file)) => file.regions.push(region),
        screen => {
            *screen =
                Some(Screen::Ivf(InvertedFile { regions: vec![region], ..Default::default() }))
        }
    }
}

fn unknown(name: &str) -> Error {
    Error::File(format!(
        "the file has a section {name:?} that this release does not know: upgrade robust_ann"
    ))
}
