"""The end of a grant is final, and its consequences survive the caller's transaction."""

import threading
from contextlib import suppress

import pytest
from django.contrib.auth.models import Group, User
from django.db import connection, transaction
from django.db.models.signals import m2m_changed, post_delete, pre_delete
from django.http import HttpResponse
from django.test import Client
from django.test.utils import isolate_apps
from django.urls import path

from schoolsoft_auth.accounts import ending
from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ReauthenticationRequired, SchoolSoftError
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.signals import account_disconnected

from ..site import urls
from ..tools import ago, background, drop_connection, groups_of, needs_row_locks, run, who

pytestmark = [pytest.mark.django_db(transaction=True), pytest.mark.urls(__name__)]


def calls_from_a_thread(request):
    """Lock the user's row, and then wait for a thread that calls SchoolSoft."""
    request.user.save()
    clients = {"view": request.schoolsoft, "job": client_for(request.user)}

    def call():
        return (clients.get(request.GET["client"]) or client_for(request.user)).token()

    with background() as begin:
        try:
            return HttpResponse(type(begin(call).exception(20)).__name__)
        except TimeoutError:
            connection.close()  # Release the lock, so that the test fails instead of hanging.
            raise


def then_does(request):
    with suppress(SchoolSoftError):
        request.schoolsoft.token()
    request.environ["action"](request)
    return HttpResponse()


def keeps_its_client(request):
    request.environ["clients"].append(client_for(request.user))
    return HttpResponse()


urlpatterns = [
    path("thread/", calls_from_a_thread),
    path("then/", then_does),
    path("keep/", keeps_its_client),
    *urls.urlpatterns,
]


@pytest.fixture
def doomed(schoolsoft, settings, client):
    """Return a signed-in pupil in two groups, whose next refresh SchoolSoft will refuse."""
    settings.SCHOOLSOFT_GROUPS = {"student": ["Pupils"], "sandbox:1": ["One"]}
    user = schoolsoft.sign_in(client)
    schoolsoft.expire_token(user)
    schoolsoft.revoke_tokens()
    return user


@pytest.fixture
def reasons():
    """Connect a receiver that writes to the user, and return the reasons that it is given."""
    seen = []

    def receiver(user, reason, **kwargs):
        seen.append(reason)
        User.objects.filter(pk=user.pk).update(last_name="Disconnected")

    account_disconnected.connect(receiver)
    yield seen
    account_disconnected.disconnect(receiver)


@pytest.mark.parametrize("url", ["/unmarked/token/", "/unmarked/atoken/", "/token/"])
def test_the_signal_is_sent_once_after_the_views_transaction(
    get, doomed, reasons, atomic_requests, url
):
    assert [get(url).status_code for _ in range(2)] == [302, 302]
    assert (reasons, User.objects.get().last_name) == (["dead"], "Disconnected")
    assert groups_of(doomed) == set()


def test_no_signal_follows_a_sign_in_that_came_later_in_the_view(
    client, schoolsoft, doomed, reasons
):
    client.get("/then/", action=lambda request: schoolsoft.sign_in())
    assert (reasons, groups_of(doomed)) == ([], {"Pupils", "One"})


def test_no_signal_is_sent_for_a_user_whom_the_view_deletes(client, doomed, reasons):
    client.get("/then/", action=lambda request: request.user.delete())
    assert (reasons, User.objects.count()) == ([], 0)


@needs_row_locks
def test_a_database_connection_that_drops_during_the_view_is_reopened(client, doomed, reasons):
    assert client.get("/then/", action=lambda _: drop_connection(connection)).status_code == 200
    assert (reasons, groups_of(doomed)) == (["dead"], set())


def test_a_failing_receiver_does_not_lose_a_token_after_the_view(client, schoolsoft, settings):
    settings.SCHOOLSOFT_GROUPS = {"sandbox:3": ["Three"]}
    guardian = schoolsoft.sign_in(client, "guardian")
    schoolsoft.student.org_id = 3

    def fail(**kwargs):
        raise ZeroDivisionError

    @transaction.atomic
    def refresh_and_roll_back(request):
        request.schoolsoft.account.row.update(last_error="")  # This keeps it on one connection.
        request.schoolsoft.cookies()
        request.schoolsoft.refresh()
        transaction.set_rollback(True)

    m2m_changed.connect(fail)
    with pytest.raises(ZeroDivisionError):
        client.get("/then/", action=refresh_and_roll_back)
    m2m_changed.disconnect(fail)
    assert client_for(guardian).refresh()


