use std::path::PathBuf;

use numpy::{Element, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{PyList, PyString};

use super::context::PyCallContext;
use super::rows::{Ids, PyMetric, PyRows, row_numbers};
use super::screens::{PyAxes, PyShape};
use crate::base::{Allowance, Array, Error, Key, Result, require, rng_stream, try_vec};
use crate::family::{Family, Kind, Shape};
use crate::fastscan::FastScan;
use crate::screen::ivf::Blueprint;
use crate::screen::{BitScreen, InvertedFile, KdTree, Screen};
use crate::store::{Costs, Method, Segment};
use crate::table::{Check, Tables};

#[derive(Clone)]
#[pyclass(frozen, weakref, name = "Segment", module = "robust_ann._core")]
pub struct PySegment(pub Segment);

pub fn borrowed<'a>(segments: &'a [Bound<PySegment>]) -> Vec<&'a Segment> {
    segments.iter().map(|segment| &segment.get().0).collect()
}

/// A list of labels. PyO3's own conversion aborts if memory runs out.
fn texts(labels: &Bound<PyAny>) -> PyResult<Vec<Option<PyBackedStr>>> {
    let mut texts = try_vec(labels.len()?)?;
    for label in labels.try_iter()? {
        texts.push(label?.extract()?);
    }
    Ok(texts)
}

/// At most `len` items as an array, without aborting either.
fn array<T: Element>(
    py: Python<'_>,
    len: usize,
    items: impl Iterator<Item = T>,
) -> PyResult<Bound<'_, PyArray1<T>>> {
    let mut all = try_vec(len)?;
    all.extend(items);
    Ok(PyArray1::from_vec(py, all))
}

/// The attributes of `planning.layout.Layout`.
#[derive(FromPyObject)]
struct Layout {
    family: String,
    radius: f64,
    tables: usize,
    width: usize,
    slot_bits: usize,
    flips: usize,
    blocks: usize,
    p: f64,
    cell: f64,
    prefix_words: usize,
    is_chained: bool,
}

impl Layout {
    fn kind(&self, centre: &[f64]) -> Result<Kind> {
        Ok(match self.family.as_str() {
            "bits" => Kind::SampledBits,
            "blocks" => Kind::MultiIndex { blocks: self.blocks },
            "signs" => Kind::SimHash,
            "cells" => {
                Kind::PStable { p: self.p, cell: self.cell, centre: Array::copy_of(centre)? }
            }
            "minhash" => Kind::MinHash,
            other => return Err(Error::Invalid(format!("unknown family {other:?}"))),
        })
    }
}

impl PySegment {
    fn changed(&self, change: impl FnOnce(&mut Segment)) -> Self {
        let mut segment = self.0.clone();
        change(&mut segment);
        Self(segment)
    }

    fn with_screen(&self, screen: Screen) -> Self {
        self.changed(|segment| segment.screen = Some(screen))
    }
}

#[pymethods]
impl PySegment {
    #[new]
    fn new(
        rows: &PyRows,
        ids: PyReadonlyArray1<i64>,
        labels: Option<&Bound<PyAny>>,
    ) -> PyResult<Self> {
        let (given, mut labels) = (labels.map(texts).transpose()?, None);
        if let Some(given) = &given {
            labels.insert(try_vec(given.len())?).extend(given.iter().map(Option::as_deref));
        }
        Ok(Self(Segment::new(rows.0.clone(), Array::copy_of(ids.as_slice()?)?, labels)?))
    }

    #[staticmethod]
    #[pyo3(signature = (parts, call, keep_removed=false))]
    fn merge(
        py: Python,
        parts: Vec<Bound<Self>>,
        call: &PyCallContext,
        keep_removed: bool,
    ) -> PyResult<Self> {
        let parts = borrowed(&parts);
        // Giving up the GIL costs more than a small merge, if another thread then takes it.
        if parts.iter().map(|part| part.rows.bytes()).sum::<usize>() < 1 << 16 {
            return Ok(Self(Segment::merge(&parts, keep_removed)?));
        }
        Ok(Self(call.run(py, |_| Segment::merge(&parts, keep_removed))?))
    }

