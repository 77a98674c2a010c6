"""The demo's main page, against a sandbox that each test controls."""

import ast
import html
import re
from datetime import date

import pytest
from django.utils import timezone
from django.utils.html import strip_tags

from ..tools import ROOT, ConnectionCase

pytestmark = pytest.mark.urls("demo_project.urls")

NEWS = "eva/api/v2/parent/1003/schools/1/news"


@pytest.fixture(autouse=True)
def _demo(settings):
    settings.INSTALLED_APPS = ["demo_project", *settings.INSTALLED_APPS]
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {}


@pytest.fixture(autouse=True)
def set_today(monkeypatch):
    """Make today the Wednesday of week 12, and return a function that sets another date."""

    def set_today(text):
        monkeypatch.setattr(timezone, "localdate", lambda: date.fromisoformat(text))

    set_today("2026-03-18")
    return set_today


@pytest.fixture(params=["student", "guardian"])
def paths(request, schoolsoft, client):
    """The path of each part of the page, with `client` signed in with each role in turn."""
    role = schoolsoft.sign_in(client, request.param).schoolsoft_account.path_role
    return {
        "lessons": f"rest-api/{role}/calendar/lessons/agenda",
        "lunch menu": "rest-api/lunchmenu/week/12",
    }


def link(client, url, label):
    """Return the address of the link with this label, on the page at `url`."""
    href = re.search(rf'<a href="([^"]*)"[^>]*>[^<]*{label}', client.get(url).text)[1]
    return "/" + html.unescape(href)


def shown(client, url="/"):
    response = client.get(url)
    assert response.status_code == 200
    return " ".join(strip_tags(response.text).split())


def logged(caplog):
    return [each.getMessage() for each in caplog.records if each.name == "demo_project.views"]


def test_only_a_cancelled_lesson_is_marked(client, schoolsoft, paths):
    lessons = [
        {"name": "Latin", "startDate": "2026-03-16T09:00", "status": 3},
        {"name": "Greek", "startDate": "2026-03-16T10:00"},
    ]
    schoolsoft.answer(paths["lessons"], lessons)
    text = shown(client)
    assert ("Latin Cancelled" in text, "Greek" in text, text.count("Cancelled")) == (True, True, 1)


@pytest.mark.parametrize(
    ("part", "words", "other"),
    [("lessons", "No lessons", "Fiskgratäng"), ("lunch menu", "no lunch menu", "09:00")],
)
@pytest.mark.parametrize("body", [b"", b"null"])
def test_an_empty_part_leaves_the_rest(client, schoolsoft, paths, caplog, part, words, other, body):
    schoolsoft.answer(paths[part], body)
    text = shown(client)
    assert (words in text, other in text, "could not" in text) == (True, True, False)
    assert logged(caplog) == []


