"""Cron and "Refresh now" at a school's size: rate limits, one role's refusals, and time-outs."""

import dataclasses
import json
import os
import signal
import threading
import time

import pytest
from django.db import transaction

from schoolsoft_auth.admin import outcomes
from schoolsoft_auth.client import Child
from schoolsoft_auth.management.refresh import waits
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.testing.http_server import Reply

from ..admin.tools import PAGE, act, add_accounts, said
from ..tools import ago, background, needs_row_locks, run

pytestmark = pytest.mark.django_db(transaction=True)
accounts = SchoolSoftAccount.objects
CHILD = json.dumps([dataclasses.asdict(Child(1, 1, "Sample", "Student", "", ""))])


def sign_in(schoolsoft, count, role="student", school="sandbox"):
    """Sign in people whose tokens and children are then a day old."""
    children = [schoolsoft.student] if role == "guardian" else []
    for _ in range(count):
        name = f"sample{len(schoolsoft.people)}"
        person = schoolsoft.add(name, role=role, school=school, children=children)
        schoolsoft.sign_in(username=person)
    accounts.update(refreshed_at=ago(days=1), facts_at=ago(days=1))


def cron(*options):
    return run("schoolsoft_refresh", "--rate=1000", *options)


def refresh_now(admin_client):
    return said(act(admin_client, PAGE, "refresh_now", accounts.all()[:1], select_across=1))


@pytest.fixture
def limit(schoolsoft, monkeypatch):
    """Return a function that makes the tenant "sandbox" allow that many calls, and then a pause."""
    respond = schoolsoft._respond
    lock = threading.Lock()

    def limit(allowed, seconds=1):
        def respond_or_refuse(call):
            nonlocal left, until
            with lock:
                if until and time.monotonic() >= until:
                    left, until = allowed, None
                if call.path.startswith("/sandbox/"):
                    left -= 1
                    if left < 0:
                        until = until or time.monotonic() + seconds
                        refused.append(call)
                        return Reply(b"", 429, [("Retry-After", str(seconds))])
            return respond(call)

        left, until, refused = allowed, None, []
        monkeypatch.setattr(schoolsoft._listener, "respond", respond_or_refuse)
        return refused

    return limit


@pytest.mark.parametrize("workers", [1, 4])
def test_cron_waits_for_a_limited_tenant_and_reaches_everyone(schoolsoft, limit, workers):
    sign_in(schoolsoft, 8, "guardian")
    refused = limit(7)
    ok, text = cron(f"--workers={workers}")
    assert (ok, text.splitlines()) == (
        True,
        [
            "8 refreshed, 0 disconnected, 0 skipped, 0 failed.",
            "Read the school or children again for 8.",
        ],
    )
    assert (0 < len(refused) <= 2 * workers, schoolsoft.spent_twice) == (True, 0)


def test_other_tenants_go_on_and_a_signal_ends_the_wait(schoolsoft, settings, limit):
    def interrupt():
        while accounts.filter(refreshed_at__gt=ago(hours=1)).count() < 2:
            time.sleep(0.05)
        os.kill(os.getpid(), signal.SIGINT)

    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    sign_in(schoolsoft, 2, school="example")
    sign_in(schoolsoft, 2)
    refused = limit(0, seconds=600)
    with background() as begin:
        begin(interrupt)
        ok, text = cron()
    assert (ok, "Interrupted" in text, len(refused)) == (False, True, 1)


def test_cron_gives_up_after_three_waits_that_let_nothing_through(schoolsoft, limit):
    sign_in(schoolsoft, 5)
    refused = limit(0)
    ok, text = cron()
    assert (ok, len(refused), "is down" in text) == (False, 4, False)
    assert "Gave up at sandbox, which limits calls, with 5 left" in text
    assert "--rate" in text


def test_cron_begins_no_wait_late_in_a_run(schoolsoft, limit, monkeypatch):
    monkeypatch.setattr(waits, "MAX_RUN", 0)
    sign_in(schoolsoft, 3)
    limit(1)
    ok, text = cron()
    assert (ok, "with 2 left" in text) == (False, True)


