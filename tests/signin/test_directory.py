import pytest
from django.test import Client

from ..tools import log_in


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