def test_a_client_that_outlives_its_request_still_ends_the_grant(client, doomed, reasons):
    client.get("/keep/", clients=(clients := []))
    with pytest.raises(ReauthenticationRequired):
        clients[0].token()
    assert (reasons, groups_of(doomed)) == (["dead"], set())


@needs_row_locks
@pytest.mark.parametrize("saves_user", [False, True])
def test_a_jobs_rollback_does_not_bring_the_groups_back(doomed, saves_user):
    @transaction.atomic
    def job():
        if saves_user:
            doomed.save()
        client_for(doomed).token()

    with pytest.raises(ReauthenticationRequired):
        job()
    assert groups_of(doomed) == set()


@needs_row_locks
@pytest.mark.parametrize("holds", ["the memberships", "the user, whom a receiver saves"])
def test_a_job_does_not_wait_for_its_own_locks(doomed, holds, caplog):
    def save_user(instance, **kwargs):
        instance.save()

    @transaction.atomic
    def job():
        if holds == "the memberships":
            doomed.groups.clear()
        else:
            doomed.save()
            m2m_changed.connect(save_user)
        client_for(doomed).token()

    with pytest.raises(ReauthenticationRequired):
        job()
    m2m_changed.disconnect(save_user)
    assert "schoolsoft_refresh will correct" in caplog.text
    assert run("schoolsoft_refresh")[0]
    assert groups_of(doomed) == set()


@needs_row_locks
def test_the_callers_own_lock_timeout_is_restored(db, doomed):
    name = "lock_timeout" if connection.vendor == "postgresql" else "innodb_lock_wait_timeout"

    def current():
        with connection.cursor() as cursor:
            cursor.execute(f"SHOW {name}" if name == "lock_timeout" else f"SELECT @@{name}")
            return cursor.fetchone()

    before = current()
    with transaction.atomic():
        doomed.schoolsoft_account.row.update(last_error="")  # This keeps it on one connection.
        with pytest.raises(ReauthenticationRequired):
            client_for(doomed).token()
        assert (current(), groups_of(doomed)) == (before, set())


@needs_row_locks
@pytest.mark.parametrize("which", ["view", "job"])
def test_a_views_own_thread_gets_the_exception(client, doomed, reasons, atomic_requests, which):
    assert client.get("/thread/", {"client": which}).text == "ReauthenticationRequired"
    assert (reasons, groups_of(doomed), who(client)) == (["dead"], set(), "AnonymousUser")


@needs_row_locks
def test_so_does_a_thread_that_makes_its_own_client(client, doomed, reasons, atomic_requests):
    assert client.get("/thread/", {"client": "own"}).text == "ReauthenticationRequired"
    assert (groups_of(doomed), who(client)) == (set(), "AnonymousUser")


@pytest.mark.parametrize("ended_by", ["this release", "the previous release"])
def test_tokens_that_arrive_after_the_grant_died_are_dropped(grant_case, ended_by):
    grant, stalled, go_on = grant_case.grant(), threading.Event(), threading.Event()

    def stall_before_storing(execute, sql, *arguments):
        if sql.startswith("UPDATE") and "access_token" in sql:
            stalled.set()
            go_on.wait(30)
        return execute(sql, *arguments)

    def slow_worker():
        with connection.execute_wrapper(stall_before_storing):
            return grant_case.client().refresh()

    with background() as begin:
        slow = begin(slow_worker)
        assert stalled.wait(10)
        grant.row.update(lease_until=1)
        with pytest.raises(ReauthenticationRequired):
            grant_case.client().refresh()
        if ended_by == "the previous release":  # It left the revision unchanged.
            grant.row.update(revision=grant.revision)
        go_on.set()
    assert isinstance(slow.exception(), ReauthenticationRequired)
    assert (grant_case.grant().state, grant_case.grant().refresh_token) == ("dead", "")


