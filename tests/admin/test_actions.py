"""The admin's actions ask before a disconnect, and say what really happened."""

import time

import pytest
from django.contrib import admin
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import User
from django.db import connection

from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.protocol import AuthV2
from schoolsoft_auth.signals import token_refreshed
from schoolsoft_auth.tokens.refresh import refresh

from ..tools import UPDATE_THE_APP, ago
from .tools import PAGE, act, add_accounts, confirm, page_of, press, said, staff_client

accounts = SchoolSoftAccount.objects
only_oauth2 = pytest.mark.parametrize("grant_case", ["oauth2"], indirect=True)


class BrokenProtocol(AuthV2):
    def edit_request(self, step, request):
        raise KeyError(step)


def run(admin_client, grant_case, action):
    """Run an action on the grant, and return its only message."""
    [message] = said(act(admin_client, page_of(grant_case), action, [grant_case.grant()]))
    assert "administrator" not in message
    return message


def test_select_all_asks_first_and_handles_more_rows_than_a_form_has_fields(
    schoolsoft, admin_client, settings
):
    settings.DATA_UPLOAD_MAX_NUMBER_FIELDS = 10
    chosen = add_accounts(12, "<Åsa>") + add_accounts(2, "<Åsa>", is_link=True)
    add_accounts(1, "<Åsa>", state="disconnected")
    [other] = add_accounts(1, "Bo")
    page = act(
        admin_client, f"{PAGE}?q=%C3%A5sa", "disconnect", chosen[:2], index=0, select_across=1
    )
    assert page.context["title"] == "Disconnect 14 SchoolSoft accounts?"
    assert "2 accounts are linked" in page.text
    assert f"&lt;Åsa&gt; Pupil0003 ({chosen[2].subject}) and 11 others" in page.text
    assert accounts.filter(state="active").count() == 15
    assert said(confirm(admin_client, page))[0] == "Disconnected 14 accounts."
    assert list(accounts.filter(state="active")) == [other]


def test_it_asks_again_if_more_rows_match_than_were_confirmed(schoolsoft, admin_client):
    page = act(admin_client, PAGE, "disconnect", add_accounts(2), index=0, select_across=1)
    add_accounts(1)
    page = confirm(admin_client, page)
    assert page.context["title"] == "Disconnect 3 SchoolSoft accounts?"
    assert said(confirm(admin_client, page)) == ["Disconnected 3 accounts."]


def test_the_second_menu_asks_too_and_only_about_the_ticked_rows(schoolsoft, admin_client):
    first, second = add_accounts(2)
    page = act(admin_client, PAGE, ["refresh_now", "disconnect"], [first], index=1, select_across=0)
    assert page.context["title"] == "Disconnect 1 SchoolSoft account?"
    assert "linked" not in page.text
    confirm(admin_client, page)
    assert list(accounts.filter(state="active")) == [second]


def test_confirming_twice_says_that_the_link_is_gone(schoolsoft, admin_client):
    page = act(admin_client, PAGE, "disconnect", add_accounts(1, is_link=True), index=0)
    assert said(confirm(admin_client, page)) == ["Disconnected 1 account."]
    assert said(confirm(admin_client, page))[0].startswith("Nothing to do")


def test_a_viewer_is_not_asked(student):
    browser = staff_client("view_schoolsoftaccount", "delete_schoolsoftaccount")
    page = act(browser, PAGE, "disconnect", accounts.all(), index=0)
    assert said(page) == ["No action selected."]


def test_a_sites_own_action_disconnects_at_once(student, admin_client, monkeypatch):
    def expel(model_admin, request, queryset):
        model_admin.disconnect(request, queryset)

    monkeypatch.setattr(admin.site.get_model_admin(SchoolSoftAccount), "actions", [expel])
    page = act(admin_client, PAGE, "expel", accounts.all(), index=0)
    assert said(page) == ["Disconnected 1 account."]


