"""What import-linter cannot see: a name that is taken back out of an enclosing `__init__`."""

import ast
from importlib.util import find_spec, resolve_name
from pathlib import Path

import robust_ann

PACKAGE = Path(robust_ann.__file__).parent


def imports_from_enclosing_packages(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            if f"{package}.".startswith(f"{source}."):
                yield from (f"{source}.{alias.name}" for alias in node.names)


def test_only_modules_are_imported_from_an_enclosing_package():
    found = [
        (x, name) for x in PACKAGE.rglob("*.py") for name in imports_from_enclosing_packages(x)
    ]
    assert "robust_ann._core" in {name for _, name in found}
    assert [(path.name, name) for path, name in found if not find_spec(name)] == []
