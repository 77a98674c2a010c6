"""An access token that has no refresh token is in doubt when the server rejects it."""

import re

import pytest
from asgiref.sync import async_to_sync
from django.db import transaction

from schoolsoft_auth.accounts import ending
from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ReauthenticationRequired
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.oauth2.models import Connection
from schoolsoft_auth.tokens import doubt

from ..tools import LESSONS, ago, connect, run, who

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.mark.parametrize("is_async", [False, True])
def test_a_rejection_erases_nothing_and_a_success_clears_the_doubt(grant_case, is_async):
    grant_case.grant().row.update(refresh_token="")
    api = grant_case.token_client()
    call = async_to_sync(api.aget) if is_async else api.get
    grant_case.server.fail("data", 401, times=2)
    doubts = set()
    for _ in range(2):
        with pytest.raises(ReauthenticationRequired):
            call(grant_case.path)
        doubts.add(grant_case.grant().in_doubt_since)
    assert (len(doubts), grant_case.grant().needs_sign_in) == (1, True)
    grant_case.server.fail("data", "redirect", times=1)
    assert [call(path).status_code for path in (grant_case.path, "no/such/path")] == [302, 404]
    assert grant_case.grant().in_doubt_since
    assert call(grant_case.path).ok
    assert (grant_case.grant().needs_sign_in, grant_case.grant().last_error) == (False, "")


def test_asking_for_a_refresh_is_no_rejection(grant_case):
    grant_case.grant().row.update(refresh_token="")
    with pytest.raises(ReauthenticationRequired):
        grant_case.client().refresh()
    assert grant_case.grant().in_doubt_since is None


def test_an_expiry_is_not_stored_as_a_refusal(grant_case):
    grant_case.grant().row.update(refresh_token="", expires_at=ago(hours=1))
    with pytest.raises(ReauthenticationRequired):
        grant_case.token_client().get(grant_case.path)
    assert (grant_case.grant().state, grant_case.grant().last_error) == ("dead", "")


def test_the_pages_ask_for_a_new_sign_in(schoolsoft, client, admin_client, atomic_requests):
    schoolsoft.gives_refresh_tokens = False
    user = schoolsoft.sign_in(client)
    schoolsoft.expire_tokens()
    page = client.get("/lunch/", follow=True)
    assert page.redirect_chain == [("/accounts/login/?next=/lunch/", 302)]
    assert (">Continue</a>" in page.text, who(client)) == (False, user.username)
    assert "In doubt since" in admin_client.get("/admin/schoolsoft_auth/schoolsoftaccount/").text
    schoolsoft.sign_in(client)
    assert (client.get("/lunch/").status_code, client_for(user).account.needs_sign_in) == (
        200,
        False,
    )


def test_a_refused_cookie_exchange_is_doubt_too(schoolsoft, dialect):
    schoolsoft.gives_refresh_tokens = False
    web = client_for(schoolsoft.sign_in()).web
    schoolsoft.expire_cookies()
    schoolsoft.fail("cookies", 401, body=b"", times=1)
    with pytest.raises(ReauthenticationRequired):
        web.get(LESSONS)
    assert SchoolSoftAccount.objects.get().in_doubt_since
    with transaction.atomic():
        assert web.get(LESSONS).ok
    assert SchoolSoftAccount.objects.get().in_doubt_since is None


def test_a_successful_call_by_cron_clears_the_doubt(schoolsoft):
    schoolsoft.gives_refresh_tokens = False
    schoolsoft.sign_in(username="guardian")
    SchoolSoftAccount.objects.update(
        facts_at=None, refreshed_at=ago(days=2), doubted_at=ago(days=1)
    )
    assert run("schoolsoft_refresh")[0]
    assert SchoolSoftAccount.objects.get().in_doubt_since is None


def test_a_providers_page_offers_to_connect_again(client, student, provider):
    connect(client, provider)
    Connection.objects.update(refresh_token="", refreshed_at=ago(days=2), doubted_at=ago(days=1))
    page = client.get("/connections/sample/connect/").text
    assert re.findall(r'action="/connections/sample/(\w+)/"', page) == ["connect", "disconnect"]


@pytest.mark.parametrize("ends", [False, True], ids=["in doubt", "expired"])
def test_saving_a_copy_that_the_app_has_updated_undoes_no_later_sign_in(schoolsoft, ends):
    schoolsoft.gives_refresh_tokens = False
    user = schoolsoft.sign_in()
    if ends:
        schoolsoft.expire_token(user)
        assert ending.end_if_expired(account := SchoolSoftAccount.objects.get())
    else:
        doubt.update(account := SchoolSoftAccount.objects.get(), was_accepted=False)
    schoolsoft.sign_in()
    before = SchoolSoftAccount.objects.values().get()
    account.save()
    assert SchoolSoftAccount.objects.values().get() == before
