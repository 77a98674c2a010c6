"""The signals that let a site keep its own data in step, and reading the children on request."""

from contextlib import suppress

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth.models import Group, User
from django.db import connection, transaction
from django.http import HttpResponse
from django.template import Context, Template
from django.test import Client
from django.urls import path

from schoolsoft_auth import signals
from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import (
    NotAllowed,
    ProtocolError,
    ReauthenticationRequired,
    SchoolSoftError,
    Unavailable,
)
from schoolsoft_auth.models import SchoolSoftAccount

from ..site import urls
from ..tools import UPDATE_THE_APP, ago, background, log_in, refuse_refresh, run

pytestmark = [pytest.mark.django_db(transaction=True), pytest.mark.urls(__name__)]


def view(request):
    request.environ["action"](request)
    return HttpResponse()


urlpatterns = [path("do/", view), *urls.urlpatterns]


@pytest.fixture
def listen():
    """Return a function that connects a receiver for the length of the test."""
    connected = []

    def listen(signal, receiver):
        signal.connect(receiver, sender=SchoolSoftAccount)
        connected.append((signal, receiver))

    yield listen
    for signal, receiver in connected:
        signal.disconnect(receiver, sender=SchoolSoftAccount)


@pytest.fixture
def endings(listen):
    """The state of the user's stored account at each `sessions_ended`, or None if it is gone."""
    seen = []

    def receiver(account, user, **kwargs):
        assert account.user_id == user.pk
        seen.append(account.row.values_list("state", flat=True).first())

    listen(signals.sessions_ended, receiver)
    return seen


@pytest.fixture
def classes(listen):
    """The stored children's classes at each `children_changed`."""
    seen = []

    def receiver(account, user, **kwargs):
        assert account.children == client_for(user).children
        seen.append([child.class_name for child in account.children])

    listen(signals.children_changed, receiver)
    return seen


@pytest.fixture
def guardian(schoolsoft, client):
    return schoolsoft.sign_in(client, "guardian")


def put_in_doubt(schoolsoft, user):
    schoolsoft.fail("refresh", times=1, **UPDATE_THE_APP)
    with pytest.raises(ReauthenticationRequired):
        client_for(user).refresh()


def forget(schoolsoft, user):
    User.objects.update(last_login=ago(days=200))
    assert run("schoolsoft_refresh", "--forget-after=180")[0]


def expire_for_good(schoolsoft, user):
    SchoolSoftAccount.objects.update(refresh_token="", expires_at=ago(days=1))
    assert run("schoolsoft_refresh")[0]


def disconnect(schoolsoft, user):
    SchoolSoftAccount.objects.get().disconnect()


def delete_row(schoolsoft, user):
    SchoolSoftAccount.objects.all().delete()


class TestSessionsEnded:
    @pytest.mark.parametrize(
        ("end", "state"),
        [
            (refuse_refresh, "dead"),
            (expire_for_good, "dead"),
            (disconnect, "disconnected"),
            (forget, "disconnected"),
        ],
    )
    def test_it_follows_an_ending_and_precedes_the_next_sign_in(
        self, schoolsoft, student, endings, end, state
    ):
        end(schoolsoft, student)
        assert endings == [state]
        schoolsoft.sign_in()
        assert endings == [state, state]

    @pytest.mark.parametrize("end", [delete_row, disconnect])
    def test_it_follows_the_deletion_of_a_link(self, schoolsoft, linked, endings, end):
        end(schoolsoft, linked)
        assert set(endings) == {None}

    def test_it_follows_a_sign_in_that_replaces_a_token_in_doubt(
        self, schoolsoft, student, endings
    ):
        put_in_doubt(schoolsoft, student)
        assert endings == []
        schoolsoft.sign_in()
        assert endings == ["active"]

    def test_it_follows_a_pupils_return(self, schoolsoft, settings, student, endings):
        settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1"]
        SchoolSoftAccount.objects.update(org_id=2)
        schoolsoft.sign_in()
        assert endings == ["active"]

    def test_nothing_else_sends_it(self, schoolsoft, client, endings):
        user = schoolsoft.sign_in(client)
        client.post("/accounts/logout/")
        log_in(client)
        put_in_doubt(schoolsoft, user)
        schoolsoft.fail(times=1)
        with pytest.raises(Unavailable):
            client_for(user).refresh()
        client_for(user).refresh()
        log_in(client)
        user.delete()
        assert endings == []

    @pytest.mark.parametrize("end", [refuse_refresh, put_in_doubt])
    def test_a_sign_in_sends_it_outside_its_transaction(self, schoolsoft, student, listen, end):
        def receiver(**kwargs):
            seen.append(connection.in_atomic_block)
            raise ZeroDivisionError

        seen = []
        end(schoolsoft, student)
        listen(signals.sessions_ended, receiver)
        assert (log_in(Client()).status_code, seen) == (302, [False])

    def test_a_receivers_work_outlives_the_views_rollback(
        self, schoolsoft, client, student, listen, atomic_requests
    ):
        listen(signals.sessions_ended, lambda **kwargs: Group.objects.create(name="Ended"))
        schoolsoft.revoke_tokens()
        assert client.get("/do/", action=lambda r: r.schoolsoft.refresh()).status_code == 302
        assert Group.objects.get().name == "Ended"

    def test_a_failed_query_in_one_receiver_spares_the_others(self, student, listen, caplog):
        async def later(**kwargs):
            await Group.objects.acreate(name="Async")

        listen(signals.sessions_ended, lambda **kwargs: Group.objects.create(name="Before"))
        listen(signals.sessions_ended, lambda **kwargs: Group.objects.create(name="Before"))
        listen(signals.sessions_ended, lambda **kwargs: Group.objects.create(name="After"))
        listen(signals.sessions_ended, later)
        student.schoolsoft_account.delete()
        assert {group.name for group in Group.objects.all()} == {"Before", "After", "Async"}
        assert (SchoolSoftAccount.objects.count(), "IntegrityError" in caplog.text) == (0, True)


