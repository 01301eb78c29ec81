"""Runs the examples of README.md and of every page in docs/.

The blocks of a page share their names and an empty folder. A `pycon` block is a doctest. A `text`
block right after a `python` block is what that must print. In both, `...` matches anything.
"""

import doctest
import inspect
import re
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

import robust_ann as ra
from robust_ann import algorithms, audit, readers
from robust_ann.readers import ReadOptions

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^```(?P<kind>python|pycon)\n(?P<code>.*?)^```$(?:\n+```text\n(?P<output>.*?)^```$)?",
    re.MULTILINE | re.DOTALL,
)
OPTIONAL_IMPORT = re.compile(
    r"^(?:>>> )?(?:import|from) (faiss|datasketch|langchain_core|threatexchange|umap|scanpy)\b",
    re.MULTILINE,
)
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def run_examples(page, capsys):
    """Returns the missing packages, whose blocks were passed over."""
    text, names, missing = text_of(page), {"__name__": "__main__"}, set()
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == len(re.findall(r"``` *py", text)), "a Python block would not be run"
    for block in blocks:
        code, line = block["code"], text.count("\n", 0, block.start("code"))
        absent = {name for name in OPTIONAL_IMPORT.findall(code) if not find_spec(name)}
        missing |= absent
        if absent:
            continue
        if block["kind"] == "pycon":
            test = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), line)
            report = []
            runner = doctest.DocTestRunner(verbose=False, optionflags=FLAGS)
            result = runner.run(test, out=report.append, clear_globs=False)
            assert result.attempted and not result.failed, "".join(report)
            names.update(test.globs)
        else:
            capsys.readouterr()
            exec(compile("\n" * line + code, str(page), "exec"), names)
            printed, expected = capsys.readouterr().out, block["output"]
            assert expected is None or doctest.OutputChecker().check_output(
                expected, printed, FLAGS
            ), f"the block at {page.name}:{line} printed:\n{printed}"
    return missing


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if missing := run_examples(page, capsys):
        pytest.skip(f"all blocks ran but those that need {' or '.join(sorted(missing))}")


@pytest.mark.parametrize(
    "text",
    [
        "```python\nassert False\n```\n",
        "```python\nprint(1)\n```\n\n```text\n2\n```\n",
        "```pycon\n>>> 1\n2\n```\n",
        "- A list:\n  ```python\n  pass\n  ```\n",
    ],
)
def test_a_wrong_example_fails(text, tmp_path, capsys):
    page = tmp_path / "page.md"
    page.write_text(text)
    with pytest.raises(AssertionError):
        run_examples(page, capsys)


def test_every_reader_option_is_listed():
    text = text_of("docs/files.md")
    assert [name for name in ReadOptions.__annotations__ if f"| `{name}` |" not in text] == []


def test_every_public_name_is_in_the_reference():
    members = [name for name in dir(ra.Index) if not name.startswith("_")]
    names = [*ra.__all__, *members, *inspect.signature(ra.Index).parameters]
    text = text_of("docs/api.md")
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []


def test_every_public_property_has_a_docstring():
    modules = [ra, algorithms, audit, readers]
    if find_spec("distributed"):
        modules.append(import_module("robust_ann.integrations.dask"))
    classes = filter(inspect.isclass, (getattr(x, name) for x in modules for name in x.__all__))
    documented = {
        f"{kind.__name__}.{name}": bool(member.__doc__)
        for kind in classes
        for name, member in inspect.getmembers(kind, lambda member: isinstance(member, property))
        if not name.startswith("_")
    }
    assert "Index.plan" in documented
    assert [name for name in documented if not documented[name]] == []
