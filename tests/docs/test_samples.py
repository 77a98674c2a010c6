"""Every sample in the manual runs. The pages in TESTED_ELSEWHERE have tests of their own."""

import json
import re
import shlex
import socket
import sys
from datetime import date, timedelta
from importlib.machinery import ModuleSpec
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import django
import environ
import icalendar
import pytest
import requests
from asgiref.sync import async_to_sync
from django.contrib.auth.models import User
from django.core import checks
from django.core.management import load_command_class
from django.db import connection, models
from django.http import JsonResponse
from django.template import Context, Template
from django.test import AsyncClient, Client
from django.test.utils import isolate_apps, override_script_prefix
from django.urls import clear_url_caches, path
from django.utils import timezone

from schoolsoft_auth.client import client_for
from schoolsoft_auth.conf import conf
from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.exceptions import NotAllowed, ReauthenticationRequired, Unavailable
from schoolsoft_auth.oauth2 import providers
from schoolsoft_auth.signals import account_disconnected
from schoolsoft_auth.testing.helpers import running

from ..manual import ROOT, code_in
from ..site import urls
from ..tools import (
    UPDATE_THE_APP,
    advance_clock,
    ago,
    connect,
    errors,
    groups_of,
    log_in,
    python,
    run,
    start,
    who,
)

pytestmark = pytest.mark.urls(__name__)
PAGES = ["README.md", *(str(page.relative_to(ROOT)) for page in (ROOT / "docs").rglob("*.md"))]
TESTED_ELSEWHERE = {
    f"docs/how-to/{page}.md" for page in ("families", "other-packages", "phone-apps")
}
urlpatterns = []
covered = set()


def runs(page, *numbers):
    """Give the test a function that runs those samples, and returns the names that they define."""
    covered.update((page, number) for number in numbers)

    def paste(**names):
        names["__name__"] = "sample"
        for number in numbers:
            exec(code_in(page)[number], names)
        return SimpleNamespace(**names)

    return pytest.mark.parametrize("paste", [paste], ids=[page])


@pytest.fixture(autouse=True)
def serve():
    """A function that adds a view to the site, and returns its path."""

    def serve(view):
        urlpatterns.insert(0, path(f"sample{len(urlpatterns)}", view))
        clear_url_caches()
        return f"/{urlpatterns[0].pattern}"

    urlpatterns[:] = urls.urlpatterns
    clear_url_caches()
    return serve


def request_of(user):
    return SimpleNamespace(user=user, schoolsoft=client_for(user))


def test_no_sample_is_left_out():
    pages = set(PAGES) - TESTED_ELSEWHERE
    assert {(page, n) for page in pages for n in range(len(code_in(page)))} == covered


@runs("README.md", 0, 1)
@pytest.mark.parametrize("username", ["student", "guardian"])
def test_the_readmes_site_serves_both_roles(paste, client, schoolsoft, serve, settings, username):
    site = paste(INSTALLED_APPS=[], MIDDLEWARE=[], urlpatterns=[])
    settings.SCHOOLSOFT_ROLES = site.SCHOOLSOFT_ROLES
    url = serve(site.week)
    schoolsoft.sign_in(client, username)
    assert len(client.get(url).json()["lessons"]) == 10


@runs("README.md", 1)
def test_the_readmes_view_takes_only_an_empty_200_for_nothing(
    paste, client, schoolsoft, student, serve
):
    url = serve(paste(urlpatterns=[]).week)
    schoolsoft.answer(urls.LESSONS, b"")
    assert client.get(url).json()["lessons"] == []
    schoolsoft.answer(urls.LESSONS, b"", status=401)
    assert client.get(url).status_code == 503


@pytest.fixture(params=[False, True], ids=["data", "nothing"])
def count(request, schoolsoft):
    """Run the test with sample data and with empty replies. Return the expected item count."""
    if request.param:
        requests.post(schoolsoft.url, {"mode": "empty"})
    return lambda number: 0 if request.param else number


@runs("docs/how-to/calling.md", 0)
@pytest.mark.parametrize("username", ["student", "guardian"])
def test_a_view_for_both_roles(paste, client, schoolsoft, serve, username, count):
    schoolsoft.sign_in(client, username)
    assert len(client.get(serve(paste().week)).json()["lessons"]) == count(10)


@runs("docs/how-to/calling.md", 1)
def test_an_async_view(paste, client, student, serve, count):
    assert len(client.get(serve(paste().lunch)).json()["lunch"]) == count(5)


