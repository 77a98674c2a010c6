"""The account page, and the logout and disconnect views."""

import pytest
from django.test import Client
from django.urls import path

from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.views import LogoutView

from ..site import urls
from ..tools import log_in, open_circuit_breaker, refuse_refresh, who

URL = "/accounts/account/"


def test_the_account_page_shows_the_name_the_school_and_what_is_stored(
    client, schoolsoft, student, settings
):
    settings.SCHOOLSOFT_SCHOOLS = {"sandbox:1": "North <b>"}
    page = client.get(URL)
    for words in (
        "Sample Student",
        "North &lt;b&gt;",
        "is connected to your SchoolSoft account",
        "never stores",
        "Sign out",
    ):
        assert words in page.text
    assert ("no-store" in page["Cache-Control"], schoolsoft.calls) == (True, [])


def test_a_school_with_no_label_has_schoolsofts_name(client, student):
    assert "<dd>Sandbox School</dd>" in client.get(URL).text


class SignsOutByLink(LogoutView):
    def get(self, request, *args, **kwargs):
        return self.post(request, *args, **kwargs)


urlpatterns = [path("out/", SignsOutByLink.as_view()), *urls.urlpatterns]


@pytest.mark.urls(__name__)
def test_a_subclass_that_signs_out_on_get_does_not_loop(client, student):
    assert ("You are signed out" in client.get("/out/").text, who(client)) == (
        True,
        "AnonymousUser",
    )


def test_a_local_user_is_promised_nothing_about_schoolsoft(admin_client):
    assert "SchoolSoft" not in admin_client.get("/accounts/logout/").text


def test_a_guardian_sees_their_children(client, schoolsoft):
    schoolsoft.sibling.first_name = "<i>"
    schoolsoft.sign_in(client, "guardian")
    assert "&lt;i&gt; Sibling <small>Sandlådeskolan Göteborg, 7A" in client.get(URL).text


def test_the_account_page_reports_an_outage_and_a_refused_refresh(client, schoolsoft, linked):
    schoolsoft.expire_token(linked)
    schoolsoft.outage()
    client.get("/token/")
    assert "did not answer properly" in client.get(URL).text
    schoolsoft.recover()
    refuse_refresh(schoolsoft, linked)
    client.force_login(linked)
    assert "has stopped working" in client.get(URL).text
    assert "sign-in has ended" in client.get("/accounts/login/").text


def test_the_account_page_reports_an_open_circuit_breaker(client, schoolsoft, student, settings):
    open_circuit_breaker(schoolsoft, settings)
    assert "did not answer properly" in client.get(URL).text


def test_the_account_page_offers_to_connect_again_after_a_disconnect(client, student):
    student.schoolsoft_account.disconnect()
    student.set_password("local-password")
    student.save()
    client.force_login(student, "django.contrib.auth.backends.ModelBackend")
    text = client.get(URL).text
    assert ("/accounts/connect/" in text, "/accounts/disconnect/" in text) == (True, False)


def test_the_account_page_lets_a_local_user_connect_but_not_an_administrator(
    client, local_user, admin_client
):
    assert client.get(URL)["Location"] == f"/accounts/login/?next={URL}"
    client.force_login(local_user)
    assert f'href="/accounts/connect/?next={URL}"' in client.get(URL).text
    text = admin_client.get("/accounts/connect/", follow=True).text
    assert ("Administrators cannot" in text, "/accounts/connect/" in text) == (True, False)


def test_connect_redirects_to_the_account_page_when_already_connected(client, linked):
    assert client.get("/accounts/connect/")["Location"] == URL


def test_a_403_links_to_the_account_page_which_offers_to_disconnect(client, student, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["example"]
    refused = client.get("/token/")
    assert (f'href="{URL}"' in refused.text, "/accounts/login/" in refused.text) == (True, False)
    text = client.get(URL).text
    assert ("not allowed on this site" in text, "/accounts/disconnect/" in text) == (True, True)
    for name in ("logout", "disconnect"):
        assert "Sample Student" in client.get(f"/accounts/{name}/").text


@pytest.mark.parametrize(
    ("name", "done"), [("logout", "signed out"), ("disconnect", "is disconnected")]
)
def test_a_get_asks_for_confirmation_and_a_repeated_post_is_harmless(client, student, name, done):
    url = f"/accounts/{name}/"
    question = client.get(url, {"next": "/free/"}).text
    assert 'name="next" value="/free/"' in question
    assert (who(client), SchoolSoftAccount.objects.get().state) == (student.username, "active")
    assert [client.post(url)["Location"] for _ in range(2)] == [url, url]
    assert done in client.get(url).text
    log_in(client)
    assert done not in client.get(url).text


def test_each_sign_out_changes_a_cookie_so_that_back_loads_the_page_anew(client, student):
    first, second = (
        client.post("/accounts/logout/").cookies["schoolsoft_left"].value for _ in "12"
    )
    assert first != second


def test_nobody_is_told_of_a_disconnect_that_did_not_happen(client, local_user):
    assert Client().get("/accounts/disconnect/")["Location"].startswith("/accounts/login/")
    client.force_login(local_user)
    assert client.get("/accounts/disconnect/")["Location"] == URL
