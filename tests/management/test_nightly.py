"""What schoolsoft_refresh does over weeks: every night's work, leavers and expired tokens."""

import time
from datetime import timedelta

import pytest
from django.contrib.auth.models import User
from django.core.cache import cache
from django.db.models import F
from django.test import Client

from schoolsoft_auth.circuit_breaker import HANGS, CircuitBreaker
from schoolsoft_auth.exceptions import Unavailable
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import ConnectionCase, ago, groups_of, log_in, run, who

pytestmark = pytest.mark.django_db(transaction=True)


def let_time_pass(**delta):
    names = ("refreshed_at", "facts_at", "expires_at")
    SchoolSoftAccount.objects.update(**{name: F(name) - timedelta(**delta) for name in names})


@pytest.mark.parametrize("hours_per_run", [0.01, 8])
def test_the_documented_cron_line_works_every_night(schoolsoft, hours_per_run):
    schoolsoft.sign_in(username="guardian")
    for _ in range(6):
        let_time_pass(hours=24 - hours_per_run)
        assert run("schoolsoft_refresh", "--forget-after", "180", "--rate=1000")[0]
    assert schoolsoft.steps() == ["refresh", "identity"] * 6


def test_refusals_are_named_and_the_next_run_goes_on(schoolsoft):
    for number in range(45):
        schoolsoft.sign_in(username=schoolsoft.add(f"sample{number}").username)
    schoolsoft.revoke_tokens()
    let_time_pass(days=1)
    for remaining in (25, 5):
        ok, text = run("schoolsoft_refresh", "--rate=1000")
        assert (ok, SchoolSoftAccount.objects.filter(state="active").count()) == (False, remaining)
        assert "Stopped after 20 refusals in a row at sandbox" in text
        assert ("The next run goes on" in text, "is down" in text) == (True, False)
    run("schoolsoft_refresh", "--rate=1000")
    assert not SchoolSoftAccount.objects.filter(state="active").exists()


class TestExpiredWithNoRefreshToken:
    def test_it_is_ended_without_a_call_or_a_failure(self, grant_case):
        grant_case.grant().row.update(refresh_token="")
        assert "expired" not in run("schoolsoft_refresh")[1]
        grant_case.expire(seconds_ago=30 * 86400)
        assert "To end 1 that had expired" in run("schoolsoft_refresh", "--dry-run")[1]
        assert grant_case.grant().is_active
        assert run("schoolsoft_refresh") == (
            True,
            "0 refreshed, 0 disconnected, 0 skipped, 0 failed.\n"
            "Ended 1 that had expired with no refresh token.\n",
        )
        assert (grant_case.grant().state, grant_case.server.calls) == ("dead", [])

    def assert_is_ended(self, case):
        case.grant().row.update(refresh_token="", expires_at=ago(days=30))
        ok, text = run("schoolsoft_refresh")
        assert (ok, "Ended 1 that had expired" in text) == (True, True), text
        assert (case.grant().state, case.grant().access_token) == ("dead", "")
        assert case.server.calls == []

    def test_it_is_ended_while_the_circuit_breaker_is_open(self, grant_case):
        breaker = CircuitBreaker(grant_case.grant().server.root_url)
        cache.set_many({breaker.open_key: HANGS, breaker.next_trial_key: time.time() + 300})
        self.assert_is_ended(grant_case)
        with pytest.raises(Unavailable):
            breaker.check()

    def test_it_is_ended_after_its_provider_has_left_the_settings(
        self, student, provider, settings
    ):
        (case := ConnectionCase(provider, student)).reauthorize()
        settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {}
        self.assert_is_ended(case)

    def test_its_sessions_and_groups_end(self, schoolsoft, client, settings):
        settings.SCHOOLSOFT_GROUPS = {"student": ["Pupils"]}
        schoolsoft.gives_refresh_tokens = False
        user = schoolsoft.sign_in(client)
        let_time_pass(days=30)
        assert run("schoolsoft_refresh")[0]
        assert (who(client), groups_of(user)) == ("AnonymousUser", set())


class TestForgottenLink:
    @pytest.fixture(autouse=True)
    def _forgotten(self, linked):
        User.objects.update(last_login=ago(days=200))
        assert "1 disconnected" in run("schoolsoft_refresh", "--forget-after=180")[1]

    def test_the_tokens_and_sessions_go_but_the_user_comes_back(self, client):
        account = SchoolSoftAccount.objects.get()
        assert (account.refresh_token, who(client)) == ("", "AnonymousUser")
        assert "0 disconnected" in run("schoolsoft_refresh", "--forget-after=180")[1]
        log_in(phone := Client())
        assert (who(phone), User.objects.count(), who(client)) == ("local", 1, "AnonymousUser")

    def test_the_account_page_shows_it_and_it_can_be_disconnected(self, local_user):
        (browser := Client()).force_login(local_user)
        page = browser.get("/accounts/account/").text
        assert ("still signs you in here" in page, "/accounts/disconnect/" in page) == (True, True)
        assert "Disconnect SchoolSoft?" in browser.get("/accounts/disconnect/").text
        browser.post("/accounts/disconnect/")
        assert (SchoolSoftAccount.objects.exists(), who(browser)) == (False, "local")