@runs("docs/how-to/jobs.md", 0)
def test_a_job_over_all_accounts_goes_on_after_one_fails(paste, schoolsoft, count, caplog):
    schoolsoft.sign_in(username="sibling")
    schoolsoft.revoke_tokens()
    users = [schoolsoft.sign_in(username=name) for name in ("student", "guardian")]
    found = {pk: list(map(len, weeks)) for pk, weeks in paste().lessons.items()}
    assert found == {users[0].pk: [count(10)], users[1].pk: [count(10)] * 2}
    assert caplog.text.count("Skipped account") == 1


@runs("docs/how-to/jobs.md", 0)
@pytest.mark.parametrize("fault", ["html", "nonsense", "cut"])
def test_a_job_stops_at_the_third_unreadable_refresh_in_a_row(
    paste, schoolsoft, monkeypatch, fault
):
    for number in range(6):
        schoolsoft.sign_in(username=schoolsoft.add(f"sample{number}"))
    advance_clock(monkeypatch, 24 * 3600)
    schoolsoft.fail("refresh", fault, after=True)
    assert (paste().lessons, schoolsoft.steps().count("refresh")) == ({}, 3)


@runs("docs/how-to/jobs.md", 0)
def test_a_success_without_a_refresh_does_not_hide_unreadable_ones(paste, schoolsoft):
    for number in range(12):
        user = schoolsoft.sign_in(username=schoolsoft.add(f"sample{number}"))
        if number % 3:
            schoolsoft.expire_token(user)
            user.schoolsoft_account.row.update(cookies_json="")
    schoolsoft.fail("refresh", "html", after=True)
    fetched = len(paste().lessons)
    assert sorted(schoolsoft.steps()) == ["data"] * fetched + ["refresh"] * 3


@runs("docs/how-to/jobs.md", 0)
def test_a_job_goes_on_after_leavers_and_at_other_tenants(paste, schoolsoft, settings):
    def sign_in(name, school):
        return schoolsoft.sign_in(username=schoolsoft.add(name, school=school))

    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    for number in range(3):
        sign_in(f"leaver{number}", "example")
    schoolsoft.revoke_tokens()
    for number in range(4):
        sign_in(f"sample{number}", "sandbox")
    last = sign_in("last", "example")
    schoolsoft.answer(urls.LESSONS, b"<html>")
    schoolsoft.answer(urls.LESSONS, [], student=schoolsoft.people[-1])
    assert list(paste().lessons) == [last.pk]


@runs("docs/how-to/jobs.md", 0)
def test_a_job_skips_a_guardian_who_is_no_longer_allowed(paste, schoolsoft, settings, caplog):
    schoolsoft.sign_in(username="guardian")
    settings.SCHOOLSOFT_ROLES = ["student"]
    assert (paste().lessons, schoolsoft.calls) == ({}, [])
    assert "WrongRole" in caplog.text


@pytest.fixture
def templates(settings):
    """Return a dict, from name to source, of templates that override the site's."""
    [engine], own = settings.TEMPLATES, {}
    loaders = [
        ("django.template.loaders.locmem.Loader", own),
        "django.template.loaders.app_directories.Loader",
    ]
    options = engine["OPTIONS"] | {"loaders": loaders}
    settings.TEMPLATES = [engine | {"APP_DIRS": False, "OPTIONS": options}]
    return own


def html_in(page):
    return code_in(f"docs/how-to/{page}.md", language="html")


def apply(sample, settings):
    """Use the settings that a sample has defined."""
    for name, value in vars(sample).items():
        if name.isupper():
            setattr(settings, name, value)


@runs("docs/how-to/both-roles.md", 0, 1)
def test_the_child_switcher(paste, client, schoolsoft, serve, settings, templates, count):
    apply(sample := paste(), settings)
    url, [templates["week.html"]] = serve(sample.week), html_in("both-roles")
    schoolsoft.sign_in(client)
    page = client.get(url).text
    assert (page.count("<p>"), "<a " in page) == (count(10) or 1, False)
    schoolsoft.sign_in(client, "guardian")
    for query, name in [("", "Student"), ("?child=1002", "Sibling")]:
        assert f'aria-current="page">Sample {name}' in client.get(url + query).text
    assert [c.headers["childInFocus"] for c in schoolsoft.calls if c.step == "cookies"] == [
        "1001",
        "1002",
    ]
    assert client.get(url + "?child=1003").status_code == 403


def test_a_sites_own_base_template(client, schoolsoft, templates):
    own, site, button, _ = html_in("templates")
    templates["schoolsoft_auth/base.html"], templates["base.html"] = own, site
    templates["base.html"] += button
    page = client.get("/accounts/login/").text
    assert ('class="card"' in page, "<form" in page, "pages.js" in page) == (False, True, True)
    schoolsoft.sign_in(client)
    assert 'action="/accounts/logout/"' in client.get("/accounts/schools/").text