def test_the_buttons_keep_filters_that_the_row_no_longer_matches(grant_case, admin_client):
    grant_case.expire()
    listing = page_of(grant_case)
    filters = "_changelist_filters=q%3Dsample%26status%3Dexpired"
    own_page = f"{listing}{grant_case.grant().pk}/change/?{filters}"
    page = press(admin_client, admin_client.get(own_page), "refresh_now")
    assert page.redirect_chain == [(own_page, 302)]
    page = press(admin_client, page, "disconnect")
    assert f'href="{own_page}"' in page.text
    assert grant_case.grant().status == "valid"
    page = confirm(admin_client, page)
    assert page.redirect_chain == [(f"{listing}?q=sample&status=expired", 302)]
    assert grant_case.grant().status == "disconnected"


def test_refusals_stop_after_twenty_at_one_tenant_and_share_a_message(
    schoolsoft, admin_client, settings
):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "other"]
    add_accounts(25, "<Anna>")
    add_accounts(1, "Zoe", school="other")
    page = act(admin_client, PAGE, "refresh_now", accounts.all())
    refused, stopped, *_ = said(page)
    assert "accounts (<Anna> Pupil0001, <Anna> Pupil0002, <Anna> Pupil0003 and " in refused
    assert "SchoolSoft refused the refresh token. The tokens are now erased." in refused
    assert stopped.startswith("5 SchoolSoft accounts") and "20 refreshes in a row" in stopped
    assert "<Anna>" not in page.text
    assert accounts.filter(school="sandbox", state="dead").count() == 20
    assert accounts.get(school="other").last_error


def test_a_run_that_ends_early_shows_whether_another_is_needed(db, admin_client, monkeypatch):
    monkeypatch.setattr("schoolsoft_auth.admin.outcomes.MAX_SECONDS", -1)
    chosen = add_accounts(2, refreshed_at=ago(days=2), last_error_at=ago(minutes=3))
    assert said(act(admin_client, PAGE, "refresh_now", chosen))[-1].endswith("3\xa0minutes ago.")
    chosen[1].row.update(last_error_at=None)
    assert said(act(admin_client, PAGE, "refresh_now", chosen))[-1].endswith("2\xa0days ago.")


def test_the_total_comes_first(schoolsoft, student, admin_client):
    add_accounts(2, "Anna")
    messages = said(act(admin_client, PAGE, "refresh_now", accounts.all()))
    assert (messages[0], len(messages)) == ("Refreshed 1 token.", 2)


@pytest.mark.parametrize("count", [3, 4])
def test_the_rest_is_mentioned_only_if_there_is_one(schoolsoft, admin_client, count):
    schoolsoft.outage()
    page = act(admin_client, PAGE, "refresh_now", add_accounts(count))
    assert ("Not tried" in page.text) == (count == 4)
    assert len(schoolsoft.calls) == 3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"state": "disconnected"}, "Nothing to do, because the tokens are already erased"),
        ({"state": "dead"}, "Nothing to do, because the tokens are already erased"),
        ({"refresh_token": ""}, "gave no refresh token"),
        ("inactive", "the user is inactive"),
        ("unreadable", "no key can decrypt"),
        ("removed", "settings no longer allow"),
    ],
)
def test_a_row_that_cannot_be_refreshed_is_left_alone(
    grant_case, admin_client, settings, changes, words
):
    if changes == "inactive":
        User.objects.filter(pk=grant_case.user.pk).update(is_active=False)
    elif changes == "unreadable":
        table = grant_case.model._meta.db_table
        connection.cursor().execute(f"UPDATE {table} SET access_token = 'garbage'")
    elif changes == "removed":
        settings.SCHOOLSOFT_SCHOOLS = ["other"]
        settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {}
    else:
        grant_case.grant().row.update(**changes)
    assert words in run(admin_client, grant_case, "refresh_now")
    assert not (grant_case.grant().last_error or grant_case.server.calls or LogEntry.objects.all())


