"""The lease's own guards. What it achieves is in test_renewal.py."""

import time

import pytest
from django.db import connection

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ReauthenticationRequired, Unavailable
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import ago, background, before_statement

pytestmark = pytest.mark.django_db(transaction=True)


def test_a_lease_that_was_slow_to_take_is_not_used(kind, monkeypatch):
    """The call could outlast it, and another worker would then spend the same token."""
    clock, offset, left = time.time, [0], []

    def wait_for_a_lock():
        offset[0] += 16

    def note_what_is_left(execute, sql, *arguments):
        if "access_token" in sql.partition("WHERE")[0] and sql.startswith("UPDATE"):
            left.append(kind.grant().lease_until - time.time())
        return execute(sql, *arguments)

    monkeypatch.setattr(time, "time", lambda: clock() + offset[0])
    with before_statement("UPDATE", wait_for_a_lock), connection.execute_wrapper(note_what_is_left):
        kind.client().refresh()
    assert [seconds > 10 for seconds in left] == [True]


@pytest.mark.parametrize("outcome", ["is refused", "fails"])
def test_a_worker_whose_lease_has_passed_on_leaves_the_row_alone(kind, outcome):
    kind.server.revoke_tokens() if outcome == "is refused" else kind.server.fail()
    with background() as begin, kind.server.hold("refresh") as wait_for_call:
        slow = begin(kind.client().refresh)
        wait_for_call()
        grant, theirs = kind.grant(), time.time() + 60
        grant.row.update(lease_count=grant.lease_count + 1, lease_until=theirs)
    slow.exception()
    assert (kind.grant().state, kind.grant().lease_until) == ("active", pytest.approx(theirs))


def test_a_row_with_the_same_key_is_not_the_same_grant(kind):
    """As a second connection would find it, in a schema that it was not told of."""
    kind.expire()
    another = {"created_at": ago(days=1)}
    swap = before_statement("UPDATE", lambda: kind.model.objects.update(**another))
    with swap, pytest.raises(ReauthenticationRequired, match="removed"):
        kind.client().token()
    assert not kind.server.calls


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