def test_a_sites_colours_follow_the_apps_stylesheet(client, schoolsoft, templates):
    templates["schoolsoft_auth/base.html"] = html_in("templates")[-1]
    page = client.get("/accounts/login/").text
    assert page.index("pages.css") < page.index("colours.css") < page.index('class="card"')


def test_the_colour_variables_are_all_listed():
    page = (ROOT / "docs/how-to/templates.md").read_text()
    styles = (ROOT / "schoolsoft_auth/static/schoolsoft_auth/pages.css").read_text()
    listed = re.findall(r"`([\w-]+)`", " ".join(re.findall(r"(?m)^\| (`.*?) \|", page)))
    assert set(listed) == set(re.findall(r"--schoolsoft-([\w-]+):", styles))


@runs("docs/how-to/htmx-and-turbo.md", 0)
def test_a_polling_fragment(paste, client, schoolsoft, student, serve, templates):
    url, templates["lunch.html"] = serve(paste().lunch), "{{ menu|length }}"
    [fragment] = map(Template, html_in("htmx-and-turbo"))
    assert ["hx-get" in fragment.render(Context({"user": u})) for u in (student, None)] == [
        True,
        False,
    ]
    headers = {"HX-Request": "true", "HX-Current-URL": "http://testserver/week/"}
    assert client.get(url, headers=headers).text == "5"
    schoolsoft.revoke_tokens()
    assert client.get(url, headers=headers)["HX-Redirect"] == "/accounts/login/?next=/week/"


@runs("docs/how-to/environment.md", 0)
def test_settings_from_the_environment(paste, settings, tmp_path, monkeypatch):
    monkeypatch.setattr(environ.Env, "ENVIRON", {"SCHOOLSOFT_TIMEOUT": "2.5"})
    (tmp_path / ".env").write_text(code_in("docs/how-to/environment.md", language="sh")[0])
    apply(paste(BASE_DIR=tmp_path), settings)
    assert (len(conf.SCHOOLS.named), conf.TIMEOUT, conf.GROUPS) == (
        2,
        2.5,
        {"guardian": ["Guardians"]},
    )
    assert checks.run_checks(tags=["schoolsoft_auth"]) == []


@runs("docs/how-to/going-live.md", 0)
def test_the_settings_for_a_real_school(paste, settings, client, db):
    apply(paste(), settings)
    assert "Engelska skolan" in client.get("/accounts/login/").text


@runs("docs/how-to/deploying.md", 0, 1)
def test_a_proxy_and_a_sub_path(paste, client, schoolsoft, settings):
    urlpatterns.append(path("week/", urls.who, name="week"))
    apply(paste(), settings)
    client.defaults.update(SCRIPT_NAME="/portal", HTTP_X_FORWARDED_PROTO="https", HTTP_HOST="site")
    with override_script_prefix("/portal/"):
        for url in ("/plain/", "/token/"):
            assert client.get(url)["Location"] == f"/portal/accounts/login/?next=/portal{url}"
        assert "/portal/static/schoolsoft_auth/pages.js" in client.get("/accounts/login/").text
        callback = schoolsoft.approve(start(client))
        assert callback.startswith("https://site/portal/accounts/callback/")
        assert (
            client.get(callback.removeprefix("https://site/portal"))["Location"] == "/portal/week/"
        )


@pytest.mark.parametrize("number", [2, 3], ids=["Django", "django-csp"])
def test_a_content_security_policy(client, db, settings, number):
    if number == 2 and django.VERSION < (6,):
        pytest.skip("needs Django 6")
    exec(code_in("docs/how-to/deploying.md")[number], names := {"MIDDLEWARE": settings.MIDDLEWARE})
    apply(SimpleNamespace(**names), settings)
    page = client.get("/accounts/login/")
    [nonce] = set(re.findall(r'nonce="(.*?)"', page.text))
    assert f"'nonce-{nonce}'" in page["Content-Security-Policy"]
    assert "form-action 'self' https://sms.schoolsoft.se" in page["Content-Security-Policy"]


covered.update(("docs/how-to/deploying.md", number) for number in (2, 3))


@runs("docs/how-to/deploying.md", 4)
def test_the_cache_passes_the_deployment_checks(paste, settings):
    apply(paste(), settings)
    found = checks.run_checks(tags=["schoolsoft_auth"], include_deployment_checks=True)
    assert not {"schoolsoft_auth.W005", "schoolsoft_auth.W015"} & {each.id for each in found}