def test_a_grant_that_is_disconnected_during_the_wait_is_left_alone(schoolsoft, limit):
    def disconnect():
        while not refused:
            time.sleep(0.01)
        accounts.earliest("pk").disconnect()

    sign_in(schoolsoft, 3)
    refused = limit(1)
    with background() as begin:
        begin(disconnect)
        assert cron() == (True, "2 refreshed, 0 disconnected, 0 skipped, 0 failed.\n")


@pytest.mark.parametrize("by", ["cron", "admin"])
def test_one_roles_refusals_stop_only_that_role(schoolsoft, admin_client, by):
    for _ in range(23):
        sign_in(schoolsoft, 1)
        add_accounts(1, role="guardian", children_json=CHILD, refreshed_at=ago(days=1))
    accounts.update(refreshed_at=ago(days=1))
    text = cron()[1] if by == "cron" else " ".join(refresh_now(admin_client))
    assert accounts.filter(state="dead", role="guardian").count() == 20
    assert accounts.filter(refreshed_at__gt=ago(hours=1)).count() == 23
    assert ("each new run gets past 20 more" if by == "cron" else "20 refreshes in a row") in text


def test_refresh_now_skips_only_the_school_that_is_down(schoolsoft, settings, admin_client):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    sign_in(schoolsoft, 5)
    sign_in(schoolsoft, 2, school="example")
    schoolsoft.fail("refresh", times=3)
    done, failed, skipped = refresh_now(admin_client)
    assert (done, failed[:2], skipped[:2]) == ("Refreshed 2 tokens.", "3 ", "2 ")
    assert "failed at sandbox" in skipped


def test_refresh_now_stops_in_time_and_goes_on_at_the_next_press(
    schoolsoft, admin_client, monkeypatch
):
    sign_in(schoolsoft, 3)
    monkeypatch.setattr(outcomes, "time", Clock(schoolsoft.calls))
    schoolsoft.fail("refresh", times=1)
    for _ in range(3):
        assert "time ran out: 2 SchoolSoft accounts" in refresh_now(admin_client)[-1]
    errors = accounts.order_by("pk").values_list("last_error", flat=True)
    assert list(errors) == ["Unavailable", "", ""]
    assert accounts.filter(refreshed_at__gt=ago(hours=1)).count() == 2


class Clock:
    """Stands in for the `time` module, and makes each call to the sandbox take 16 seconds."""

    def __init__(self, calls):
        self.calls = calls
        self.time = time.time

    def monotonic(self):
        return time.monotonic() + 16 * len(self.calls)


@pytest.mark.parametrize("lock", ["refresh", pytest.param("row", marks=needs_row_locks)])
def test_refresh_now_waits_for_no_lock_past_its_time(schoolsoft, admin_client, monkeypatch, lock):
    monkeypatch.setattr(outcomes, "MAX_SECONDS", 0.5)
    sign_in(schoolsoft, 1)
    if lock == "refresh":
        accounts.update(lease_until=time.time() + 10)
        [message] = refresh_now(admin_client)
    else:
        with background() as begin, transaction.atomic():
            accounts.select_for_update().get()
            [message] = begin(lambda: refresh_now(admin_client)).result(10)
    assert ("Refreshed" in message, schoolsoft.calls) == (False, [])


def test_cron_goes_on_waiting_while_calls_get_through(schoolsoft, limit):
    sign_in(schoolsoft, 5)
    refused = limit(1)
    assert (cron()[0], len(refused)) == (True, 4)


def test_a_limit_on_reading_the_children_does_not_hold_up_the_refreshes(schoolsoft):
    sign_in(schoolsoft, 8, "guardian")
    schoolsoft.fail("identity", 429, headers={"Retry-After": "1"})
    ok, text = cron()
    assert (ok, "8 refreshed" in text, "not read again: RateLimited" in text) == (True, True, True)
    assert schoolsoft.steps().count("identity") == 4
