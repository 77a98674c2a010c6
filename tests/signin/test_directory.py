import html
import re

import pytest
from django.core.cache import cache
from django.test import Client

from schoolsoft_auth.storage.cache import make_key

from ..tools import errors, log_in, start


def search(client, query):
    page = client.get("/accounts/schools/", {"q": query})
    return [str(listing.school) for listing in page.context.get("results", [])]


def test_one_school_is_not_asked_for(client, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = {"sandbox:1": "Our School"}
    text = client.get("/accounts/login/").text
    assert '<input type="hidden" name="school"' in text
    assert ("Our School" in text, "Find your school" in text) == (True, False)


def test_a_few_schools_are_a_select_that_remembers_the_last_choice(client, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = {"sandbox:1": "North & Co", "sandbox:2": "South"}
    assert (
        '<option value="sandbox:1">North &amp; Co</option>' in client.get("/accounts/login/").text
    )
    log_in(client, "sibling", school="sandbox:2")
    client.post("/accounts/logout/")
    assert '<option value="sandbox:2" selected>' in client.get("/accounts/login/").text


@pytest.mark.parametrize(
    ("query", "found"),
    [
        ("goteborg", ["sandbox:2"]),
        (" GÖTEBORG sandl ", ["sandbox:2"]),
        ("skolan", ["example:1", "sandbox:2"]),
        ("https://sms.schoolsoft.se/example/jsp/Login.jsp", ["example:1"]),
        ("Exempelskolan, Malmö", ["example:1"]),
        ("nowhere", []),
        ("", []),
    ],
)
def test_search_ignores_capitals_and_accents(client, schoolsoft, settings, query, found):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    assert search(client, query) == found


def test_search_lists_only_allowed_schools_and_is_cached(client, schoolsoft):
    assert search(client, "") == ["sandbox:1", "sandbox:2"]
    assert search(Client(), "malmo") == []
    assert "Sandlådeskolan Göteborg" in client.get("/accounts/login/?school=sandbox:2").text
    assert schoolsoft.steps() == ["schools"]


def test_school_names_are_escaped_and_malformed_rows_are_skipped(client, schoolsoft):
    schoolsoft.schools += [
        ("<b>Bold</b>", "sandbox", 3),
        (None, "sandbox", 4),
        ("x", "sandbox", "y"),
    ]
    assert search(client, "") == ["sandbox:3", "sandbox:1", "sandbox:2"]
    assert "&lt;b&gt;Bold" in client.get("/accounts/schools/").text


def test_a_typed_slug_works_while_the_list_is_down(client, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    schoolsoft.fail("schools")
    assert "list is not answering" in client.get("/accounts/schools/?q=sand").text
    assert log_in(client, school="sandbox").status_code == 302
    assert schoolsoft.steps().count("schools") == 1


def test_a_school_that_the_list_leaves_out_still_works(client, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    schoolsoft.add("student", school="unlisted")
    assert log_in(client, school="unlisted").status_code == 302


def test_schools_are_listed_in_swedish_order(client, schoolsoft):
    names = ["Alby", "Éken", "Zinken", "Åby", "A\u030are", "Älta", "Örby"]
    schoolsoft.schools = [(name, "sandbox", n) for n, name in enumerate(names)][::-1]
    assert search(client, "") == [f"sandbox:{n}" for n in range(len(names))]


def test_a_name_typed_while_the_list_is_down_is_not_called_unknown(client, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    schoolsoft.fail("schools")
    form = log_in(client, school="Exempelskolan Malmö")
    assert (errors(form), "not found" in form.text) == (["unavailable"], False)
    for page in (form, client.get("/accounts/schools/?q=Malmö")):
        assert ("not answering" in page.text, "the address of your" in page.text) == (True, True)


@pytest.mark.parametrize("route", ["login", "start", "connect"])
def test_choosing_a_matching_school_keeps_the_username_and_not_the_password(
    client, schoolsoft, settings, local_user, route
):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    if route == "connect":
        client.force_login(local_user)
    fields = {"school": "skolan malmö", "username": "typed<name", "password": "typed-password"}
    page = client.post(f"/accounts/{route}/", fields)
    [link] = re.findall(r'<li><a href="(.*?)"', page.text)
    assert ("typed" in link, "typed-password" in str(dict(client.session))) == (False, False)
    chosen = client.get(html.unescape(link)).text
    assert ('value="typed&lt;name"' in chosen, "typed-password" in chosen) == (True, False)
    assert "typed" not in client.get(html.unescape(link)).text


@pytest.mark.parametrize("allowed", [["*"], ["example", "sandbox"]])
def test_the_remembered_school_keeps_its_name_when_the_list_has_expired(
    client, schoolsoft, settings, allowed
):
    settings.SCHOOLSOFT_SCHOOLS = allowed
    search(client, "malmö")
    schoolsoft.add("pupil", school="example")
    for _ in range(2):
        log_in(client, "pupil", school="example:1")
        cache.delete(make_key("schools", schoolsoft.url))
        schoolsoft.calls.clear()
        assert "Exempelskolan Malmö" in client.get("/accounts/login/").text
        assert not schoolsoft.calls
        schoolsoft.fail("schools")
    assert "Malmö" not in client.get("/accounts/login/?school=example:2").text


@pytest.mark.parametrize(
    "query",
    ["Exempelskolan i Malmö", "“Exempelskolan” (Malmö).", "Exempel\u200bskolan - på Malmö?"],
)
def test_a_search_ignores_small_words_and_punctuation(client, schoolsoft, settings, query):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    assert "Exempelskolan Malmö <small>" in client.get("/accounts/schools/", {"q": query}).text
    assert "No school matches" in client.get("/accounts/schools/", {"q": "???"}).text


@pytest.mark.parametrize(
    ("typed", "named", "offered"),
    [
        ("Lund", "Sample Town School", "Sample School in Lund"),
        ("sandbox:2", "Göteborg", "Sandbox School"),
    ],
)
def test_a_refusal_names_the_school_and_offers_others(
    client, schoolsoft, settings, typed, named, offered
):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    schoolsoft.schools += [
        ("Sample Town School", "lund", 1),
        ("Sample School in Lund", "sandbox", 3),
    ]
    form = log_in(client, school=typed).context["form"]
    assert f"{named} failed. If that is the wrong school" in form.non_field_errors()[0]
    assert offered in [match.name for match in form.matches]
    assert "Sample Town School" not in [match.name for match in form.matches]


def test_only_a_success_is_remembered_and_a_retry_keeps_the_school(client, schoolsoft, settings):
    def shown(url="/accounts/login/"):
        form = client.get(url).context["form"]
        return form["school"].value(), form["role"].value()

    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    client.get(schoolsoft.approve(start(client, school="sandbox", role="guardian"), "guardian"))
    client.post("/accounts/logout/")
    state = re.search("state=([^&]*)", start(client, school="example:1", role="student"))[1]
    page = client.get("/accounts/callback/", {"state": state, "error": "access_denied"})
    assert shown(page.context["retry_url"]) == ("example:1", "student")
    assert shown() == ("sandbox", "guardian")
    log_in(client, school="sandbox:1")
    assert shown() == ("sandbox:1", "student")
