"""An error takes the form that its requester can use. tests/frontends/ tries this in a browser."""

import pytest
from django.test import Client

HTMX = {"HX-Request": "true", "HX-Current-URL": "http://testserver/page/?day=2"}
BOOSTED = HTMX | {"HX-Boosted": "true"}
LOGIN = "/accounts/login/"


@pytest.mark.parametrize(
    ("headers", "destination"),
    [
        (HTMX, f"{LOGIN}?next=/page/%3Fday%3D2"),
        (BOOSTED, f"{LOGIN}?next=/token/"),
        ({"HX-History-Restore-Request": "true"}, f"{LOGIN}?next=/token/"),
        ({"HX-Request": "true"}, LOGIN),
        (HTMX | {"HX-Current-URL": "https://evil.example/page/"}, LOGIN),
        (HTMX | {"HX-Current-URL": "http://[/"}, LOGIN),
        (
            HTMX | {"HX-Current-URL": "http://testserver//evil.example"},
            f"{LOGIN}?next=/%252Fevil.example",
        ),
        (HTMX | {"HX-Current-URL": f"http://testserver{LOGIN}?next=/"}, None),
        (HTMX | {"HX-Current-URL": "http://testserver/accounts/schools/"}, None),
        (BOOSTED | {"HX-Current-URL": f"http://testserver{LOGIN}"}, f"{LOGIN}?next=/token/"),
    ],
)
def test_htmx_is_sent_to_the_login_page(get, db, headers, destination):
    reply = get("/token/", headers=headers)
    assert (reply.status_code, reply.json()) == (401, {"error": "reauthentication_required"})
    assert (reply.get("HX-Redirect"), reply["HX-Reswap"]) == (destination, "none")


def test_a_boosted_form_returns_to_its_page_after_the_sign_in(client, db):
    assert client.post("/token/", headers=BOOSTED)["HX-Redirect"].endswith("next=/page/%3Fday%3D2")


@pytest.mark.parametrize("status", [403, 503])
def test_only_a_boosted_link_leads_to_the_error_page(client, schoolsoft, student, settings, status):
    if status == 403:
        settings.SCHOOLSOFT_SCHOOLS = ["example"]
    schoolsoft.outage()
    replies = [client.get("/lunch/?a=1", headers=headers) for headers in (HTMX, BOOSTED)]
    assert [(r.status_code, r["HX-Reswap"], r.get("HX-Redirect")) for r in replies] == [
        (status, "none", None),
        (status, "none", "/lunch/?a=1"),
    ]


def test_a_missing_connection_leads_to_its_page(client, student, provider):
    url, page = "/unmarked/token/?provider=sample", "/connections/sample/connect/"
    assert client.get(url, headers=HTMX)["HX-Redirect"] == f"{page}?next=/page/%3Fday%3D2"
    on_that_page = HTMX | {"HX-Current-URL": f"http://testserver{page}"}
    assert "HX-Redirect" not in client.get(url, headers=on_that_page)


def test_a_stale_form_sends_htmx_to_a_fresh_one(db):
    reply = Client(enforce_csrf_checks=True).post("/accounts/logout/", headers=HTMX)
    assert (reply.status_code, reply["HX-Redirect"]) == (403, "/accounts/logout/")


@pytest.mark.parametrize("mode", ["cors", "same-origin"])
@pytest.mark.parametrize(
    ("accept", "status"), [("text/html, application/xhtml+xml", 302), ("text/html", 401)]
)
def test_a_navigation_that_is_made_with_fetch_gets_the_page(client, db, mode, accept, status):
    headers = {"Sec-Fetch-Mode": mode, "Accept": accept}
    assert client.get("/token/", headers=headers).status_code == status


@pytest.mark.parametrize(
    ("headers", "leaves"),
    [
        ({"Turbo-Frame": "part", "Referer": "http://testserver/page/"}, True),
        ({"Turbo-Frame": "part", "Referer": f"http://testserver{LOGIN}?next=/"}, False),
        ({"Turbo-Frame": "part", "Referer": "http://[/"}, False),
        ({"Turbo-Frame": "part"}, False),
        ({"Referer": "http://testserver/page/"}, False),
    ],
)
def test_the_login_page_leaves_only_a_turbo_frame_on_the_sites_pages(client, db, headers, leaves):
    assert ("turbo-visit-control" in client.get(LOGIN, headers=headers).text) == leaves
    assert "turbo-visit-control" not in client.post(LOGIN, headers=headers).text


@pytest.mark.parametrize(
    ("page", "status", "destination"),
    [("/page/", 401, f"{LOGIN}?next=/page/"), (LOGIN, 401, None), ("/plain/", 200, None)],
)
def test_a_fragment_behind_login_required_leads_to_the_full_login_page(
    client, db, page, status, destination
):
    headers = HTMX | {"HX-Current-URL": f"http://testserver{page}"}
    reply = client.get("/plain/", headers=headers, follow=True)
    assert (reply.status_code, reply.get("HX-Redirect")) == (status, destination)
    assert client.get("/plain/", headers=headers | BOOSTED, follow=True).status_code == 200


def test_an_anonymous_visitor_signs_in_before_connecting(client, db, provider):
    reply = client.get("/unmarked/token/?provider=sample", headers=HTMX)
    assert reply["HX-Redirect"] == f"{LOGIN}?next=/page/%3Fday%3D2"


def test_a_turbo_frame_gets_its_error_or_leaves_for_the_page_that_helps(
    client, schoolsoft, student, provider
):
    frame = {"Turbo-Frame": 'a"b', "Referer": "http://testserver/page/"}
    page = client.get("/unmarked/token/?provider=sample", headers=frame, follow=True)
    assert page.redirect_chain == [("/connections/sample/connect/?next=/page/", 302)]
    assert (page.status_code, "turbo-visit-control" in page.text) == (200, True)
    schoolsoft.outage()
    text = client.get("/lunch/", headers=frame).text
    assert ('<turbo-frame id="a&quot;b">' in text, 'href="/page/">Try again' in text) == (
        True,
        True,
    )


@pytest.mark.parametrize(
    ("accept", "status"),
    [
        ("text/calendar", 401),
        ("application/rss+xml, application/xml;q=0.9", 401),
        ("text/calendar, */*;q=0.1", 302),
        ("TEXT/HTML; charset=utf-8", 302),
        ("text/*", 302),
        ("", 302),
    ],
)
def test_only_a_program_that_accepts_html_is_sent_to_the_login_page(client, db, accept, status):
    assert client.get("/token/", headers={"Accept": accept}).status_code == status
