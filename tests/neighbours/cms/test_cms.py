"""The app works with Wagtail."""

import pytest
from django.core import checks
from django.urls import include, path

from ...tools import log_in

MISTYPED = {"username": "edtor", "password": "the editor's own"}
urlpatterns = [
    path("", include("wagtail.urls")),
    path("accounts/", include("schoolsoft_auth.urls")),
]


@pytest.mark.parametrize("url", ["/cms/login/", "/stock/?next=/cms/", "/stock/?next=/cms/images/"])
def test_an_editors_password_is_not_sent_to_schoolsoft(client, schoolsoft, url):
    assert client.post(url, MISTYPED).status_code == 200
    assert not schoolsoft.calls


def test_pupils_sign_in(client, schoolsoft):
    assert checks.run_checks(tags=["schoolsoft_auth"]) == []
    log_in(client)
    assert client.get("/lessons/").status_code == 200


@pytest.mark.urls(__name__)
def test_wagtails_catch_all_before_our_urls_gets_a_warning():
    [message] = checks.run_checks(tags=["schoolsoft_auth"])
    assert (message.id, "catch-all" in message.hint) == ("schoolsoft_auth.W010", True)
