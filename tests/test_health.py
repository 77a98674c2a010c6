"""`health.problems()` tells the owner when renewals fail, and stays quiet otherwise."""

from contextlib import suppress

import pytest
from cryptography.fernet import Fernet
from django.utils import translation

from schoolsoft_auth import health
from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import SchoolSoftError
from schoolsoft_auth.models import SchoolSoftAccount

from .tools import UPDATE_THE_APP, ago, allow_trial_call, open_circuit_breaker, run

LIST = "/admin/schoolsoft_auth/schoolsoftaccount/"
NO_USER = {"how": 404, "body": {"userMessage": "Vi kunde inte hitta användaren"}}


@pytest.fixture
def pupils(schoolsoft):
    return [schoolsoft.sign_in(username=schoolsoft.add(f"sample{n}")) for n in range(7)]


def renew(users):
    for user in users:
        with suppress(SchoolSoftError):
            client_for(user).refresh()


def found():
    return [(problem.tenant, problem.role) for problem in health.problems()]


def test_the_admin_and_the_doctor_say_that_every_renewal_fails(
    schoolsoft, pupils, admin_client, django_assert_num_queries
):
    assert health.problems() == []
    renew([schoolsoft.sign_in(username="guardian")])
    schoolsoft.fail("refresh", **UPDATE_THE_APP)
    renew(pupils)
    schoolsoft.calls.clear()
    with django_assert_num_queries(2):
        [problem] = health.problems()
    assert (problem.tenant, problem.role, schoolsoft.calls) == ("sandbox", "student", [])
    assert str(problem) == (
        "At sandbox (student), 7 accounts have failed to renew in the last 30 minutes "
        "(mostly UnclearRefusal: unclear answer), and 0 have succeeded."
    )
    assert str(problem) in admin_client.get(LIST).text
    with translation.override("sv"):
        assert "har 7 konton inte" in str(health.problems()[0])
        ok, text = run("schoolsoft_doctor")
    assert (ok, f"FAILED. {problem}" in text) == (False, True)
    schoolsoft.recover()
    renew(pupils)
    assert health.problems() == []


@pytest.mark.parametrize(
    ("failed", "renewed", "is_problem"), [(2, 0, False), (3, 0, True), (3, 3, False), (4, 3, True)]
)
def test_failures_must_be_three_and_outnumber_successes(
    schoolsoft, pupils, failed, renewed, is_problem
):
    schoolsoft.fail("refresh", 503, times=failed)
    renew(pupils[: failed + renewed])
    assert bool(found()) == is_problem


def test_one_failure_is_a_problem_if_no_other_active_account_is_left(schoolsoft, student):
    schoolsoft.sign_in(username="sibling").schoolsoft_account.disconnect()
    schoolsoft.outage()
    renew([student])
    assert found() == [("sandbox", "student")]


def test_people_who_sign_in_again_do_not_hide_a_fault(schoolsoft, pupils):
    schoolsoft.fail("refresh", **UPDATE_THE_APP)
    renew(pupils)
    for number in range(len(pupils)):
        schoolsoft.sign_in(username=f"sample{number}")
    assert "7 accounts have failed" in str(health.problems()[0])
    assert client_for(pupils[0]).account.in_doubt_since is None
    schoolsoft.recover()
    renew(pupils)
    assert found() == []


@pytest.mark.parametrize(("renewed", "is_problem"), [(0, True), (4, False)])
def test_leavers_raise_no_alarm_among_others_who_renew(schoolsoft, pupils, renewed, is_problem):
    renew(pupils[:renewed])
    schoolsoft.fail("refresh", **NO_USER)
    renew(pupils[4:])
    assert bool(found()) == is_problem


@pytest.mark.parametrize(("count", "is_problem"), [(1, False), (3, True)])
def test_refusals_are_a_problem_although_everyone_has_come_back(schoolsoft, count, is_problem):
    people = [schoolsoft.add(f"sample{number}") for number in range(count)]
    schoolsoft.fail("refresh", **NO_USER)
    renew([schoolsoft.sign_in(username=person) for person in people])
    for person in people * 2:
        schoolsoft.sign_in(username=person)
    assert ["sent to sign in" in str(problem) for problem in health.problems()] == [
        True
    ] * is_problem
    assert not any(account.in_doubt_since for account in SchoolSoftAccount.objects.all())


@pytest.mark.parametrize("fault", [{"how": 503}, UPDATE_THE_APP])
def test_three_failures_since_the_latest_renewal_are_a_problem(
    schoolsoft, pupils, fault, django_assert_num_queries
):
    SchoolSoftAccount.objects.filter(user=pupils[0]).update(org_id=2)
    renew(pupils)
    schoolsoft.fail("refresh", **fault)
    renew(pupils[:2])
    assert found() == []
    renew(pupils[2:3])
    with django_assert_num_queries(3):
        assert str(health.problems()[0]).endswith("The latest renewals have all failed.")
    schoolsoft.recover()
    renew(pupils[3:4])
    assert found() == []


def test_accounts_that_were_already_in_doubt_are_no_news(schoolsoft, pupils):
    for _ in range(2):
        renew(pupils[3:])
        schoolsoft.fail("refresh", times=3, **UPDATE_THE_APP)
        renew(pupils[:3])
    assert found() == []


def test_a_lost_key_is_named_by_jobs_health_and_the_doctor(schoolsoft, settings, caplog):
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = keys = [Fernet.generate_key()]
    user = schoolsoft.sign_in()
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [Fernet.generate_key()]
    schoolsoft.sign_in(username="sibling")
    renew([user])
    [record] = caplog.records
    ok, text = run("schoolsoft_doctor")
    assert (record.levelname, ok) == ("WARNING", False)
    for said in (record.message, str(health.problems()[0]), text):
        assert "SCHOOLSOFT_ENCRYPTION_KEYS" in said
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = keys
    assert (found(), bool(client_for(user).refresh())) == ([], True)


def test_tokens_from_long_ago_under_a_retired_key_raise_no_alarm(schoolsoft, settings):
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [Fernet.generate_key()]
    schoolsoft.sign_in()
    SchoolSoftAccount.objects.update(refreshed_at=ago(days=8))
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = []
    assert found() == []


@pytest.mark.parametrize("change", ["old", "disconnected", "tenant", "school", "role"])
def test_old_errors_and_removed_accounts_raise_no_alarm(schoolsoft, pupils, settings, change):
    schoolsoft.outage()
    renew(pupils)
    assert found()
    if change == "old":
        SchoolSoftAccount.objects.update(last_error_at=ago(minutes=31))
    elif change == "disconnected":
        for user in pupils:
            user.schoolsoft_account.disconnect()
    elif change == "role":
        settings.SCHOOLSOFT_ROLES = ["guardian"]
    else:
        settings.SCHOOLSOFT_SCHOOLS = ["example" if change == "tenant" else "sandbox:2"]
    assert found() == []


def test_a_breaker_is_a_problem_only_while_it_refuses_calls(schoolsoft, settings, admin_client):
    open_circuit_breaker(schoolsoft, settings)
    assert found() == [("sandbox", None)]
    assert admin_client.get(LIST).text.count("sandbox is not answering") == 1
    allow_trial_call(schoolsoft)
    assert found() == []
