import doctest
from pathlib import Path

from robust_ann.readers import ReadOptions

PAGE = Path(__file__).parents[2] / "docs" / "files.md"


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = PAGE.read_text(encoding="utf-8").replace("```", "")
    examples = doctest.DocTestParser().get_doctest(text, {}, PAGE.name, None, 0)
    result = doctest.DocTestRunner().run(examples)
    assert result.attempted and not result.failed


def test_every_option_is_listed():
    text = PAGE.read_text(encoding="utf-8")
    assert [name for name in ReadOptions.__annotations__ if f"| `{name}` |" not in text] == []