@runs("docs/how-to/changes.md", 0)
def test_the_monitoring_view(paste, client, schoolsoft, student, serve):
    url = serve(paste().schoolsoft_health)
    assert (Client().get(url).status_code, Client().get(url).json()) == (200, {"problems": []})
    schoolsoft.expire_token(student)
    schoolsoft.outage()
    client.get("/token/")
    reply = Client().get(url)
    assert (reply.status_code, "not answering" in reply.json()["problems"][0]) == (503, True)


@runs("docs/how-to/changes.md", 1, 2)
def test_a_protocol_class(paste, schoolsoft, student, settings, monkeypatch):
    sample = paste()
    monkeypatch.setitem(sys.modules, "mysite.schoolsoft", sample)
    settings.SCHOOLSOFT_PROTOCOL = sample.SCHOOLSOFT_PROTOCOL
    schoolsoft.fail("refresh", 200, body={"data": {"access_token": "a", "refresh_token": "r"}})
    sample.__spec__ = ModuleSpec("mysite.schoolsoft", None)
    assert (checks.run_checks(tags=["schoolsoft_auth"]), client_for(student).refresh()) == ([], "a")
    [call] = schoolsoft.calls
    sent = call.path, call.query["clientId"], call.headers["X-App-Version"]
    assert sent == ("/sandbox/rest-api/v2/token", "eApp2", "9")


@runs("docs/troubleshooting.md", 0)
def test_the_logging_settings_show_an_expected_refusal(paste):
    script = f"""if True:
        import logging.config
        from schoolsoft_auth import exceptions, logs
        logging.config.dictConfig({paste().LOGGING})
        logs.log_failure(exceptions.Inactive(), "GET / failed")"""
    assert python("-c", script).stderr.startswith("GET / failed: Inactive.")


@runs("docs/how-to/calling.md", 2)
def test_rest_framework(paste, client, student, serve, count):
    views = paste()
    for view in (views.lunch, views.Lunch.as_view()):
        assert len(client.get(serve(view)).json()) == count(5)


@runs("docs/routes.md", 0)
def test_a_guardians_routes_all_take_the_token(paste, schoolsoft, count):
    got = paste(request=request_of(schoolsoft.sign_in(username="guardian")))
    assert [item["title"] for item in got.news[1001]] == ["Sample news"] * count(1)
    assert len({item["id"] for items in got.news.values() for item in items}) == count(2)
    for org_id in (1, 2):
        assert [item["subject"] for item in got.messages[org_id]] == ["Sample message"] * count(1)
        assert len(got.lunch[org_id]) == count(5)
    assert [call.path for call in schoolsoft.calls if "Authorization" not in call.headers] == []


@runs("docs/routes.md", 0)
def test_siblings_at_one_school_get_each_message_once(paste, schoolsoft):
    twins = [schoolsoft.add("first"), schoolsoft.add("second")]
    parent = schoolsoft.add("parent", role="guardian", children=twins)
    got = paste(request=request_of(schoolsoft.sign_in(username=parent)))
    asked = sorted(call.path.rpartition("/")[2] for call in schoolsoft.calls)
    assert asked == ["12", "inbox", "news", "news"]
    assert [len(inbox) for inbox in got.messages.values()] == [1]


@runs("docs/routes.md", 1)
@pytest.mark.parametrize("username", ["student", "guardian"])
def test_an_attachment_is_saved_under_its_own_name(paste, client, schoolsoft, username):
    urlpatterns.append(path("attachments/<int:file_id>/", paste().attachment))
    schoolsoft.expire_token(schoolsoft.sign_in(client, username))
    file = client.get("/attachments/55/")
    assert file["Content-Disposition"] == "attachment; filename*=utf-8''Utflykt%20%C3%A5k%205.pdf"
    assert file.getvalue()
    assert schoolsoft.steps() == ["refresh", "data", "data"]


@runs("docs/routes.md", 1)
@pytest.mark.parametrize(
    ("view", "link", "arguments"),
    [
        ("attachment", "eva/api/v1/resource/attachment/55", {"file_id": 55}),
        ("page_file", "jsp/student/right_student_file_download.jsp", {}),
    ],
)
def test_an_html_file_is_never_shown(paste, client, schoolsoft, student, view, link, arguments):
    urlpatterns.append(path("file/", getattr(paste(), view), arguments))
    address = "/files/sandbox/tmp_file_55.tmp?md5=sample&expires=1&filename=a.html"
    schoolsoft.answer(link, b"", status=303, headers={"Location": address})
    file = client.get("/file/")
    assert file["Content-Type"] == "application/octet-stream"
    assert file["Content-Disposition"] == 'attachment; filename="a.html"'