    fn __len__(&self) -> usize {
        self.0.len()
    }

    #[getter]
    fn live(&self) -> usize {
        self.0.live()
    }

    #[getter]
    fn rows(&self) -> PyRows {
        PyRows(self.0.rows.clone())
    }

    #[getter]
    fn is_mapped(&self) -> bool {
        self.0.ids.is_mapped()
    }

    #[getter]
    fn stored_bytes(&self) -> usize {
        self.0.stored_bytes()
    }

    fn span(&self, py: Python, start: usize, end: usize) -> PyResult<Self> {
        Ok(Self(py.detach(|| self.0.span(start..end))?))
    }

    #[getter]
    fn built_bytes(&self) -> usize {
        self.0.built_bytes()
    }

    #[getter]
    fn table_counts(&self) -> Vec<usize> {
        self.0.tables.iter().map(Tables::count).collect()
    }

    #[getter]
    fn has_chains(&self) -> bool {
        self.0.tables.iter().any(|tables| tables.chains().is_some())
    }

    #[getter]
    fn cells(&self) -> usize {
        self.0.inverted_file().map_or(0, InvertedFile::cells)
    }

    #[getter]
    fn axes(&self) -> usize {
        match self.0.wide_screen.as_deref().or(self.0.screen.as_ref()) {
            Some(Screen::Ivf(file)) => file.axes(),
            _ => 0,
        }
    }

    fn with_wide_screen_of(&self, wider: &Self) -> Self {
        self.changed(|segment| segment.wide_screen = wider.0.screen.clone().map(Into::into))
    }

    #[getter]
    fn regions(&self) -> usize {
        self.0.inverted_file().map_or(0, |file| file.regions.len())
    }

    #[getter]
    fn has_screen(&self) -> bool {
        self.0.screen.is_some()
    }