@pytest.mark.parametrize(
    ("end", "expected"),
    [
        (forget, ("disconnected", True)),
        (disconnect, ("disconnected", False)),
        (refuse_refresh, ("dead", False)),
    ],
)
def test_forgotten_tells_cron_from_opting_out(schoolsoft, student, listen, end, expected):
    seen = []
    listen(
        signals.account_disconnected,
        lambda reason, forgotten, **_: seen.append((reason, forgotten)),
    )
    end(schoolsoft, student)
    assert seen == [expected]


def by_cron(schoolsoft, user):
    assert run("schoolsoft_refresh", "--older-than=0", "--rate=1000")[0]


def by_a_refused_exchange(schoolsoft, user):
    SchoolSoftAccount.objects.update(cookies_json="", last_error="")
    schoolsoft.fail("cookies", "redirect", times=1)
    client_for(user).cookies()


READINGS = [
    by_cron,
    by_a_refused_exchange,
    lambda schoolsoft, user: schoolsoft.sign_in(username="guardian"),
    lambda schoolsoft, user: client_for(user).refresh_children(),
]


class TestChildrenChanged:
    @pytest.mark.parametrize("read", READINGS)
    def test_it_follows_only_a_reading_that_changes_the_list(self, schoolsoft, classes, read):
        user = schoolsoft.sign_in(username="guardian")
        schoolsoft.sign_in()
        read(schoolsoft, user)
        schoolsoft.sibling.class_name = "8B"
        read(schoolsoft, user)
        schoolsoft.guardian.children.pop()
        read(schoolsoft, user)
        disconnect_all()
        assert classes == [["7A", "7A"], ["7A", "8B"], ["7A"]]

    def test_it_follows_a_refused_sign_in_that_finds_no_child(self, schoolsoft, guardian, classes):
        schoolsoft.guardian.children.clear()
        with pytest.raises(NotAllowed):
            schoolsoft.sign_in(username="guardian")
        assert classes == [[]]

    def test_the_list_is_compared_with_the_row(self, schoolsoft, client, guardian, classes):
        def change_and_change_back(request):
            assert request.schoolsoft.children
            schoolsoft.sibling.class_name = "8B"
            schoolsoft.sign_in(username="guardian")
            schoolsoft.sibling.class_name = "7A"
            request.schoolsoft.refresh_children()

        client.get("/do/", action=change_and_change_back)
        assert classes == [["7A", "8B"], ["7A", "7A"]]

    def test_a_receivers_work_outlives_the_views_rollback(
        self, schoolsoft, client, guardian, listen
    ):
        def receiver(account, **kwargs):
            Group.objects.create(name=account.children[0].class_name)

        @transaction.atomic
        def read_and_roll_back(request):
            request.schoolsoft.refresh_children()
            transaction.set_rollback(True)

        listen(signals.children_changed, receiver)
        schoolsoft.student.class_name = "8B"
        client.get("/do/", action=read_and_roll_back)
        assert Group.objects.get().name == client_for(guardian).children[0].class_name == "8B"

    def test_it_is_not_sent_if_the_view_goes_on_to_disconnect(
        self, schoolsoft, client, guardian, classes
    ):
        def read_and_disconnect(request):
            request.schoolsoft.refresh_children()
            disconnect_all()

        schoolsoft.student.class_name = "8B"
        assert (client.get("/do/", action=read_and_disconnect).status_code, classes) == (200, [])

    def test_only_an_age_of_zero_makes_cron_read_a_new_list(self, schoolsoft, guardian):
        SchoolSoftAccount.objects.update(refreshed_at=ago(hours=1), facts_at=ago(hours=1))
        assert run("schoolsoft_refresh", "--older-than=1s")[0]
        assert schoolsoft.steps() == ["refresh"]


