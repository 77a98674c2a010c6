"""The stored profile (a pupil's school, a guardian's children) is reloaded from SchoolSoft."""

import time

import pytest

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import NotAllowed, ProtocolError
from schoolsoft_auth.management.refresh import runner
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import ago, groups_of, open_circuit_breaker, run, who

LESSONS = "rest-api/parent/calendar/lessons/week/12"
CRON = ["schoolsoft_refresh", "--rate=1000"]


@pytest.fixture
def guardian(schoolsoft, client, settings):
    settings.SCHOOLSOFT_GROUPS = {"sandbox:1": ["One"], "sandbox:2": ["Two"]}
    return schoolsoft.sign_in(client, "guardian")


def make_profiles_stale():
    SchoolSoftAccount.objects.update(facts_at=ago(hours=25))


def test_a_child_who_has_changed_school_is_served_without_a_token_refresh(schoolsoft, guardian):
    schoolsoft.student.org_id = 2
    client = client_for(guardian)
    assert all(client.for_child(child).web.get(LESSONS).ok for child in (1001, 1002))
    assert schoolsoft.steps() == ["cookies", "identity", "cookies", "data", "cookies", "data"]
    assert ([child.org_id for child in client.children], groups_of(guardian)) == ([2, 2], {"Two"})


def test_a_child_who_has_left_is_refused_and_the_sibling_served(client, schoolsoft, guardian):
    schoolsoft.guardian.children.remove(schoolsoft.student)
    with pytest.raises(NotAllowed, match="not one of your children"):
        client_for(guardian).for_child(1001).cookies()
    assert client_for(guardian).web.get(LESSONS).json()[0]["teachingGroup"] == "Group 1002"


def test_with_no_child_left_the_session_ends(client, schoolsoft, guardian):
    schoolsoft.guardian.children.clear()
    assert (client.get("/cookies/").status_code, who(client)) == (403, "AnonymousUser")


@pytest.mark.parametrize(
    "body",
    [
        None,
        {"userId": 1003},
        {"userId": 1003, "children": [{"studentId": 1001}]},
        {"userId": 7, "children": []},
    ],
)
def test_an_unreadable_profile_keeps_the_stored_children(schoolsoft, guardian, body):
    schoolsoft.fail("cookies", "redirect")
    schoolsoft.fail("identity", 200, body=body)
    with pytest.raises(ProtocolError, match="no session cookie"):
        client_for(guardian).cookies()
    assert len(client_for(guardian).children) == 2


def test_cron_reads_children_once_a_day(schoolsoft, guardian):
    schoolsoft.guardian.children = [schoolsoft.sibling]
    assert run(*CRON)[0]
    make_profiles_stale()
    assert "To read the school or children again for 1." in run(*CRON, "--dry-run")[1]
    assert not schoolsoft.calls
    assert run(*CRON)[1].endswith("0 failed.\nRead the school or children again for 1.\n")
    run(*CRON)
    assert (schoolsoft.steps(), groups_of(guardian)) == (["identity"], {"Two"})


@pytest.mark.parametrize(
    ("name", "value", "read"),
    [
        ("SCHOOLS", ["sandbox:1"], True),
        ("GROUPS", {"sandbox:2": ["Two"]}, True),
        ("SCHOOLS", ["sandbox", "example:1"], False),
    ],
)
def test_cron_reloads_a_pupils_profile_only_if_a_setting_depends_on_the_school(
    client, schoolsoft, student, settings, name, value, read
):
    setattr(settings, f"SCHOOLSOFT_{name}", value)
    schoolsoft.student.org_id = 2
    SchoolSoftAccount.objects.update(facts_at=None)  # An upgrade leaves this column empty.
    assert run(*CRON)[0]
    assert schoolsoft.steps() == ["cookies", "identity"] * read
    assert groups_of(student) == ({"Two"} if name == "GROUPS" else set())
    assert (who(client) == "AnonymousUser") == (value == ["sandbox:1"])


@pytest.mark.parametrize(
    "fault", [{}, {"how": 200, "body": {"user": {"id": 1001}, "userType": {"id": 1}}}]
)
def test_a_failed_profile_reload_does_not_fail_the_refresh_command(
    client, schoolsoft, student, settings, fault
):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1"]
    SchoolSoftAccount.objects.update(refreshed_at=ago(days=2), facts_at=ago(days=2))
    schoolsoft.fail("identity", **fault)
    ok, text = run(*CRON)
    assert (ok, "1 refreshed" in text, "not read again" in text) == (True, True, True)
    assert who(client) == student.username


def test_cron_stops_reloading_profiles_after_timeouts_and_still_refreshes(
    schoolsoft, student, monkeypatch, settings
):
    monkeypatch.setattr(runner, "MAX_FAILURES_IN_A_ROW", 4)
    student.schoolsoft_account.row.update(refreshed_at=ago(days=2))
    for number in range(5):
        schoolsoft.add(f"sample{number}", role="guardian", children=[schoolsoft.student])
        schoolsoft.sign_in(username=f"sample{number}")
    make_profiles_stale()
    settings.SCHOOLSOFT_TIMEOUT = 0.5
    schoolsoft.fail("identity", "drip_headers")
    assert (run(*CRON)[0], schoolsoft.steps()) == (True, ["identity"] * 4 + ["refresh"])


def test_profiles_are_not_reloaded_while_the_circuit_breaker_is_open(
    schoolsoft, guardian, settings
):
    make_profiles_stale()
    open_circuit_breaker(schoolsoft, settings)
    assert ("Not tried" in run(*CRON)[1], "identity" in schoolsoft.steps()) == (True, False)


def test_profile_reloads_count_toward_the_rate_limit(schoolsoft, student, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1"]
    make_profiles_stale()
    schoolsoft.expire_token(student)
    start = time.monotonic()
    run("schoolsoft_refresh", "--rate=5")
    assert schoolsoft.steps() == ["refresh", "cookies", "identity"]
    assert time.monotonic() - start >= 2 / 5


def test_a_refresh_refused_during_a_profile_reload_fails_the_command(schoolsoft, guardian):
    make_profiles_stale()
    schoolsoft.expire_token(guardian)
    schoolsoft.revoke_tokens()
    ok, text = run(*CRON)
    assert (ok, "1 failed" in text) == (False, True)