    fn route(&self, metric: &PyMetric) -> &'static str {
        crate::search::route_name(metric.0, &self.0)
    }

    #[getter]
    fn list_radius(&self) -> Option<f64> {
        self.0.lists.as_ref().map(|lists| lists.radius())
    }

    #[getter]
    fn list_bytes(&self) -> usize {
        self.0.lists.as_ref().map_or(0, |lists| lists.bytes())
    }

    fn live_rows<'py>(&self, py: Python<'py>) -> PyResult<Ids<'py>> {
        array(py, self.0.len(), self.0.live_rows().map(|row| row as i64))
    }

    /// The live rows, with near ones together if the screen has such an order.
    fn live_rows_nearby<'py>(&self, py: Python<'py>) -> PyResult<Ids<'py>> {
        let Some(order) = self.0.screen_order()? else { return self.live_rows(py) };
        let rows = order.iter().map(|&row| row as usize);
        let live = rows.filter(|&row| row < self.0.len() && self.0.is_live(row));
        array(py, self.0.len(), live.map(|row| row as i64))
    }

    /// Each live row's distance from itself, which is not 0 under inner product.
    fn own_distances<'py>(
        &self,
        metric: &Bound<'py, PyMetric>,
        call: &PyCallContext,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let (py, metric, rows) = (metric.py(), metric.get().0, &self.0.rows);
        let distances = call.run(py, |_| {
            let mut distances = try_vec(self.0.live())?;
            distances.extend(
                self.0.live_rows().map(|row| metric.distance(rows.row(row), rows.row(row))),
            );
            Ok(distances)
        })?;
        Ok(PyArray1::from_vec(py, distances))
    }

    fn find<'py>(&self, py: Python<'py>, ids: PyReadonlyArray1<i64>) -> PyResult<Ids<'py>> {
        let row = |&id: &i64| self.0.find(id).map_or(-1, |row| row as i64);
        array(py, ids.len()?, ids.as_array().iter().map(row))
    }

    #[staticmethod]
    fn hold<'py>(
        segments: Vec<Bound<Self>>,
        ids: PyReadonlyArray1<'py, i64>,
    ) -> PyResult<Bound<'py, PyArray1<bool>>> {
        let segments = borrowed(&segments);
        let held = |&id: &i64| segments.iter().any(|segment| segment.find(id).is_some());
        array(ids.py(), ids.len()?, ids.as_array().iter().map(held))
    }

    #[staticmethod]
    fn holders<'py>(
        py: Python<'py>,
        segments: Vec<Bound<Self>>,
        labels: &Bound<PyAny>,
    ) -> PyResult<(Ids<'py>, Ids<'py>)> {
        let (labels, allowance) = (texts(labels)?, Allowance::default());
        let (mut places, mut ids) = (Vec::new(), Vec::new());
        for segment in borrowed(&segments) {
            for (place, label) in (0..).zip(&labels) {
                for row in label.iter().flat_map(|label| segment.rows_labelled(label)) {
                    allowance.push(&mut places, place)?;
                    allowance.push(&mut ids, segment.ids[row])?;
                }
            }
        }
        Ok((PyArray1::from_vec(py, places), PyArray1::from_vec(py, ids)))
    }

    fn ids<'py>(&self, rows: PyReadonlyArray1<'py, i64>) -> PyResult<Bound<'py, PyArray1<i64>>> {
        let ids = row_numbers(&rows, self.0.len())?.into_iter().map(|row| self.0.ids[row]);
        array(rows.py(), rows.len()?, ids)
    }

    fn labels<'py>(&self, rows: PyReadonlyArray1<'py, i64>) -> PyResult<Bound<'py, PyList>> {
        let labels = PyList::empty(rows.py());
        for row in row_numbers(&rows, self.0.len())? {
            let text = self.0.label(row).map(String::from_utf8_lossy);
            let text = text.map(|text| PyString::from_bytes(rows.py(), text.as_bytes()));
            labels.append(text.transpose()?)?;
        }
        Ok(labels)
    }

    fn without(&self, rows: PyReadonlyArray1<i64>) -> PyResult<Self> {
        Ok(Self(self.0.without(row_numbers(&rows, self.0.len())?.into_iter())?))
    }

    fn only(&self, ids: PyReadonlyArray1<i64>) -> PyResult<Self> {
        Ok(Self(self.0.only_ids(ids.as_slice()?)?))
    }

    fn with_planes(&self, py: Python, words: usize, call: &PyCallContext) -> PyResult<Self> {
        let planes = call.run(py, |context| BitScreen::build(&self.0.rows, words, context))?;
        Ok(self.with_screen(Screen::Bits(planes)))
    }

    fn with_inverted_file(
        &self,
        metric: &Bound<PyMetric>,
        regions: Vec<(PyAxes, PyShape)>,
        assignment: &[u8],
        radius: Option<f64>,
        memory_and_folder: (usize, Option<PathBuf>),
        call: &PyCallContext,
    ) -> PyResult<(Self, [f64; 4])> {
        let (py, metric) = (metric.py(), metric.get().0);
        let (memory, folder) = memory_and_folder;
        let regions = regions.into_iter().map(|(axes, shape)| Ok((axes.checked()?, shape.into())));
        let regions = &regions.collect::<PyResult<Vec<_>>>()?;
        let (file, work) = call.run(py, |context| {
            let blueprint =
                Blueprint { regions, assignment, radius, memory, folder: folder.as_deref() };
            InvertedFile::build(metric, &self.0.rows, blueprint, context)
        })?;
        let totals = [work.groups, work.tails, work.products, work.rows];
        Ok((self.with_screen(Screen::Ivf(file)), totals.map(|x| x as f64 / work.queries as f64)))
    }

    fn with_kd_tree(&self, py: Python, metric: &PyMetric, call: &PyCallContext) -> PyResult<Self> {
        let unit = metric.0.is_angular();
        let tree = call.run(py, |context| KdTree::build(&self.0.rows, unit, context))?;
        Ok(self.with_screen(Screen::Tree(tree)))
    }

    fn with_fast_path(
        &self,
        py: Python,
        metric: &PyMetric,
        axes: PyAxes,
        call: &PyCallContext,
    ) -> PyResult<Self> {
        let axes = axes.checked()?;
        let fast =
            call.run(py, |context| FastScan::build(metric.0, &self.0.rows, &axes, context))?;
        Ok(self.changed(|segment| segment.fast = Some(fast.into())))
    }

    #[getter]
    fn has_fast_path(&self) -> bool {
        self.0.fast.is_some()
    }

    fn without_tables(&self) -> Self {
        self.changed(|segment| segment.tables.clear())
    }

    fn takes_fast_path(&self, k: usize) -> bool {
        crate::search::fast_path(&self.0, k).is_some()
    }

    fn with_screen_like(
        &self,
        py: Python,
        model: &Self,
        memory: usize,
        call: &PyCallContext,
    ) -> PyResult<Self> {
        let Some(screen) = &model.0.screen else { return Ok(self.changed(|_| ())) };
        let Some(screen) = call.run(py, |context| screen.like(&self.0.rows, memory, context))?
        else {
            return Ok(self.changed(|_| ()));
        };
        let (share, Costs { scan, stream, .. }) =
            (self.0.len() as f64 / model.0.len() as f64, model.0.costs);
        Ok(self.with_screen(screen).with_costs(scan * share, stream * share, 0.0, 0.0))
    }

    fn with_tables(
        &self,
        layout: Layout,
        centre: PyReadonlyArray1<f64>,
        key: Key,
        call: &PyCallContext,
    ) -> PyResult<Self> {
        let Layout { tables, width, slot_bits, flips, radius, .. } = layout;
        let check =
            if layout.is_chained { Check::Chain } else { Check::Prefix(layout.prefix_words) };
        let (kind, mut segment) = (layout.kind(centre.as_slice()?)?, self.0.clone());
        segment.tables.push(call.run(centre.py(), |context| {
            let shape = Shape { tables, width, slot_bits, flips };
            let family = Family::draw(&kind, shape, &self.0.rows, &mut rng_stream(&key, 0))?;
            Tables::build(&self.0.rows, family, radius, check, context)
        })?);
        Ok(Self(segment))
    }

    fn with_tables_of(&self, py: Python, earlier: &Self, call: &PyCallContext) -> PyResult<Self> {
        require(self.0.rows.comparable(&earlier.0.rows), "the rows differ in kind or dimension")?;
        let tables = call.run(py, |context| {
            earlier.0.tables.iter().map(|tables| tables.extended(&self.0.rows, context)).collect()
        })?;
        Ok(self.changed(|segment| segment.tables = tables))
    }

    fn with_costs(&self, scan: f64, stream: f64, lookup: f64, entry: f64) -> Self {
        self.changed(|segment| segment.costs = Costs { scan, stream, lookup, entry })
    }

    #[getter]
    fn costs(&self) -> (f64, f64, f64, f64) {
        let Costs { scan, stream, lookup, entry } = self.0.costs;
        (scan, stream, lookup, entry)
    }

    fn with_forced_tables(
        &self,
        py: Python,
        memory: usize,
        call: &PyCallContext,
    ) -> PyResult<Self> {
        let mut forced = self.changed(|segment| segment.method = Method::Tables);
        if let Some(Screen::Ivf(file)) = &mut forced.0.screen {
            call.run(py, |context| file.add_heads(self.0.len(), memory, context))?;
        }
        Ok(forced)
    }
}