class TestGroups:
    def test_a_child_at_two_schools_gives_both_groups(self, schoolsoft, settings):
        settings.SCHOOLSOFT_GROUPS = {"sandbox:1": ["One"], "sandbox:2": ["Two"]}
        schoolsoft.sibling.id = schoolsoft.student.id
        guardian = schoolsoft.sign_in(username="guardian")
        assert (groups_of(guardian), len(client_for(guardian).children)) == ({"One", "Two"}, 1)
        SchoolSoftAccount.objects.update(facts_at=None)
        assert run("schoolsoft_refresh")[0]
        assert groups_of(guardian) == {"One", "Two"}

    def test_a_group_that_differs_in_case_is_taken_back(self, schoolsoft, settings):
        """MariaDB treats the two names as one group. The other databases make a second."""
        Group.objects.create(name="pupils")
        settings.SCHOOLSOFT_GROUPS = {"student": ["Pupils"]}
        user = schoolsoft.sign_in()
        assert {name.lower() for name in groups_of(user)} == {"pupils"}
        settings.SCHOOLSOFT_SCHOOLS = ["example"]
        assert run("schoolsoft_refresh")[0]
        assert groups_of(user) == set()

    @needs_row_locks
    def test_a_jobs_rollback_does_not_undo_a_childs_move(self, schoolsoft, settings):
        settings.SCHOOLSOFT_GROUPS = {"sandbox:1": ["One"], "sandbox:3": ["Three"]}
        guardian = schoolsoft.sign_in(username="guardian")
        schoolsoft.student.org_id = 3
        with transaction.atomic():
            assert client_for(guardian).cookies()
            transaction.set_rollback(True)
        assert groups_of(guardian) == {"Three"}

    @needs_row_locks
    def test_a_job_that_has_locked_the_user_still_follows_a_move(self, schoolsoft, settings):
        settings.SCHOOLSOFT_GROUPS = {"sandbox:1": ["One"], "sandbox:3": ["Three"]}
        guardian = schoolsoft.sign_in(username="guardian")
        schoolsoft.student.org_id = 3
        with transaction.atomic():
            User.objects.select_for_update().get()
            assert client_for(guardian).cookies()
        assert groups_of(guardian) == {"Three"}


class TestProxyModel:
    @pytest.fixture
    def proxy(self, monkeypatch):
        from django.apps import apps

        with isolate_apps("schoolsoft_auth"):

            class Proxy(SchoolSoftAccount):
                class Meta:
                    app_label, proxy = "schoolsoft_auth", True

        models = [*apps.get_models(), Proxy]
        monkeypatch.setattr(apps, "get_models", lambda *args, **kwargs: models)
        return Proxy

    @pytest.mark.parametrize("how", ["instance", "queryset", "disconnect"])
    def test_ending_an_account_through_it_removes_the_groups(self, proxy, doomed, client, how):
        account = proxy.objects.get()
        {"instance": account.delete, "queryset": proxy.objects.all().delete}.get(
            how, account.disconnect
        )()
        assert (groups_of(doomed), who(client)) == (set(), "AnonymousUser")

    def test_the_commands_count_each_account_once(self, proxy, schoolsoft):
        schoolsoft.sign_in(Client())
        SchoolSoftAccount.objects.update(refreshed_at=ago(days=2))
        assert run("schoolsoft_refresh", "--dry-run")[1].startswith("1 to refresh")
        assert "1 already current" in run("schoolsoft_rotate_keys")[1]


def test_disconnecting_a_grant_that_was_just_deleted_does_nothing(grant_case, reasons):
    grant = grant_case.grant()
    grant.row.delete()
    ending.disconnect(grant)
    assert (reasons, grant_case.server.calls) == ([], [])


def test_an_expired_grant_that_was_just_replaced_is_not_ended(grant_case):
    grant_case.grant().row.update(refresh_token="", expires_at=ago(hours=1))
    stale = grant_case.grant()
    grant_case.reauthorize()
    assert (ending.end_if_expired(stale), grant_case.grant().status) == (False, "valid")


@pytest.mark.parametrize("signal", [pre_delete, post_delete])
def test_a_model_that_gets_the_id_of_a_discarded_proxy_can_be_deleted(student, signal):
    """Django knows a sender by its id(), so it would then call the proxy's receivers."""
    account = student.schoolsoft_account
    signal.send(SchoolSoftAccount, instance=Group(), origin=account, using="default")
    assert client_for(student).token()
