"""The demo's main page, against a sandbox that each test controls."""

import ast
import re

import pytest
from django.utils import timezone
from django.utils.html import strip_tags

from ..tools import ROOT

pytestmark = pytest.mark.urls("demo_project.urls")


@pytest.fixture(autouse=True)
def _demo(settings):
    settings.INSTALLED_APPS = ["demo_project", *settings.INSTALLED_APPS]
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {}


@pytest.fixture(params=["student", "guardian"])
def paths(request, schoolsoft, client):
    """The path of each part of the page, with `client` signed in with each role in turn."""
    role = schoolsoft.sign_in(client, request.param).schoolsoft_account.path_role
    week = timezone.localdate().isocalendar().week
    return {
        "lessons": f"rest-api/{role}/calendar/lessons/week/{week}",
        "lunch menu": f"rest-api/lunchmenu/week/{week}",
    }


def shown(client):
    response = client.get("/")
    assert response.status_code == 200
    return " ".join(strip_tags(response.text).split())


def logged(caplog):
    return [each.getMessage() for each in caplog.records if each.name == "demo_project.views"]


def test_only_a_cancelled_lesson_is_marked(client, schoolsoft, paths):
    lessons = [{"name": "Latin", "dayId": 0, "status": 3}, {"name": "Greek", "dayId": 0}]
    schoolsoft.answer(paths["lessons"], lessons)
    text = shown(client)
    assert ("Latin Cancelled" in text, "Greek" in text, text.count("Cancelled")) == (True, True, 1)


@pytest.mark.parametrize(
    ("part", "words", "other"),
    [("lessons", "No lessons", "Fiskgratäng"), ("lunch menu", "no lunch menu", "09:00")],
)
def test_an_empty_part_leaves_the_rest(client, schoolsoft, paths, caplog, part, words, other):
    schoolsoft.answer(paths[part], b"")
    text = shown(client)
    assert (words in text, other in text, "could not" in text) == (True, True, False)
    assert logged(caplog) == []


@pytest.mark.parametrize(("part", "other"), [("lessons", "Fiskgratäng"), ("lunch menu", "09:00")])
def test_a_failed_part_leaves_the_rest_and_logs_its_cause(
    client, schoolsoft, paths, caplog, part, other
):
    for body, status, cause in [
        (b"", 401, "401"),
        (b"", 404, "404"),
        (b"", 503, "503"),
        (b"<html>", 200, "JSON"),
        ({"days": []}, 200, "not a list"),
        ([1], 200, "not a list"),
    ]:
        caplog.clear()
        schoolsoft.answer(paths[part], body, status=status)
        text = shown(client)
        assert f"The {part} could not be loaded" in text
        assert (other in text, "No lessons" in text, "no lunch" in text) == (True, False, False)
        [line] = logged(caplog)
        assert (paths[part] in line, cause in line) == (True, True), line


def test_a_sign_in_that_ends_during_a_part_leads_to_the_login_page(client, schoolsoft, paths):
    schoolsoft.revoke_tokens()
    schoolsoft.expire_cookies()
    assert client.get("/")["Location"] == "/accounts/login/?next=/"


@pytest.mark.parametrize("child", ["9999", "x"])
def test_another_familys_child_is_refused(client, schoolsoft, child):
    schoolsoft.sign_in(client, "guardian")
    assert client.get("/", {"child": child}).status_code == 403


def test_a_providers_button_is_explained(client, student, settings, provider):
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"loopwise": provider.settings}
    assert "Loopwise is another school system" in shown(client)


def test_the_demo_imports_only_public_names():
    rows = re.findall(r"(?m)^\| `([\w.]+)` \|(.*?)\|", (ROOT / "docs/reference.md").read_text())
    public = {
        f"schoolsoft_auth.{module}.{name}"
        for module, names in rows
        for name in re.findall(r"`(\w+)`", names)
    }
    imported = {
        f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
        for file in (ROOT / "demo_project").glob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }
    assert {name for name in imported if name.startswith("schoolsoft_auth")} - public == set()
