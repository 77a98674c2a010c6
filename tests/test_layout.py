"""Imports point one way."""

import ast
import graphlib
import importlib.util

from .tools import ROOT, python

PACKAGE = ROOT / "schoolsoft_auth"
# From the bottom up. A module may import from its own layer and from those before it.
LAYERS = {
    "base": "conf exceptions schools signals",
    "wire": "authv2",
    "storage": "fields grants groups keys lookup migrations models saving transactions",
    "services": "accounts backends caching client directory keeper lease lines pending refresh "
    "sessions signin threads throttle users",
    "entry": "admin apps checks decorators forms middleware mixins responses urls views",
    "testing": "testing",
    "commands": "management",
    "opt-in": "api oauth2",
}
RANK = {name: rank for rank, names in enumerate(LAYERS.values()) for name in names.split()}


def imports():
    """Yield (importer, imported), as the names just below the package."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                source = "." * getattr(node, "level", 0) + (getattr(node, "module", "") or "")
                prefix = source and importlib.util.resolve_name(source, ".".join(parts[:-1])) + "."
                for target in ((prefix + alias.name).split(".") for alias in node.names):
                    if target[0] == "schoolsoft_auth" and target[1] != parts[1]:
                        yield parts[1], target[1]


def test_imports_point_downward_and_make_no_cycle():
    edges = set(imports())
    assert [(a, b) for a, b in edges if RANK[a] < RANK[b]] == []
    assert ("testing", "authv2") not in edges
    graphlib.TopologicalSorter({a: {b for x, b in edges if x == a} for a, _ in edges}).prepare()


def test_the_wire_imports_no_django_and_the_helpers_no_pytest():
    for module, unwanted in (("authv2.steps", "django"), ("testing", "pytest")):
        code = f"import sys, schoolsoft_auth.{module}; print({unwanted!r} in sys.modules)"
        assert python("-c", code).stdout == "False\n"