@pytest.mark.parametrize(("part", "other"), [("lessons", "Fiskgratäng"), ("lunch menu", "09:00")])
def test_a_failed_part_leaves_the_rest_and_logs_its_cause(
    client, schoolsoft, paths, caplog, part, other
):
    for body, status, cause in [
        (b"", 401, "401"),
        (b"", 403, "403"),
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
        assert ("Try again" in text) == (status != 403)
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


@pytest.mark.parametrize(
    ("today", "heading", "marked"),
    [
        ("2026-03-16", "Week 12 16 Mar – 20 Mar 2026", ["16 Mar"]),
        ("2026-03-20", "Week 12 16 Mar – 20 Mar 2026", ["20 Mar"]),
        ("2026-03-21", "Week 13 23 Mar – 27 Mar 2026", []),
        ("2026-03-22", "Week 13 23 Mar – 27 Mar 2026", []),
        ("2027-01-01", "Week 53 28 Dec – 1 Jan 2027", ["1 Jan"]),
        ("2027-01-02", "Week 1 4 Jan – 8 Jan 2027", []),
        ("2025-12-29", "Week 1 29 Dec – 2 Jan 2026", ["29 Dec"]),
    ],
)
def test_today_is_marked_and_a_weekend_shows_the_coming_week(
    client, student, set_today, today, heading, marked
):
    set_today(today)
    text = shown(client)
    assert heading in text
    assert re.findall(r"(\d+ \w+) · Today", text) == marked
    assert text.count("09:00") == 5


def test_the_links_cross_new_year_and_keep_the_child(client, schoolsoft, set_today):
    set_today("2026-12-23")
    schoolsoft.sign_in(client, "guardian")
    url = "/"
    for label, number, monday in [
        ("Next", 53, "2026-12-28"),
        ("Sample Sibling", 53, "2026-12-28"),
        ("Next", 1, "2027-01-04"),
        ("Previous", 53, "2026-12-28"),
        ("Today", 52, "2026-12-21"),
    ]:
        url = link(client, url, label)
        schoolsoft.calls.clear()
        assert f"Week {number} " in shown(client, url)
        lessons, lunch, _ = (call for call in schoolsoft.calls if call.step == "data")
        assert lessons.query["start_date"] == monday
        assert lunch.path.endswith(f"/week/{number}")
    assert "child=1002" in url


@pytest.mark.parametrize(
    "week", ["", "x", "12", "2026-02-30", "2025-W53", "0001-01-01", "9999-12-31", "%00", "²"]
)
def test_a_bad_week_shows_the_current_one(client, student, week):
    assert "16 Mar – 20 Mar 2026" in shown(client, f"/?week={week}")


def test_another_years_week_does_not_get_this_years_menu(client, student):
    text = shown(client, "/?week=2027-03-24")
    assert "Week 12 22 Mar" in text
    assert "Matematik" in text
    assert "no lunch menu" in text


def test_lessons_are_in_order_on_their_dates(client, schoolsoft, paths):
    starts = {"Third": "17T08:00", "Second": "16T13:00", "First": "16T08:00", "Later": "23T08:00"}
    lessons = [{"name": name, "startDate": f"2026-03-{start}"} for name, start in starts.items()]
    schoolsoft.answer(paths["lessons"], lessons)
    found = re.findall("Monday|Tuesday|First|Second|Third|Later", shown(client))
    assert found == ["Monday", "First", "Second", "Tuesday", "Third"]


@pytest.mark.parametrize("value", [None, "<script>"])
def test_a_null_is_left_out_and_markup_stays_text(client, schoolsoft, paths, value):
    lesson = dict.fromkeys(["name", "startDate", "endDate", "room"], value)
    dated = lesson | {"startDate": "2026-03-16T09:00"}
    schoolsoft.answer(paths["lessons"], [lesson, dated, dated | {"status": 3}])
    dish = {"dishType": value, "dish": value}
    lunches = [{"dayId": 1, "dishes": [dish]}, {"dayId": 2, "dishes": None}]
    schoolsoft.answer(paths["lunch menu"], lunches)
    item = dict.fromkeys(["title", "description", "creDate", "author"], value)
    schoolsoft.answer(NEWS, [item, item | {"author": {"name": value}}])
    page = client.get("/").text
    assert "09:00" in page
    assert "None" not in page
    assert "<script>" not in page


def test_a_guardian_sees_the_chosen_childs_news(client, schoolsoft):
    schoolsoft.sign_in(client, "guardian")
    path = "eva/api/v2/parent/1003/schools/2/news"
    schoolsoft.answer(path, [{"title": "Skating"}], student=schoolsoft.sibling)
    assert "The sandbox is closed on Friday" in shown(client)
    assert "Skating" in shown(client, "/?child=1002")


def test_a_student_has_no_news(client, student):
    assert "News" not in shown(client)


@pytest.mark.parametrize(
    ("status", "words"),
    [(200, "There is no news"), (403, "does not have access"), (503, "news could not be loaded")],
)
def test_missing_news_leaves_the_week(client, schoolsoft, status, words):
    schoolsoft.sign_in(client, "guardian")
    schoolsoft.answer(NEWS, b"", status=status)
    text = shown(client)
    assert words in text
    assert "Matematik" in text


def test_the_week_is_in_swedish(client, schoolsoft, settings):
    schoolsoft.sign_in(client, "guardian")
    client.cookies[settings.LANGUAGE_COOKIE_NAME] = "sv"
    text = shown(client)
    for words in ("Vecka 12", "Onsdag 18 mar · I dag", "Nästa", "Nyheter"):
        assert words in text


def test_the_next_child_is_shown_when_the_first_has_left(client, schoolsoft):
    schoolsoft.sign_in(client, "guardian")
    schoolsoft.guardian.children.remove(schoolsoft.student)
    schoolsoft.expire_cookies()
    response = client.get("/?week=2026-03-23", follow=True)
    assert response.redirect_chain == [("/?week=2026-03-23", 302)]
    assert "Sample Student" not in response.text
    assert "Matematik" in response.text


@pytest.mark.parametrize(("url", "staying"), [("/?child=1001", 1), ("/", 0)])
def test_a_named_or_last_child_who_has_left_is_refused(client, schoolsoft, url, staying):
    schoolsoft.sign_in(client, "guardian")
    schoolsoft.guardian.children = [schoolsoft.sibling] * staying
    schoolsoft.expire_cookies()
    response = client.get(url, follow=True)
    assert response.status_code == 403
    assert "your children" in response.text


@pytest.mark.parametrize("fault", [403, 404, 500, "html"])
def test_a_providers_error_page_becomes_a_sentence(client, student, provider, fault):
    ConnectionCase(provider, student).reauthorize()
    assert "Sample User" in shown(client, "/connections/sample/")
    provider.fail("data", fault)
    text = shown(client, "/connections/sample/")
    assert "could not be loaded" in text
    assert "Sandbox fault" not in text
    assert [secret for secret in provider.secrets if secret in text] == []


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
