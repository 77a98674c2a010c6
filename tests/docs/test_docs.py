"""The manual and the code name the same things."""

import ast
import re

from django.core.management import get_commands, load_command_class
from django.core.management.base import BaseCommand
from django.utils.module_loading import import_string

from schoolsoft_auth import checks

from ..manual import code_in
from ..tools import ROOT

PAGES = sorted((ROOT / "docs").rglob("*.md"))
DOCS = "\n".join(page.read_text() for page in PAGES)
SETTINGS_PAGE = (ROOT / "docs/settings.md").read_text()


def test_every_setting_is_described_and_no_other():
    assert set(re.findall(r"SCHOOLSOFT_[A-Z0-9_]+", DOCS)) == checks.KNOWN
    assert set(re.findall(r"(?m)^\| `(SCHOOLSOFT_\w+)`", SETTINGS_PAGE)) == checks.KNOWN


def test_every_check_is_described_and_no_other():
    own = re.findall(r'"([EW]\d{3})"', (ROOT / "schoolsoft_auth/checks.py").read_text())
    ids = {f"schoolsoft_auth.{number}" for number in own}
    ids |= set(
        re.findall(r"schoolsoft_auth\.W\d{3}", (ROOT / "schoolsoft_auth/fields.py").read_text())
    )
    ids |= set(re.findall(r'id="(.*?)"', (ROOT / "schoolsoft_auth/oauth2/checks.py").read_text()))
    assert set(re.findall(r"schoolsoft_\w+\.[EW]\d{3}", SETTINGS_PAGE)) == ids


def test_every_command_and_option_is_described():
    usual = set(BaseCommand().create_parser("", "")._option_string_actions)
    names = [name for name, app in get_commands().items() if app == "schoolsoft_auth"]
    assert len(names) == 4
    for name in names:
        options = (
            load_command_class("schoolsoft_auth", name)
            .create_parser("", name)
            ._option_string_actions
        )
        assert [word for word in {name, *options} - usual if word not in DOCS] == []


def test_every_public_name_exists():
    rows = re.findall(r"(?m)^\| `([\w.]+)` \| (`.*?) \|", (ROOT / "docs/reference.md").read_text())
    assert len(rows) > 10
    for module, names in rows:
        for name in re.findall(r"`(\w+)`", names):
            assert import_string(f"schoolsoft_auth.{module}.{name}") is not None


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_readme_lists_every_page_and_no_link_is_broken():
    readme = ROOT / "README.md"
    assert [page for page in PAGES if f"({page.relative_to(ROOT)})" not in readme.read_text()] == []
    for page in [readme, ROOT / "CONTRIBUTING.md", *PAGES]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            assert not anchor or anchor in anchors(linked), (page.name, target, anchor)


def test_the_log_lines_in_troubleshooting_are_in_the_source():
    source = "".join(path.read_text() for path in (ROOT / "schoolsoft_auth").rglob("*.py"))
    page = (ROOT / "docs/troubleshooting.md").read_text()
    cells = re.findall(r"(?m)^\| (`.*?) \|", page) + re.findall(r"log says (`.*?`)", page)
    lines = [line for cell in cells for line in re.findall(r"`(.*?)`", cell)]
    assert (len(lines) > 20, [line for line in lines if line not in source]) == (True, [])


def test_every_private_hooks_test_says_what_is_used_where_and_why():
    module = ast.parse((ROOT / "tests/hooks/test_private_hooks.py").read_text())
    docstrings = {
        node.name: ast.get_docstring(node) or ""
        for node in module.body
        if isinstance(node, ast.FunctionDef) and node.name.startswith("test_")
    }
    form = re.compile(r"Hook: .+\n\nUsed in `.+`\sto\s.+", re.S)
    assert len(docstrings) > 30
    assert [name for name, text in docstrings.items() if not form.match(text)] == []


def test_the_sample_test_for_contributors_passes(schoolsoft, student, client):
    exec(code_in("CONTRIBUTING.md")[0], names := {})
    names["test_outage_during_refresh_keeps_the_refresh_token"](schoolsoft, student, client)
    assert schoolsoft.steps() == ["refresh", "refresh"]