@runs("docs/routes.md", 1)
def test_a_download_tells_the_file_from_a_refusal(paste, client, student, serve):
    url = serve(paste().page_file)
    file = client.get(url, {"fileid": 901})
    assert (file.getvalue(), file.filename) == (b"Sample homework.\n", "läxa.pdf")
    assert client.get(url, {"fileid": 902}).status_code == 403


@runs("docs/routes.md", 1)
def test_a_second_childs_file_is_fetched_with_their_cookies(paste, client, schoolsoft, serve):
    url = serve(paste().page_file)
    schoolsoft.sign_in(client, "guardian")
    replies = [client.get(url, {"fileid": 903, "child": child}) for child in (1002, 1001, 9)]
    assert [reply.status_code for reply in replies] == [200, 503, 403]
    assert [call.query for call in schoolsoft.calls if "child" in call.query] == []


@runs("docs/routes.md", 1)
@pytest.mark.django_db(transaction=True)
def test_a_download_holds_no_transaction(paste, client, student, serve, monkeypatch):
    def send(file):
        return JsonResponse({"atomic": connection.in_atomic_block})

    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    views = paste()
    views.send.__globals__["send"] = send
    urlpatterns.append(path("attachments/<int:file_id>/", views.attachment))
    for url in (serve(views.page_file), "/attachments/55/"):
        assert client.get(url).json() == {"atomic": False}


@runs("docs/how-to/both-roles.md", 1)
def test_the_child_switcher_reloads_only_if_its_own_choice_has_left(
    paste, client, schoolsoft, serve, templates
):
    url, [templates["week.html"]] = serve(paste().week), html_in("both-roles")
    schoolsoft.sign_in(client, "guardian")
    schoolsoft.guardian.children.remove(schoolsoft.student)
    assert 'aria-current="page">Sample Sibling' in client.get(url, follow=True).text
    assert client.get(url, {"child": 1001}).status_code == 403
    schoolsoft.fail("data", 403)
    assert client.get(url).status_code == 403


@runs("docs/how-to/both-roles.md", 2)
@pytest.mark.django_db(transaction=True)
def test_all_the_children_at_once(paste, client, get, schoolsoft, serve):
    def groups():
        weeks = [child["lessons"] for child in get(url).json()["children"]]
        return [week and week[0]["teachingGroup"] for week in weeks]

    url = serve(paste().family)
    schoolsoft.sign_in(client, "guardian")
    assert groups() == ["Group 1001", "Group 1002"]
    schoolsoft.guardian.children.remove(schoolsoft.student)
    schoolsoft.expire_cookies()
    assert groups() == [None, "Group 1002"]


@pytest.fixture
def feed_key(transactional_db):
    with isolate_apps("schoolsoft_auth"):

        class FeedKey(models.Model):
            user = models.ForeignKey(User, models.CASCADE, related_name="+")
            secret = models.CharField(max_length=50)

            class Meta:
                app_label = "schoolsoft_auth"

    with connection.schema_editor() as editor:
        editor.create_model(FeedKey)
    yield FeedKey
    with connection.schema_editor() as editor:
        editor.delete_model(FeedKey)


@runs("docs/how-to/calling.md", 3)
@pytest.mark.parametrize("username", ["student", "guardian"])
def test_a_calendar_feed(paste, client, schoolsoft, serve, feed_key, username):
    url = serve(paste(FeedKey=feed_key).feed)
    feed_key.objects.create(user=schoolsoft.sign_in(username=username), secret="sample")
    reply = client.get(url, {"key": "sample"})
    events = icalendar.Calendar.from_ical(reply.content).walk("VEVENT")
    assert (len({event["uid"] for event in events}), "private" in reply["Cache-Control"]) == (
        72,
        True,
    )
    assert events[0].start.astimezone(ZoneInfo("Europe/Stockholm")).hour == 9
    assert [client.get(url, query).status_code for query in ({}, {"key": "wrong"})] == [404, 404]
    schoolsoft.outage()
    assert client.get(url, {"key": "sample"}).status_code == 503
    schoolsoft.recover()
    schoolsoft.revoke_tokens()
    for accept in ("*/*", "text/calendar"):
        assert client.get(url, {"key": "sample"}, headers={"Accept": accept}).status_code == 401


@pytest.fixture
def read_feed(paste, client, schoolsoft, serve, feed_key):
    """A function that returns a pupil's calendar, made from the given lessons or the samples."""
    url = serve(paste(FeedKey=feed_key).feed)
    feed_key.objects.create(user=schoolsoft.sign_in(), secret="sample")

    def read_feed(lessons=None):
        if lessons is not None:
            schoolsoft.answer("rest-api/student/calendar/lessons/agenda", lessons)
        return icalendar.Calendar.from_ical(client.get(url, {"key": "sample"}).content)

    return read_feed


