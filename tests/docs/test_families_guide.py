"""The Families guide works when its files are pasted into an app, as it tells the reader to."""

import re
import shlex
import sys
from importlib import import_module
from types import SimpleNamespace

import pytest
from django.apps import apps
from django.conf import settings as django_settings
from django.contrib.auth.models import User
from django.core.cache import cache
from django.core.management import call_command
from django.db import DatabaseError, connection
from django.http import HttpResponse
from django.test import Client
from django.urls import clear_url_caches, path

from schoolsoft_auth.client import client_for
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.signals import children_changed, sessions_ended

from ..manual import ROOT, code_in
from ..site import urls
from ..tools import ago, log_in, python, refuse_refresh, run, start

PAGE = "docs/how-to/families.md"
*MODULES, SETTINGS, URLS = code_in(PAGE)
CLASS_7A = "/class/sandbox/1/7A/"
ACCEPT = {"email": "sample@example.com", "accept": "on"}

pytestmark = [pytest.mark.urls(__name__), pytest.mark.django_db(transaction=True)]
urlpatterns = []


def paste_files(folder):
    """Write each sample to the file that its first line names."""
    for code in [*MODULES, *code_in(PAGE, language="html")]:
        file = folder / re.match(r"{?# (families/\S+)", code)[1]
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(code)


def child_page(request, tenant, student_id):
    import_module("families.access").require_child(request, tenant, student_id)
    return HttpResponse()


def read_and_crash(request):
    request.schoolsoft.refresh_children()
    raise ZeroDivisionError


