"""Imports point one way."""

import ast
import graphlib
import importlib.util

from .tools import ROOT, python

# From the bottom up. A module may import from its own layer and from those before it.
LAYERS = {
    "base": "__init__ conf exceptions schools secrecy signals",
    "wire": "wire",
    "protocol": "authv2",
    "rows": "fields grants migrations models storage",
    "tokens": "tokens",
    "signin": "signin",
    "entry": "admin apps backends checks client compat decorators forms middleware mixins responses "
    "urls views",
    "testing": "testing",
    "commands": "management",
    "opt-in": "api oauth2",
}
RANK = {name: rank for rank, names in enumerate(LAYERS.values()) for name in names.split()}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "schoolsoft_auth").rglob("*.py")
}


def imports_of(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            source = "." * getattr(node, "level", 0) + (getattr(node, "module", "") or "")
            source = source and importlib.util.resolve_name(source, module.rpartition(".")[0])
            for alias in node.names:
                names = f"{source}.{alias.name}".lstrip("."), source, f"{source}.__init__"
                yield from [name for name in names if name in MODULES][:1]


def top(module):
    return module.split(".")[1]


def test_every_module_has_a_layer():
    assert set(map(top, MODULES)) == set(RANK)


def test_imports_point_downward_and_make_no_cycle():
    graph = {module: set(imports_of(module)) for module in MODULES}
    edges = {(top(module), top(other)) for module in graph for other in graph[module]}
    assert [(a, b) for a, b in edges if RANK[a] < RANK[b]] == []
    assert ("views", "signin") in edges
    assert not {("testing", "authv2"), ("testing", "wire"), ("oauth2", "authv2")} & edges
    graphlib.TopologicalSorter(graph).prepare()


def test_the_wire_imports_no_django_and_the_helpers_no_pytest():
    for module, unwanted in (("authv2.steps", "django"), ("testing", "pytest")):
        code = f"import sys, schoolsoft_auth.{module}; print({unwanted!r} in sys.modules)"
        assert python("-c", code).stdout == "False\n"