def test_an_expired_token_without_a_refresh_token_is_not_called_refused(grant_case, admin_client):
    grant_case.grant().row.update(refresh_token="", expires_at=ago(hours=1))
    assert "has expired, and there is no refresh" in run(admin_client, grant_case, "refresh_now")
    assert (grant_case.grant().state, grant_case.grant().last_error) == ("dead", "")


def test_an_unclear_answer_is_not_called_a_refusal(grant_case, admin_client):
    grant_case.server.fail("refresh", **UPDATE_THE_APP)
    assert "the tokens are in doubt" in run(admin_client, grant_case, "refresh_now")
    grant_case.grant().row.update(doubted_at=ago(days=8), refreshed_at=ago(days=9))
    assert "for a week. The tokens are now erased" in run(admin_client, grant_case, "refresh_now")


def test_a_429_says_how_long_to_wait(grant_case, admin_client):
    grant_case.server.fail("refresh", 429, headers={"Retry-After": "120"})
    message = run(admin_client, grant_case, "refresh_now")
    assert message.endswith("calls. The tokens are kept. Try again in 2 minutes.")


@only_oauth2
def test_refused_settings_are_named_with_the_provider(grant_case, admin_client):
    grant_case.server.fail("refresh", 401, body={"error": "invalid_client"})
    message = run(admin_client, grant_case, "refresh_now")
    assert message.startswith("1 connection (Sample Student): Loopwise does not accept this site's")


def test_another_workers_refresh_is_not_claimed(schoolsoft, student, admin_client):
    other = schoolsoft.sign_in(username=schoolsoft.add("last", first_name="Zed"))

    def refresh_the_other(**kwargs):
        token_refreshed.disconnect(refresh_the_other)
        refresh(accounts.get(user=other))

    token_refreshed.connect(refresh_the_other)
    total, rest = said(act(admin_client, PAGE, "refresh_now", accounts.all()))
    assert (total, LogEntry.objects.count()) == ("Refreshed 1 token.", 1)
    assert "another request or job has just changed" in rest


def test_a_held_lock_is_not_called_an_outage(student, admin_client, settings, monkeypatch):
    monkeypatch.setattr("schoolsoft_auth.tokens.lock.GRACE", 0)
    settings.SCHOOLSOFT_TIMEOUT = 0.1
    accounts.update(lease_until=time.time() + 600)
    [message] = said(act(admin_client, PAGE, "refresh_now", accounts.all()))
    assert "Another request or job is renewing" in message


def test_a_second_disconnect_has_nothing_to_do(grant_case, admin_client):
    run(admin_client, grant_case, "disconnect")
    page = act(admin_client, page_of(grant_case), "disconnect", [grant_case.grant()], index=0)
    assert said(page)[0].endswith("Already disconnected, so there was nothing to do.")
    assert LogEntry.objects.count() == 1


@only_oauth2
def test_a_failed_revocation_is_told_each_time_but_logged_once(grant_case, admin_client):
    grant_case.server.fail("revoke")
    for _ in range(2):
        assert "may still honour them" in run(admin_client, grant_case, "disconnect")
    assert LogEntry.objects.get().change_message.startswith("Disconnected. The tokens are erased")


def test_a_broken_override_is_named_as_the_cause(student, admin_client, settings):
    settings.SCHOOLSOFT_PROTOCOL = f"{__name__}.BrokenProtocol"
    [message] = said(act(admin_client, PAGE, "refresh_now", accounts.all()))
    assert "The class in SCHOOLSOFT_PROTOCOL failed" in message


@only_oauth2
def test_a_refused_client_is_named_as_the_cause(grant_case, admin_client):
    grant_case.server.client_secret = "another"
    assert "does not accept this site's settings" in run(admin_client, grant_case, "refresh_now")


@pytest.mark.parametrize("index", ["7", "junk"])
def test_a_disconnect_asks_first_whatever_menu_is_named(schoolsoft, admin_client, index):
    page = act(admin_client, PAGE, "disconnect", add_accounts(1), index=index)
    assert page.context["title"] == "Disconnect 1 SchoolSoft account?"