@pytest.fixture
def site(tmp_path, monkeypatch, settings, transactional_db, schoolsoft):
    """Install the guide's app, with its tables, and return its models module."""
    paste_files(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    settings.INSTALLED_APPS = [*settings.INSTALLED_APPS, "families"]
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    exec(SETTINGS, names := {"MIDDLEWARE": list(settings.MIDDLEWARE)})
    settings.MIDDLEWARE = names["MIDDLEWARE"]
    urlpatterns[:] = [
        *urls.urlpatterns,
        path("child/<tenant>/<int:student_id>/", child_page),
        path("read-and-crash/", read_and_crash),
    ]
    exec(URLS, {"urlpatterns": urlpatterns})
    clear_url_caches()
    models = import_module("families.models")
    apps.clear_cache()  # Otherwise the user model does not see its new relations.
    with connection.schema_editor() as editor:
        editor.create_model(models.Guardianship)
        editor.create_model(models.Consent)
    yield models
    with connection.schema_editor() as editor:
        editor.delete_model(models.Guardianship)
        editor.delete_model(models.Consent)
    for signal in (children_changed, sessions_ended):
        signal.disconnect(models.update_guardian)
    apps.all_models["families"].clear()
    apps.clear_cache()
    for name in [name for name in sys.modules if name.partition(".")[0] == "families"]:
        del sys.modules[name]


@pytest.fixture
def add_family(site, schoolsoft):
    """A function that signs in a new guardian of one child, and accepts the terms."""

    def add_family(name, ids=(1, 2), **details):
        child = schoolsoft.add(f"{name}-child", id=ids[0], **details)
        person = schoolsoft.add(name, id=ids[1], role="guardian", last_name=name, children=[child])
        browser = Client()
        user = schoolsoft.sign_in(browser, person)
        browser.post("/terms/", ACCEPT)
        return SimpleNamespace(child=child, person=person, browser=browser, user=user)

    return add_family


@pytest.fixture
def family(add_family):
    return add_family("North")


def classes(site):
    return sorted(site.Guardianship.objects.values_list("class_name", flat=True))


def statuses(browser, *pages):
    return [browser.get(page).status_code for page in pages]


def last_read(**age):
    SchoolSoftAccount.objects.update(facts_at=ago(**age))


def run_the_nightly_line():
    [line] = re.findall(r"\* python manage\.py (.*)", (ROOT / PAGE).read_text())
    call_command(*shlex.split(line))


def test_the_files_migrate_in_a_new_project(tmp_path):
    assert python("-m", "django", "startproject", "mysite", tmp_path).returncode == 0
    assert python("manage.py", "startapp", "families", cwd=tmp_path).returncode == 0
    paste_files(tmp_path)
    readme = code_in("README.md")
    with (tmp_path / "mysite/settings.py").open("a") as file:
        file.write(f'{readme[0]}\nINSTALLED_APPS += ["families"]\n{SETTINGS}')
    with (tmp_path / "mysite/urls.py").open("a") as file:
        file.write(f"{readme[1]}\n{URLS}")
    for command in ("makemigrations", "migrate"):
        result = python("manage.py", command, cwd=tmp_path)
        assert (result.returncode, result.stderr) == (0, "")
    assert "families.0001_initial... OK" in result.stdout


def test_the_same_ids_and_class_in_another_tenant_give_no_access(family, add_family):
    other = add_family("South", school="example")
    pages = CLASS_7A, "/child/sandbox/1/", "/class/example/1/7A/", "/child/example/1/"
    assert statuses(family.browser, *pages) == [200, 200, 403, 403]
    assert statuses(other.browser, *pages) == [403, 403, 200, 200]
    assert family.browser.get(pages[0]).text.strip() == "<p>Sample North</p>"
    assert other.browser.get(pages[2]).text.strip() == "<p>Sample South</p>"


def test_a_class_page_lists_only_that_schools_class(family, add_family):
    add_family("Classmate", (3, 4))
    add_family("Elsewhere", (5, 6), org_id=2)
    add_family("Older", (7, 8), class_name="8A")
    page = family.browser.get(CLASS_7A)
    assert sorted(re.findall(r"Sample (\w+)", page.text)) == ["Classmate", "North"]
    assert "no-store" in page["Cache-Control"]
    others = "/class/sandbox/2/7A/", "/class/sandbox/1/8A/", "/child/sandbox/3/"
    assert statuses(family.browser, *others) == [403, 403, 403]


def test_a_class_page_hides_those_who_have_not_accepted_the_terms(site, family, add_family):
    site.Consent.objects.filter(user=add_family("Classmate", (3, 4)).user).delete()
    assert family.browser.get(CLASS_7A).text.strip() == "<p>Sample North</p>"


def test_a_user_with_no_name_is_not_an_empty_line(family):
    User.objects.update(first_name="", last_name="")
    assert family.browser.get(CLASS_7A).text.strip() == "<p>No name</p>"


def test_one_childs_school_does_not_combine_with_anothers_class(site, client, schoolsoft):
    schoolsoft.sibling.class_name = "8A"
    schoolsoft.sign_in(client, "guardian")
    client.post("/terms/", ACCEPT)
    pages = [f"/class/sandbox/{name}/" for name in ("1/7A", "2/8A", "1/8A", "2/7A")]
    assert statuses(client, *pages) == [200, 200, 403, 403]


def test_pupils_local_users_and_visitors_are_refused(site, client, schoolsoft, local_user):
    assert statuses(client, CLASS_7A, "/child/sandbox/1001/") == [302, 403]
    client.force_login(local_user)
    assert statuses(client, CLASS_7A, "/child/sandbox/1001/", "/children/") == [403, 403, 200]
    schoolsoft.sign_in(client)
    client.post("/terms/", ACCEPT)
    assert statuses(client, CLASS_7A, "/child/sandbox/1001/") == [403, 403]


@pytest.mark.parametrize(("name", "links"), [("7A", 1), ("Åk 4/5", 1), ("", 0)])
def test_each_class_has_a_working_link(add_family, name, links):
    browser = add_family("North", class_name=name).browser
    found = re.findall(r'href="(.*?)"', browser.get("/children/").text)
    assert statuses(browser, *found) == [200] * links


def test_the_pages_work_in_an_outage(family, schoolsoft):
    schoolsoft.expire_token(family.user)
    schoolsoft.outage()
    assert (statuses(family.browser, CLASS_7A, "/children/"), schoolsoft.calls) == ([200, 200], [])


@pytest.mark.parametrize("reader", ["cron", "--older-than 0", "sign-in", "button"])
def test_a_change_of_class_moves_the_access_and_the_row(site, family, schoolsoft, reader):
    family.child.class_name = "8A"
    if reader == "cron":
        last_read(hours=13)
        run("schoolsoft_refresh")
    elif reader == "--older-than 0":
        run("schoolsoft_refresh", *reader.split())
    elif reader == "sign-in":
        schoolsoft.sign_in(username=family.person)
    else:
        last_read(minutes=2)
        assert ">8A<" in family.browser.post("/children/").text
    assert statuses(family.browser, CLASS_7A, "/class/sandbox/1/8A/") == [403, 200]
    assert classes(site) == ["8A"]


def test_a_refused_cookie_exchange_removes_a_child_who_has_left(site, schoolsoft):
    schoolsoft.sibling.class_name = "8A"
    user = schoolsoft.sign_in(username="guardian")
    schoolsoft.guardian.children.remove(schoolsoft.student)
    client_for(user).cookies()
    assert classes(site) == ["8A"]


def test_a_reading_that_changes_nothing_leaves_the_rows_alone(site, family):
    before = site.Guardianship.objects.get()
    client_for(family.user).refresh_children()
    assert site.Guardianship.objects.get() == before


@pytest.mark.parametrize("ending", ["dies", "disconnect", "forget", "row", "user", "left"])
def test_every_ending_empties_the_table(site, family, schoolsoft, ending):
    assert classes(site) == ["7A"]
    if ending == "dies":
        refuse_refresh(schoolsoft, family.user)
    elif ending == "disconnect":
        family.browser.post("/accounts/disconnect/")
    elif ending == "forget":
        User.objects.update(last_login=ago(days=200))
        run("schoolsoft_refresh", "--forget-after", "180")
    elif ending == "row":
        SchoolSoftAccount.objects.all().delete()
    elif ending == "user":
        family.user.delete()
    else:
        family.person.children.clear()
        run("schoolsoft_refresh", "--older-than", "0")
    assert (classes(site), statuses(family.browser, CLASS_7A)) == ([], [302])


def test_consent_survives_a_disconnect(site, family):
    family.browser.post("/accounts/disconnect/")
    assert site.Consent.objects.get().user == family.user


def test_signing_in_after_an_ending_restores_the_row(site, family, schoolsoft):
    refuse_refresh(schoolsoft, family.user)
    schoolsoft.sign_in(username=family.person)
    assert classes(site) == ["7A"]


@pytest.mark.parametrize("change", ["inactive", "school", "role"])
def test_a_change_with_no_signal_ends_access_now_and_the_row_at_night(
    site, family, settings, change
):
    family.user.set_password("local-password")
    family.user.save()
    family.browser.force_login(family.user, django_settings.AUTHENTICATION_BACKENDS[0])
    assert statuses(family.browser, "/child/sandbox/1/") == [200]
    if change == "inactive":
        User.objects.update(is_active=False)
    elif change == "school":
        settings.SCHOOLSOFT_SCHOOLS = ["example"]
    else:
        settings.SCHOOLSOFT_ROLES = ["student"]
    assert (statuses(family.browser, "/child/sandbox/1/"), classes(site)) == ([403], ["7A"])
    run_the_nightly_line()
    assert classes(site) == []


def test_a_failed_receiver_grants_nothing_and_is_mended_at_night(site, family):
    def fail(execute, sql, *arguments):
        if sql.startswith("INSERT") and "families_guardianship" in sql:
            raise DatabaseError
        return execute(sql, *arguments)

    family.child.class_name = "8A"
    with connection.execute_wrapper(fail):
        client_for(family.user).refresh_children()
    assert (statuses(family.browser, CLASS_7A), classes(site)) == ([403], ["7A"])
    run_the_nightly_line()
    assert classes(site) == ["8A"]


def test_the_table_equals_the_stored_list_after_a_rollback(site, family, atomic_requests):
    family.child.class_name = "8A"
    with pytest.raises(ZeroDivisionError):
        family.browser.post("/read-and-crash/")
    assert classes(site) == [c.class_name for c in client_for(family.user).children] == ["8A"]


@pytest.mark.parametrize("days", [8, None])
def test_a_list_that_is_too_old_is_refused_until_it_is_read(family, schoolsoft, days):
    SchoolSoftAccount.objects.update(facts_at=days and ago(days=days))
    schoolsoft.fail("identity")
    run("schoolsoft_refresh", "--older-than", "0")
    assert schoolsoft.steps() == ["refresh", "identity"]
    page = family.browser.get(CLASS_7A, follow=True)
    assert page.redirect_chain == [(f"/accounts/login/?next={CLASS_7A}", 302)]
    assert "too old" in page.text
    assert statuses(family.browser, "/child/sandbox/1/") == [302]
    schoolsoft.recover()
    page = start(family.browser, school="sandbox", role="guardian", next=CLASS_7A)
    assert "North" in family.browser.get(schoolsoft.approve(page, family.person), follow=True).text


def test_the_button_finds_a_missing_child_at_most_once_a_minute(site, family, schoolsoft):
    family.person.children.append(schoolsoft.add("new", class_name="1B"))
    last_read(minutes=2)
    assert ">1B<" not in family.browser.get("/children/").text
    for _ in range(2):
        assert ">1B<" in family.browser.post("/children/").text
    assert (schoolsoft.steps(), classes(site)) == (["identity"], ["1B", "7A"])


def test_the_button_says_to_wait_just_after_a_sign_in(family, schoolsoft):
    assert "Try again in a minute" in family.browser.post("/children/").text
    assert schoolsoft.calls == []


def test_the_button_makes_one_call_a_minute_in_an_outage(family, schoolsoft):
    last_read(minutes=2)
    schoolsoft.outage()
    assert family.browser.post("/children/").status_code == 503
    for _ in range(14):
        assert "Try again in a minute" in family.browser.post("/children/").text
    assert schoolsoft.steps() == ["identity"]
    schoolsoft.recover()
    cache.delete(f"children:{family.user.schoolsoft_account.pk}")  # As a minute later.
    assert "Try again" not in family.browser.post("/children/").text


def test_the_first_sign_in_asks_for_the_terms_and_then_goes_on(site, client, schoolsoft):
    def sign_in():
        page = start(client, school="sandbox", role="guardian", next=CLASS_7A)
        return client.get(schoolsoft.approve(page, "guardian"), follow=True).redirect_chain[-1][0]

    url = sign_in()
    assert url == f"/terms/?next={CLASS_7A}"
    for wrong in ({"email": "sample@example.com"}, ACCEPT | {"email": "sample"}):
        assert "errorlist" in client.post(url, wrong).text
    assert statuses(client, CLASS_7A, "/accounts/account/") == [302, 200]
    assert client.post(url, ACCEPT)["Location"] == CLASS_7A
    assert (site.Consent.objects.get().email, User.objects.get().email) == (ACCEPT["email"], "")
    client.post("/accounts/logout/")
    assert sign_in() == CLASS_7A


@pytest.mark.parametrize("query", ["", "?next=https://example.com/", "?next=//example.com/"])
def test_the_terms_never_lead_to_another_site(site, client, query):
    log_in(client, school="sandbox")
    assert client.post(f"/terms/{query}", ACCEPT)["Location"] == django_settings.LOGIN_REDIRECT_URL
