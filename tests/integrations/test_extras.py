"""A plug-in loads only when it is used, and names the extra that it lacks."""

import importlib
import subprocess
import sys

import pytest

PLUG_INS = {"langchain": "langchain_core", "threatexchange": "threatexchange"}


@pytest.mark.parametrize("extra", PLUG_INS)
def test_a_missing_extra_is_named(extra, monkeypatch):
    module = f"robust_ann.integrations.{extra}"
    monkeypatch.setitem(sys.modules, PLUG_INS[extra], None)
    monkeypatch.delitem(sys.modules, module, raising=False)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        importlib.import_module(module)


def test_the_package_loads_no_plug_in():
    code = "import sys, robust_ann.integrations; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "robust_ann.index" in loaded and not set(PLUG_INS.values()) & set(loaded)