LESSON = {"eventId": 1, "startDate": "2026-03-10T09:00", "endDate": "2026-03-10T09:50"}


@runs("docs/how-to/calling.md", 3)
def test_the_feed_keeps_past_weeks(read_feed):
    first = min(event.start for event in read_feed().events)
    assert first.date() < timezone.localdate() - timedelta(weeks=3)


@runs("docs/how-to/calling.md", 3)
@pytest.mark.parametrize("name", [{}, {"name": None}, {"name": ""}])
def test_the_feed_shows_a_lesson_with_no_name(read_feed, name):
    [event] = read_feed([LESSON | name]).events
    assert (event["summary"], event.duration) == ("Lesson", timedelta(minutes=50))


@runs("docs/how-to/calling.md", 3)
@pytest.mark.parametrize("nothing", [[], b"", b"null", [LESSON | {"status": 3}]])
def test_an_empty_feed_still_has_a_component(read_feed, nothing):
    [zone] = read_feed(nothing).subcomponents
    assert (zone.name, zone["tzid"]) == ("VTIMEZONE", "Europe/Stockholm")


@runs("docs/how-to/calling.md", 3)
def test_the_feed_shows_a_repeated_lesson_once(read_feed):
    saturday = LESSON | {"startDate": "2026-03-14T09:00", "endDate": None}
    events = read_feed([LESSON, saturday, LESSON]).events
    assert [event.start.day for event in events] == [10, 14]


@runs("docs/how-to/calling.md", 3)
@pytest.mark.parametrize(
    ("end", "days"),
    [
        (None, 1),
        ("2026-03-10T00:00", 1),
        ("2026-03-10T23:59", 1),
        ("2026-03-11T00:00", 1),
        ("2026-03-12T23:59", 3),
    ],
)
def test_the_feed_gives_an_all_day_item_whole_days(read_feed, end, days):
    item = LESSON | {"allDay": True, "startDate": "2026-03-10T00:00", "endDate": end}
    [event] = read_feed([item]).events
    assert (event.start, event.duration) == (date(2026, 3, 10), timedelta(days=days))


@runs("docs/how-to/calling.md", 3)
def test_the_feed_passes_on_no_attendance(read_feed):
    lesson = LESSON | {"name": "Ma", "status": 2, "studentLessonStatus": {"name": "Frånvaro"}}
    calendar = read_feed([lesson])
    assert set(calendar.events[0]) == {"UID", "SUMMARY", "DTSTAMP", "DTSTART", "DTEND"}
    assert "Frånvaro" not in calendar.to_ical().decode()


@runs("docs/how-to/users.md", 4)
def test_exporting_and_erasing_a_person(paste, client, schoolsoft, provider):
    sample = paste()
    user = schoolsoft.sign_in(client, "guardian")
    connect(client, provider)
    account, connection = json.loads(json.dumps(sample.export(user)))["grants"]
    assert (len(account["children"]), connection["provider"]) == (2, "sample")
    provider.fail("revoke")
    sample.erase(user)
    assert (User.objects.count(), who(client), "revoke" in provider.steps()) == (
        0,
        "AnonymousUser",
        True,
    )


@runs("docs/how-to/users.md", 0)
def test_a_roster(paste, client, schoolsoft, settings, django_user_model, monkeypatch):
    def find(**key):
        return SimpleNamespace(exists=lambda: tuple(key.values()) in entries)

    entries = {("sandbox", "student", "1001")}
    roster = SimpleNamespace(objects=SimpleNamespace(filter=find))
    monkeypatch.setitem(globals(), "Backend", paste(RosterEntry=roster).RosterBackend)
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.Backend"]
    assert errors(log_in(client, "sibling")) == ["not_allowed"]
    assert not django_user_model.objects.exists()
    log_in(client)
    assert who(client) == "sandbox-student-1001"
    entries.clear()
    assert errors(log_in(Client())) == ["not_allowed"]


