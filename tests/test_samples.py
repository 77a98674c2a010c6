"""Every sample in the manual runs. tests/neighbours/ runs those of other-packages.md."""

import re
import shlex
from types import SimpleNamespace

import pytest
from django.core.management import load_command_class
from django.test import Client
from django.urls import clear_url_caches, path

from schoolsoft_auth.client import client_for
from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.oauth2 import providers

from .manual import ROOT, code_in
from .site import urls
from .tools import errors, groups_of, log_in, who

pytestmark = pytest.mark.urls(__name__)
PAGES = ["README.md", *(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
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
    pages = set(PAGES) - {"docs/other-packages.md"}
    assert {(page, n) for page in pages for n in range(len(code_in(page)))} == covered


@runs("README.md", 0, 1)
def test_the_readmes_site(paste, client, schoolsoft, serve):
    site = paste(INSTALLED_APPS=[], MIDDLEWARE=[], urlpatterns=[])
    url = serve(site.week)
    log_in(client)
    week = client.get(url).json()
    assert (len(week["lessons"]), "Sign out?" in client.get(week["sign_out"]).text) == (10, True)


@runs("docs/calling.md", 0, 2)
def test_views(paste, client, student, serve):
    views = paste()
    assert set(client.get(serve(views.week)).json()) == {"lessons", "lunch"}
    assert len(client.get(serve(views.lunch)).json()["lunch"]) == 5


@runs("docs/calling.md", 1)
def test_a_job(paste, student):
    assert len(paste(user=student).menu) == 5


@runs("docs/calling.md", 3)
def test_guardians(paste, schoolsoft):
    lessons = paste(request=request_of(schoolsoft.sign_in(username="guardian"))).lessons
    assert lessons[0]["teachingGroup"] == "Group 1002"


@runs("docs/calling.md", 4)
def test_rest_framework(paste, client, student, serve):
    views = paste()
    assert [len(client.get(serve(v)).json()) for v in (views.lunch, views.Lunch.as_view())] == [
        5,
        5,
    ]


@runs("docs/routes.md", 0, 2)
def test_a_students_routes(paste, student):
    got = paste(request=request_of(student))
    assert [len(got.monday), len(got.assignments), len(got.menu)] == [2, 1, 5]
    assert got.content == b"A sample attachment.\n"


@runs("docs/routes.md", 1)
def test_a_guardians_routes(paste, schoolsoft):
    got = paste(request=request_of(schoolsoft.sign_in(username="guardian")))
    assert (got.news[0]["title"], got.messages[0]["subject"]) == ("Sample news", "Sample message")


@runs("docs/customising.md", 0)
def test_a_roster(paste, client, schoolsoft, settings, local_user, monkeypatch):
    def find(**key):
        return SimpleNamespace(
            first=lambda: entries.get((key["school"], key["role"], key["subject"]))
        )

    entries = {("sandbox", "student", "1001"): SimpleNamespace(user=local_user)}
    roster = SimpleNamespace(objects=SimpleNamespace(filter=find))
    monkeypatch.setitem(globals(), "Backend", paste(RosterEntry=roster).RosterBackend)
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.Backend"]
    assert errors(log_in(client, "sibling")) == ["not_allowed"]
    log_in(client)
    assert who(client) == "local"


@runs("docs/customising.md", 1)
def test_groups(paste, schoolsoft, settings):
    settings.SCHOOLSOFT_GROUPS = paste().SCHOOLSOFT_GROUPS
    assert groups_of(schoolsoft.sign_in(username="guardian")) == {"Guardians"}


@runs("docs/operations.md", 0)
def test_a_celery_task(paste, schoolsoft, student, local_user):
    task = paste().fetch_lunch
    assert (len(task(student.pk)), task(local_user.pk)) == (5, None)


@runs("docs/json-routes.md", 0)
def test_the_json_routes(paste):
    [included] = paste(urlpatterns=[]).urlpatterns
    assert included.resolve("api/v2/initiate").url_name == "initiate"


@runs("docs/oauth2.md", 0, 1)
def test_a_providers_settings(paste, settings, monkeypatch):
    monkeypatch.setenv("LOOPWISE_ID", "sample")
    monkeypatch.setenv("LOOPWISE_SECRET", "sample")
    site = paste(INSTALLED_APPS=[], urlpatterns=[])
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = site.SCHOOLSOFT_OAUTH2_PROVIDERS
    assert providers.get("loopwise").token_url == "https://yourschool.loopwise.com/api/oauth/token"
    assert site.urlpatterns[0].resolve("connections/loopwise/callback/").url_name == "callback"


@runs("docs/oauth2.md", 2)
def test_a_providers_client(paste, client, student, provider, settings):
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"loopwise": provider.settings}
    client.get(provider.approve(client.post("/connections/loopwise/connect/")["Location"]))
    assert paste(request=request_of(student)).profile["name"] == "Sample User"


@runs("docs/testing.md", 0, 1)
def test_a_sites_own_tests(paste, client, schoolsoft):
    urlpatterns.append(path("week/", schoolsoft_required(urls.lessons)))
    tests = paste()
    tests.test_lessons_are_shown(client, schoolsoft)
    case = tests.WeekTests("test_an_outage_is_a_503")
    case.client = Client()
    case.debug()


def test_every_command_line_parses():
    text = "\n".join((ROOT / page).read_text() for page in PAGES)
    lines = re.findall(r"manage\.py (?:all_tenants_command )?(schoolsoft_\w+)([^`\n]*)", text)
    assert len(lines) > 5
    for name, arguments in lines:
        parser = load_command_class("schoolsoft_auth", name).create_parser("", name)
        assert parser.parse_args(shlex.split(arguments))
