"""Each place that a new metric must reach. Add its record, and the failures here are the list.

The first asks for a case in `oracle.py`, on which the other folders then test the index itself.
"""

import ast
import json
import math
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from oracle import ALL_CASES, assert_balls, pick

import robust_ann as ra
from robust_ann import audit, readers
from robust_ann._inputs.space import Space
from robust_ann._metrics import METRICS
from robust_ann.cli import main

PACKAGE, ROOT = Path(ra.__file__).parent, Path(__file__).parents[1]


@pytest.fixture(params=METRICS.values(), ids=str)
def metric(request):
    return request.param


@pytest.fixture
def case(metric):
    cases = {case.metric: case for case in ALL_CASES}
    assert metric.name in cases, "give it a case and a brute-force distance in oracle.py"
    return cases[metric.name]


def test_only_the_records_spell_a_name():
    spelt = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and node.value in METRICS
    }
    assert spelt == {"_metrics.py"}


def test_the_core_and_the_record_agree_with_brute_force(metric, case):
    rows, context = case.rows(60), ra._core.CallContext(1)
    stored, space = Space.checked(metric.name, case.p).read(rows, context)
    distances = space.core.distances(stored, stored, context)
    np.testing.assert_allclose(distances, case.distances(rows, rows), rtol=1e-9, atol=1e-12)
    assert metric.least <= distances.min() < distances.max() <= space.largest_distance
    assert (distances % 1 == 0).all() == metric.counts_bits
    assert (space.largest_distance == math.inf) == (space.power is not None or metric.is_product)


@pytest.mark.parametrize("method", ["scan", "tables"])
def test_the_planner_builds_its_screen_and_its_family(metric, case, method):
    rows = case.rows(600)
    if method == "tables" and not metric.family:
        with pytest.raises(ValueError, match="needs a hash family"):
            case.index(rows, method=method)
        return
    index, queries = case.index(rows, method=method, seed=1), pick(rows, range(10))
    (built,) = index._now.ledger.built
    if method == "scan":
        assert built.screened
    else:
        assert built.layout.width
        assert built.layout.family.replace("blocks", "bits") == metric.family
    assert_balls(index.search(queries), case.distances(queries, rows), case.radius)


def test_the_paper_s_classes_take_it_or_say_why_not(metric, case):
    rows, options = case.rows(20), {**case.options, "c": 2, "memory": "6MB"}
    if not metric.family:
        options["radius"] = 0.5
        kinds = [kind for kind in ra.Index._kinds.values() if kind is not ra.Index]
        for call in (*kinds, lambda _, **options: ra.compare(20, 100, **options)):
            with pytest.raises(ValueError, match=r"no (hash family|covering).* Index"):
                call(rows, **options)
        return
    assert (ra.ClassicLSH(rows, **options).query(rows)[0] >= 0).all()
    with nullcontext() if metric.has_covering else pytest.raises(ValueError, match="no covering"):
        assert (ra.ForAllIndex(rows, **options).query(rows)[0] >= 0).all()
    names = [row.name for row in ra.compare(20, 100, **options).rows]
    assert ("ForAllIndex" in names) == metric.has_covering


def test_the_audit_measures_it_or_says_why_not(metric, case):
    (row,) = rows = case.rows(1)
    if not metric.family:
        with pytest.raises(ValueError, match="has no walk"):
            audit.probe(bool, row, metric=metric.name, radius=1)
        return

    def distance(query):
        return case.distances([query], rows)[0, 0]

    report = audit.probe(lambda q: distance(q) <= case.radius / 2, row, **case.options, seed=1)
    assert report.evaded and report.distance == pytest.approx(distance(report.miss))


def test_the_readers_and_the_command_line_take_it(metric, case, tmp_path):
    rows, path = case.rows(60), tmp_path / "rows.jsonl"
    if metric.takes_sets:
        rows = [frozenset(map(str, row)) for row in rows]
        lines = [sorted(row) for row in rows]
    else:
        lines = (rows * 1).tolist()
    path.write_text("\n".join(map(json.dumps, lines)))
    exact = case.distances(rows, rows)
    read = readers.read(path, metric.name).rows
    assert_balls(case.index(read).search(read), exact, case.radius)

    flags = [f"--{name}={value}" for name, value in case.options.items() if value]
    saved = str(tmp_path / "index.rann")
    for command in (
        ["build", str(path), *flags, "-o", saved],
        ["search", saved, str(path), "--format=jsonl"],
    ):
        result = CliRunner().invoke(main, command)
        assert result.exit_code == 0, result.output
    printed = [json.loads(line)["distance"] for line in result.stdout.splitlines()]
    np.testing.assert_allclose(sorted(printed), np.sort(exact[exact <= case.radius]), atol=1e-9)


def test_scikit_learn_gets_its_distances(metric, case):
    pytest.importorskip("sklearn")
    from robust_ann.integrations.sklearn import KNeighborsTransformer

    rows = matrix = case.rows(20)
    if metric.least < 0:
        with pytest.raises(ValueError, match="negative distances"):
            KNeighborsTransformer(metric=metric.name).fit(matrix)
        return
    if metric.takes_sets:
        items = frozenset().union(*rows)
        matrix = np.array([[item in row for item in items] for row in rows])
    exact = case.distances(rows, rows) / (matrix.shape[1] if metric.counts_bits else 1)
    for name in (metric.name, *metric.sklearn_aliases):
        graph = KNeighborsTransformer(n_neighbors=19, metric=name, p=case.p).fit_transform(matrix)
        np.testing.assert_allclose(graph.toarray(), exact, atol=1e-9)


def test_the_docs_name_it(metric):
    texts = {"Index": ra.Index.__doc__, "probe": audit.probe.__doc__}
    for page in ("README.md", "docs/api.md", "docs/guarantees.md"):
        texts[page] = (ROOT / page).read_text(encoding="utf-8")
    name = metric.name.replace("_", ".")
    assert [place for place, text in texts.items() if not re.search(name, text, re.I)] == []
