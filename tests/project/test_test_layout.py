"""tests/ mirrors the package, and its test modules stand alone. See CONTRIBUTING.md."""

import ast
import re

from ..tools import ROOT

TESTS = ROOT / "tests"


def dotted_names_in(path):
    """Yield what a module imports, and each dotted path in a string, as a setting takes it."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            source = getattr(node, "module", None) or ""
            yield from (f"{source}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Constant) and re.fullmatch(r"tests\.[\w.]+", str(node.value)):
            yield node.value


def test_each_test_module_at_the_top_mirrors_a_module_of_the_package():
    tested = {path.name.removeprefix("test_") for path in TESTS.glob("test_*.py")}
    assert tested
    assert tested - {path.name for path in (ROOT / "schoolsoft_auth").glob("*.py")} == set()


def test_only_the_neighbours_import_test_modules():
    """They rerun whole suites. What other tests share belongs in a tools.py or a conftest.py."""
    test_modules = {path.stem for path in TESTS.rglob("test_*.py")}
    importers = {
        path.relative_to(TESTS)
        for path in TESTS.rglob("*.py")
        if any(test_modules & set(name.split(".")) for name in dotted_names_in(path))
    }
    assert importers
    assert [str(path) for path in importers if path.parts[0] != "neighbours"] == []