@runs("docs/how-to/users.md", 1, 2)
def test_one_page_offers_both_kinds_of_sign_in(
    paste, client, schoolsoft, local_user, settings, templates
):
    apply(paste(urlpatterns=urlpatterns), settings)
    clear_url_caches()
    [templates["registration/login.html"]] = html_in("users")
    page = client.get("/plain/?a=1", follow=True)
    [(url, _)] = page.redirect_chain
    assert url == "/login/?next=/plain/%3Fa%3D1"
    assert 'href="/accounts/login/?next=/plain/%3Fa%3D1"' in page.text
    assert client.get("/token/")["Location"] == "/accounts/login/?next=/token/"
    assert errors(client.post(url, {"username": "student", "password": "sandbox"}))
    assert schoolsoft.calls == []
    reply = client.post(url, {"username": "local", "password": "local-password"})
    assert (reply["Location"], who(client)) == ("/plain/?a=1", "local")
    assert checks.run_checks(tags=["schoolsoft_auth"]) == []


def test_a_schoolsoft_user_reaches_the_admin_through_the_apps_login_page(client, schoolsoft):
    User.objects.filter(pk=schoolsoft.sign_in().pk).update(is_staff=True)
    assert errors(client.post("/admin/login/", {"username": "student", "password": "sandbox"}))
    assert log_in(client, next="/admin/")["Location"] == "/admin/"
    assert client.get("/admin/").status_code == 200


@runs("docs/how-to/users.md", 3)
def test_groups(paste, schoolsoft, settings):
    settings.SCHOOLSOFT_GROUPS = paste().SCHOOLSOFT_GROUPS
    assert groups_of(schoolsoft.sign_in(username="guardian")) == {"Guardians"}


@pytest.fixture
def mails(paste, db, mailoutbox):
    """The outbox, with the guide's receiver connected."""
    receiver = paste().ask_to_sign_in
    yield mailoutbox
    account_disconnected.disconnect(receiver)


@runs("docs/how-to/jobs.md", 2)
def test_the_mail_is_sent_once_when_the_grant_has_died(mails, schoolsoft, student):
    def run_the_job():
        with pytest.raises(ReauthenticationRequired):
            client_for(student).refresh()

    schoolsoft.fail("refresh", **UPDATE_THE_APP, times=2)
    run_the_job()
    run_the_job()
    assert mails == []
    schoolsoft.revoke_tokens()
    run_the_job()
    run_the_job()
    User.objects.update(last_login=ago(days=200))
    assert run("schoolsoft_refresh", "--forget-after", "180")[0]
    assert [mail.to for mail in mails] == [["student@example.com"]]


@runs("docs/how-to/jobs.md", 2)
def test_being_forgotten_can_be_told_from_opting_out(mails, schoolsoft, student):
    def record(reason, forgotten, **kwargs):
        seen.append((reason, forgotten))

    seen = []
    account_disconnected.connect(record)
    try:
        client_for(student).account.disconnect()
        schoolsoft.sign_in()
        User.objects.update(last_login=ago(days=200))
        assert run("schoolsoft_refresh", "--forget-after", "180")[0]
    finally:
        account_disconnected.disconnect(record)
    assert (seen, mails) == ([("disconnected", False), ("disconnected", True)], [])


@runs("docs/how-to/jobs.md", 1)
def test_a_celery_task(paste, schoolsoft, student, local_user):
    task = paste().fetch_lunch
    assert (len(task(student.pk)), task(local_user.pk)) == (5, None)
    schoolsoft.answer("rest-api/lunchmenu/week/12", b"")
    assert task(student.pk) == []


@runs("docs/json-routes.md", 0)
def test_the_json_routes(paste):
    [included] = paste(urlpatterns=[]).urlpatterns
    assert included.resolve("api/v2/initiate").url_name == "initiate"


@runs("docs/how-to/oauth2.md", 0, 1)
def test_a_providers_settings(paste, settings, monkeypatch):
    monkeypatch.setenv("LOOPWISE_ID", "sample")
    monkeypatch.setenv("LOOPWISE_SECRET", "sample")
    site = paste(INSTALLED_APPS=[], urlpatterns=[])
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = site.SCHOOLSOFT_OAUTH2_PROVIDERS
    assert providers.get("loopwise").token_url == "https://yourschool.loopwise.com/api/oauth/token"
    assert site.urlpatterns[0].resolve("connections/loopwise/callback/").url_name == "callback"


@runs("docs/how-to/oauth2.md", 2)
def test_a_providers_client(paste, client, student, provider, settings):
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"loopwise": provider.settings}
    client.get(provider.approve(client.post("/connections/loopwise/connect/")["Location"]))
    assert paste(request=request_of(student)).profile["name"] == "Sample User"


