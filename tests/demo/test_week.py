"""The demo's main page, against a sandbox that each test controls."""

import ast
import html
import re
from datetime import date

import pytest
from django.utils import timezone
from django.utils.html import strip_tags

from schoolsoft_auth.oauth2.models import Connection

from ..tools import ROOT, ConnectionCase, ago
from .tools import shown

pytestmark = pytest.mark.usefixtures("demo_pages")

NEWS = "eva/api/v2/parent/1003/schools/1/news"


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
    lunches = {
        "student": "rest-api/lunchmenu/week/12",
        "parent": "eva/api/v1/schools/1/lunchmenu/12",
    }
    return {
        "lessons": f"rest-api/{role}/calendar/lessons/agenda",
        "lunch menu": lunches[role],
    }


def link(client, url, label):
    """Return the address of the link with this label, on the page at `url`."""
    href = re.search(rf'<a href="([^"]*)"[^>]*>[^<]*{label}', client.get(url).text)[1]
    return "/" + html.unescape(href)


def logged(caplog):
    return [each.getMessage() for each in caplog.records if each.name == "demo_project.parts"]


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
        assert line.startswith("lessons()" if part == "lessons" else "lunches()")
        assert cause in line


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
        assert lunch.path.endswith(f"/lunchmenu/{number}")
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


def days_with(client, words):
    """Return the text of each day that has `words`, by the first letters of the day's name."""
    sections = re.findall(r"(?s)<section.*?</section>", client.get("/").text)
    texts = [" ".join(strip_tags(section).split()) for section in sections]
    return {text[:3]: text.partition(words)[2].strip() for text in texts if words in text}


@pytest.mark.parametrize(
    ("start", "end", "all_day", "expected"),
    [
        ("16T00:00", "16T00:00", True, {"Mon": "All day"}),
        ("16T00:00", "17T00:00", True, {"Mon": "All day"}),
        ("16", None, True, {"Mon": "All day"}),
        ("16T00:00", "18T23:59", True, dict.fromkeys(["Mon", "Tue", "Wed"], "All day")),
        ("16T08:00", "18T15:00", False, {"Mon": "08:00", "Tue": "All day", "Wed": "Until 15:00"}),
        ("13T08:00", "16T15:00", False, {"Mon": "Until 15:00"}),
        ("21T10:00", "21T12:00", False, {"Sat": "10:00–12:00"}),
        ("22T10:00", None, False, {"Sun": "10:00"}),
        ("16T10:00", "15T09:00", False, {"Mon": "10:00"}),
        ("16T23:30:00.000+00:00", "17T00:30:00.000+00:00", False, {"Tue": "00:30–01:30"}),
    ],
)
def test_an_item_is_shown_once_on_each_of_its_days(
    client, schoolsoft, student, start, end, all_day, expected
):
    dates = {"startDate": f"2026-03-{start}", "endDate": end and f"2026-03-{end}"}
    item = {"name": "Camp", "allDay": all_day, **dates}
    schoolsoft.answer("rest-api/student/calendar/lessons/agenda", [item, item | {"eventId": 2}])
    schoolsoft.answer("rest-api/lunchmenu/week/12", [])
    assert days_with(client, "Camp") == expected


def test_a_weekend_day_is_shown_only_with_lessons(client, schoolsoft, paths):
    schoolsoft.answer(paths["lessons"], [{"name": "Fair", "startDate": "2026-03-21T10:00"}])
    text = shown(client)
    assert "16 Mar – 21 Mar 2026" in text
    assert "Sunday" not in text


def test_a_description_adds_only_what_is_new_and_attendance_stays_out(client, schoolsoft, paths):
    lesson = {"name": "Ma", "startDate": "2026-03-16T09:00", "description": "Ma\r\nBring a ruler"}
    schoolsoft.answer(paths["lessons"], [lesson | {"studentLessonStatus": {"comment": "Ill"}}])
    text = shown(client)
    assert "Ma 09:00 Bring a ruler" in text
    assert "Ill" not in text


@pytest.mark.parametrize("value", [7, True, "x", [1], {"a": 1}, "9999-12-31T23:59:59-10:00"])
def test_a_field_of_another_type_leaves_the_page(client, schoolsoft, paths, value):
    fields = ["name", "description", "room", "endDate", "status"]
    lesson = dict.fromkeys(fields, value) | {"startDate": "2026-03-16T09:00"}
    schoolsoft.answer(paths["lessons"], [lesson, {"startDate": value}])
    soup = [{"dish": "Soup"}]
    lunches = [{"dayId": 1, "dishes": value}, {"dayId": value, "dishes": soup}]
    schoolsoft.answer(paths["lunch menu"], [*lunches, {"dayId": 2, "dishes": soup}])
    schoolsoft.answer(NEWS, [dict.fromkeys(["id", "title", "author", "creDate"], value)])
    assert "09:00" in shown(client)
    assert "Tue" in days_with(client, "Soup")


def test_a_dish_keeps_its_lines_and_a_day_can_have_none(client, schoolsoft, student):
    dish = {"dishType": "Lunch", "dish": "Soup\r\nVeg: Beans\r\n"}
    lunches = [{"dayId": 1, "dishes": [dish]}, {"dayId": 2, "dishes": []}]
    schoolsoft.answer("rest-api/lunchmenu/week/12", lunches)
    assert "Soup<br>Veg: Beans</p>" in client.get("/").text
    assert list(days_with(client, "Lunch")) == ["Mon"]


def test_a_guardian_gets_the_lunch_of_the_childs_school(client, schoolsoft):
    schoolsoft.sign_in(client, "guardian")
    dish = {"mealType": "Veg", "description": "Beans"}
    schoolsoft.answer("eva/api/v1/schools/2/lunchmenu/12", [{"dayId": 1, "dishes": [dish]}])
    assert "Beans" not in shown(client)
    assert "VegBeans" in shown(client, "/?child=1002")


@pytest.mark.parametrize(
    ("language", "seconds", "words"),
    [("en", 600, "in 10 minutes"), ("en", 5, "in a minute"), ("sv", 121, "om 3 minuter")],
)
def test_the_wait_after_a_429_is_the_one_asked_for(
    client, schoolsoft, student, settings, language, seconds, words
):
    client.cookies[settings.LANGUAGE_COOKIE_NAME] = language
    schoolsoft.fail("data", 429, headers={"Retry-After": str(seconds)})
    assert words in shown(client)


@pytest.mark.parametrize("step", ["data", "cookies"])
def test_a_hang_is_waited_for_once(client, schoolsoft, paths, settings, step):
    shown(client)
    schoolsoft.expire_cookies()
    schoolsoft.calls.clear()
    settings.SCHOOLSOFT_TIMEOUT = 1
    with schoolsoft.hold(step):
        assert shown(client).count("could not be loaded. Try again") == 3
    assert schoolsoft.steps().count(step) == 1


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


@pytest.mark.parametrize("preset", [True, False])
@pytest.mark.parametrize("fault", [503, "html"])
def test_disconnect_stays_when_a_renewal_fails(client, student, provider, settings, fault, preset):
    ConnectionCase(provider, student).reauthorize()
    if not preset:
        options = {
            key: provider.settings[key] for key in ("client_id", "client_secret", "base_url")
        }
        urls = {"authorize_url": "oauth/authorize", "token_url": "oauth/token"}
        settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"sample": options | urls}
    Connection.objects.update(expires_at=ago(hours=1))
    provider.fail(how=fault)
    text = shown(client, "/connections/sample/")
    assert "could not be loaded" in text
    assert "Disconnect" in text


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
