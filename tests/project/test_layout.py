"""The package has four layers, and imports point downward. See docs/architecture.md."""

import ast
import graphlib
import importlib.util

from ..tools import ROOT, python

# From the bottom up. A module may import from its own layer and from those below it.
LAYERS = {
    "foundation": "__init__ authv2 circuit_breaker conf exceptions http logs protocol "
    "redaction schools signals storage",
    "models": "fields grants migrations models saving",
    "services": "accounts health signin tokens",
    "entry": "admin api apps backends checks client decorators forms management middleware "
    "mixins oauth2 pages templatetags testing urls views",
}
RANK = {name: rank for rank, names in enumerate(LAYERS.values()) for name in names.split()}
# The public Grant.disconnect() imports the service that does the work when it is called.
LATE_IMPORT = ("schoolsoft_auth.grants", "schoolsoft_auth.accounts.ending")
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


GRAPH = {
    module: {other for other in imports_of(module) if (module, other) != LATE_IMPORT}
    for module in MODULES
}
EDGES = {(top(a), top(b)) for a in GRAPH for b in GRAPH[a] if top(a) != top(b)}


def reachable_from(module):
    found = set()
    queue = [module]
    while queue:
        current = queue.pop()
        queue += GRAPH[current] - found
        found |= GRAPH[current]
    return found


def test_imports_point_downward():
    assert [(a, b) for a, b in EDGES if RANK[a] < RANK[b]] == []
    assert ("views", "signin") in EDGES


def test_neither_modules_nor_packages_import_each_other_in_a_cycle():
    packages = {name: {b for a, b in EDGES if a == name} for name in RANK}
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)
    assert len(list(graphlib.TopologicalSorter(packages).static_order())) == len(RANK)


def test_the_optional_packages_are_not_imported_by_the_rest():
    optional = {"api", "management", "oauth2", "testing"}
    assert {(a, b) for a, b in EDGES if b in optional} == {("management", "testing")}


def test_the_sandboxes_and_oauth2_do_not_use_the_schoolsoft_protocol_code():
    assert not {("testing", "authv2"), ("testing", "http"), ("oauth2", "authv2")} & EDGES


def test_the_middleware_imports_no_view():
    imported = set(map(top, reachable_from("schoolsoft_auth.middleware")))
    assert ("pages" in imported, "views" in imported) == (True, False)


def test_the_models_leave_calls_groups_and_signals_to_the_services():
    for module in ("grants", "models", "oauth2.models"):
        direct = {name.partition(".")[2] for name in GRAPH[f"schoolsoft_auth.{module}"]}
        assert not direct & {"circuit_breaker", "http.transport", "signals"}
        assert not set(map(top, GRAPH[f"schoolsoft_auth.{module}"])) & {"accounts", "tokens"}


def test_the_protocol_code_imports_no_django_and_the_helpers_no_pytest():
    for module, unwanted in (("authv2.server", "django"), ("testing", "pytest")):
        code = f"import sys, schoolsoft_auth.{module}; print({unwanted!r} in sys.modules)"
        assert python("-c", code).stdout == "False\n"