@pytest.fixture
def guides_test_settings(paste, schoolsoft, settings):
    """Apply the guide's test settings to a site whose real SchoolSoft is played by the sandbox."""
    sample = paste()
    host, _, _port = sample.SCHOOLSOFT_BASE_URL.rpartition(":")
    assert host == "http://127.0.0.1"
    with socket.socket() as closed:  # Reserve a port, so that nothing can be listening on it.
        closed.bind(("127.0.0.1", 0))
        sample.SCHOOLSOFT_BASE_URL = f"{host}:{closed.getsockname()[1]}"
        apply(sample, settings)
        yield


@runs("docs/how-to/testing.md", 0)
def test_the_test_settings_keep_passwords_from_schoolsoft(
    guides_test_settings, client, schoolsoft, local_user
):
    assert client.login(username="unknown", password="sample") is False
    assert errors(log_in(client, "unknown", "sample")) == [Unavailable.code]
    assert client.login(username="local", password="local-password")
    assert schoolsoft.calls == []
    with running() as sandbox:
        user = sandbox.sign_in(client)
        assert who(client) == user.username


@runs("docs/how-to/testing.md", 0)
def test_neither_test_setting_is_enough_alone(guides_test_settings, client, schoolsoft, settings):
    settings.SCHOOLSOFT_OTHER_FORMS = True
    with pytest.raises(Unavailable):
        client.login(username="unknown", password="sample")
    settings.SCHOOLSOFT_OTHER_FORMS = False
    settings.SCHOOLSOFT_BASE_URL = schoolsoft.url
    log_in(client, "unknown", "sample")
    assert "password" in schoolsoft.steps()


@runs("docs/how-to/testing.md", 1, 2)
def test_a_sites_own_tests(paste, client, schoolsoft):
    urlpatterns.append(path("week/", schoolsoft_required(urls.lessons)))
    tests = paste()
    tests.test_lessons_are_shown(client, schoolsoft)
    case = tests.WeekTests("test_an_outage_is_a_503")
    case.client = Client()
    case.debug()


@runs("docs/how-to/testing.md", 3)
def test_a_sites_own_async_test(paste, db):
    urlpatterns.append(path("week/", schoolsoft_required(urls.lessons)))
    case = paste().AsyncWeekTests()
    case.async_client = AsyncClient()
    case.setUp()
    try:
        async_to_sync(case.test_a_new_student_sees_the_week)()
    finally:
        case.doCleanups()


def test_a_test_can_change_a_class_and_make_a_child_leave(schoolsoft):
    person = schoolsoft.add("sample")
    parent = schoolsoft.add("parent", role="guardian", children=[person, schoolsoft.student])
    user = schoolsoft.sign_in(username=parent)
    person.class_name = "8B"
    assert client_for(user).refresh_children()[0].class_name == "8B"
    parent.children.remove(person)
    assert [child.student_id for child in client_for(user).refresh_children()] == [1001]


def test_a_test_can_use_the_sites_own_schools_and_roles(client, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = {"north:18": "North"}
    settings.SCHOOLSOFT_ROLES = ["guardian"]
    assert client_for(schoolsoft.sign_in(client, "guardian")).account.school == "north"
    with pytest.raises(NotAllowed):
        schoolsoft.sign_in()


@pytest.fixture
def development_script():
    """The guide's script, on any free port."""
    script = code_in("docs/how-to/testing.md")[4].replace("port=8765", "port=0")
    return script.replace("from time import sleep", "")  # Each test brings its own.


def test_a_development_sandbox_has_the_sites_own_people(development_script, client, db, settings):
    def use_the_site(seconds):
        settings.SCHOOLSOFT_BASE_URL = names["sandbox"].url
        page = start(client, school="north:18", role="guardian")
        client.get(names["sandbox"].approve(page, "parent"))
        raise KeyboardInterrupt

    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "north:18"]
    settings.SCHOOLSOFT_ROLES = ["student", "guardian"]
    names = {"sleep": use_the_site}
    with pytest.raises(KeyboardInterrupt):
        exec(development_script, names)
    [child] = client_for(User.objects.get(username="north-guardian-2")).children
    assert (child.student_id, child.school_name) == (1, "Sample North School")


def test_the_development_sandbox_needs_no_settings(development_script):
    result = python("-c", f"import sys\nsleep = lambda seconds: sys.exit()\n{development_script}")
    assert (result.returncode, result.stderr) == (0, "")


covered.add(("docs/how-to/testing.md", 4))


def test_every_command_line_parses():
    text = "\n".join((ROOT / page).read_text() for page in PAGES)
    lines = re.findall(r"manage\.py (?:all_tenants_command )?(schoolsoft_\w+)([^`\n]*)", text)
    assert len(lines) > 5
    for name, arguments in lines:
        parser = load_command_class("schoolsoft_auth", name).create_parser("", name)
        assert parser.parse_args(shlex.split(arguments))