def disconnect_all():
    for account in SchoolSoftAccount.objects.all():
        account.disconnect()


class TestRefreshChildren:
    def test_it_returns_the_new_list(self, schoolsoft, guardian, method):
        client = client_for(guardian)
        before = client.account.facts_at
        schoolsoft.guardian.children.append(schoolsoft.add("youngest", class_name="1A"))
        children = method(client, "refresh_children")()
        assert [child.class_name for child in children] == ["7A", "7A", "1A"]
        assert (client.children, client.account.facts_at > before) == (children, True)

    @pytest.mark.parametrize("end", [disconnect, delete_row])
    def test_it_returns_none_after_an_ending_during_the_call(self, schoolsoft, guardian, end):
        with background() as begin, schoolsoft.hold("identity") as wait_for_call:
            reading = begin(client_for(guardian).refresh_children)
            wait_for_call()
            end(schoolsoft, guardian)
        assert reading.result() == []

    def test_it_makes_no_call_for_a_pupil(self, schoolsoft, student, method):
        assert (method(client_for(student), "refresh_children")(), schoolsoft.calls) == ([], [])

    def test_it_renews_a_refused_token_once(self, schoolsoft, guardian, method):
        refresh_children = method(client_for(guardian), "refresh_children")
        schoolsoft.expire_tokens()
        assert len(refresh_children()) == 2
        schoolsoft.fail("identity", 401, body={})
        with pytest.raises(ProtocolError, match="answered 401"):
            refresh_children()
        assert schoolsoft.steps() == ["identity", "refresh", "identity"] * 2

    def test_a_refused_token_that_cannot_be_renewed_is_in_doubt(self, schoolsoft, guardian):
        SchoolSoftAccount.objects.update(refresh_token="")
        schoolsoft.fail("identity", 401, body={}, times=1)
        with pytest.raises(ReauthenticationRequired):
            client_for(guardian).refresh_children()
        assert SchoolSoftAccount.objects.get().in_doubt_since
        assert client_for(guardian).refresh_children()
        assert not SchoolSoftAccount.objects.get().in_doubt_since

    def test_it_never_opens_the_circuit_breaker(self, schoolsoft, guardian):
        others = [schoolsoft.add(n, role="guardian", children=[schoolsoft.student]) for n in "abc"]
        users = [schoolsoft.sign_in(username=person) for person in others]
        schoolsoft.fail("identity", 429)
        for user in users * 2:
            with suppress(SchoolSoftError):
                client_for(user).refresh_children()
        assert schoolsoft.steps() == ["identity"] * 6

    def test_a_template_cannot_call_it(self, schoolsoft, guardian):
        Template("{{ client.refresh_children }}").render(Context({"client": client_for(guardian)}))
        assert schoolsoft.calls == []


class TestWhoMayUseTheSite:
    def test_an_inactive_guardian_has_no_children(self, guardian):
        User.objects.update(is_active=False)
        assert client_for(guardian).children == []

    def test_a_guardian_has_no_children_while_guardians_are_not_allowed(self, guardian, settings):
        settings.SCHOOLSOFT_ROLES = ["student"]
        assert client_for(guardian).children == []

    def test_require_account_reloads_in_a_job(self, schoolsoft, student):
        client = client_for(student)
        client.require_account()
        disconnect_all()
        with pytest.raises(ReauthenticationRequired):
            client.require_account()
        schoolsoft.sign_in()
        assert client.require_account().is_active
        User.objects.update(is_active=False)
        with pytest.raises(NotAllowed):
            client.require_account()

    @pytest.mark.parametrize("renewal_fails", [False, True])
    def test_an_async_job_reads_what_its_last_call_loaded(
        self, schoolsoft, guardian, renewal_fails
    ):
        async def job():
            client = client_for(guardian)
            await client.atoken()
            return client.require_account().role, len(client.children)

        SchoolSoftAccount.objects.update(expires_at=ago(seconds=-30))
        schoolsoft.fail("refresh", times=int(renewal_fails))
        assert async_to_sync(job)() == ("guardian", 2)

    def test_an_async_view_works_if_is_active_runs_a_query(self, client, student, monkeypatch):
        is_active = property(lambda user: not Group.objects.exists(), lambda user, value: None)
        monkeypatch.setattr(User, "is_active", is_active)
        assert client.get("/atoken/").status_code == 200

    @pytest.mark.parametrize("name", ["require_account", "token", "atoken"])
    def test_a_view_is_refused_after_its_own_disconnect(self, client, student, name):
        def disconnect_and_go_on(request):
            request.schoolsoft.require_account().disconnect()
            call = getattr(request.schoolsoft, name)
            (async_to_sync(call) if name == "atoken" else call)()

        assert client.get("/do/", action=disconnect_and_go_on).status_code == 302
