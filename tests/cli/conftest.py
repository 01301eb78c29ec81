import shlex

import pytest
from click.testing import CliRunner

from robust_ann.cli import main


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run():
    """Runs a command in this process, and checks its exit status."""

    def run(command, input=None, status=0):
        result = CliRunner().invoke(main, shlex.split(command), input, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def refused(run):
    """Runs a command that must fail with one line, and returns that line."""

    def refused(command, input=None, status=1):
        result = run(command, input, status)
        (line,) = result.stderr.splitlines()
        assert line.startswith("robust-ann: ") and not result.stdout
        return line

    return refused
