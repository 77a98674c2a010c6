"""Edge cases of the refresh lock. test_refresh.py tests that concurrent refreshes are safe."""

import time

import pytest
from django.db import connection

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ReauthenticationRequired, Unavailable
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import ago, background, before_statement

pytestmark = pytest.mark.django_db(transaction=True)


def test_a_refresh_lock_that_was_slow_to_acquire_is_not_used(grant_case, monkeypatch):
    """The lock could expire during the call, and another worker would spend the same token."""
    clock, offset, left = time.time, [0], []

    def wait_for_a_lock():
        offset[0] += 16

    def record_lock_time_left(execute, sql, *arguments):
        if "access_token" in sql.partition("WHERE")[0] and sql.startswith("UPDATE"):
            left.append(grant_case.grant().lease_until - time.time())
        return execute(sql, *arguments)

    monkeypatch.setattr(time, "time", lambda: clock() + offset[0])
    with (
        before_statement("UPDATE", wait_for_a_lock),
        connection.execute_wrapper(record_lock_time_left),
    ):
        grant_case.client().refresh()
    assert [seconds > 10 for seconds in left] == [True]


@pytest.mark.parametrize("outcome", ["is refused", "fails"])
def test_a_worker_that_has_lost_the_refresh_lock_leaves_the_row_alone(grant_case, outcome):
    grant_case.server.revoke_tokens() if outcome == "is refused" else grant_case.server.fail()
    with background() as begin, grant_case.server.hold("refresh") as wait_for_call:
        slow = begin(grant_case.client().refresh)
        wait_for_call()
        grant, theirs = grant_case.grant(), time.time() + 60
        grant.row.update(lease_count=grant.lease_count + 1, lease_until=theirs)
    slow.exception()
    assert (grant_case.grant().state, grant_case.grant().lease_until) == (
        "active",
        pytest.approx(theirs),
    )


def test_a_row_with_the_same_key_is_not_the_same_grant(grant_case):
    """A second connection that uses the wrong schema could find such a row."""
    grant_case.expire()
    another = {"created_at": ago(days=1)}
    swap = before_statement("UPDATE", lambda: grant_case.model.objects.update(**another))
    with swap, pytest.raises(ReauthenticationRequired, match="removed"):
        grant_case.client().token()
    assert not grant_case.server.calls


@pytest.mark.parametrize(("student_id", "fails_too"), [(1001, True), (1002, False)])
def test_a_waiter_fails_only_with_the_exchange_that_it_wanted(schoolsoft, student_id, fails_too):
    guardian = schoolsoft.sign_in(username="guardian")
    schoolsoft.fail("cookies", times=1)
    with background() as begin, schoolsoft.hold("cookies") as wait_for_call:
        first = begin(client_for(guardian).for_child(1001).cookies)
        wait_for_call()
        waiter = begin(client_for(guardian).for_child(student_id).cookies)
        time.sleep(0.5)
    assert isinstance(first.exception(), Unavailable)
    assert isinstance(waiter.exception(), Unavailable) == fails_too
    assert "1001" not in SchoolSoftAccount.objects.get().last_error_part


def test_a_waiter_gets_the_visitors_message_and_the_log_gets_the_cause(schoolsoft):
    guardian = schoolsoft.sign_in(username="guardian")
    schoolsoft.fail("cookies", 404, body={"userMessage": "Vi kunde inte hitta användaren"})
    with background() as begin, schoolsoft.hold("cookies") as wait_for_call:
        first = begin(client_for(guardian).cookies)
        wait_for_call()
        waiter = begin(client_for(guardian).cookies)
        time.sleep(0.5)
    assert waiter.exception().message == first.exception().message
    assert str(waiter.exception()).startswith("Another worker's renewal")
