"""schoolsoft_rotate_keys and schoolsoft_refresh."""

import itertools
import os
import re
import signal
import time
import uuid
from concurrent.futures import wait
from contextlib import ExitStack
from io import StringIO

import pytest
from cryptography.fernet import Fernet
from django.apps import apps
from django.contrib.auth.models import User
from django.core.management import call_command
from django.db import connection, connections, models, transaction
from django.db.models.signals import post_init
from django.test.utils import isolate_apps

from schoolsoft_auth.client import client_for
from schoolsoft_auth.fields import EncryptedTextField
from schoolsoft_auth.management.workers import graceful_stop
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import (
    LESSONS,
    ago,
    background,
    before_statement,
    drop_connection,
    many_db_connections,
    needs_row_locks,
    run,
    run_concurrently,
    stored,
)

pytestmark = pytest.mark.django_db(transaction=True)
FAST = ["--rate", "1000"]


class Terminal(StringIO):
    def isatty(self):
        return True


@pytest.fixture
def pupils(schoolsoft):
    """Twenty-five accounts, none refreshed for two days."""
    users = [schoolsoft.sign_in(username=schoolsoft.add(f"sample{n}").username) for n in range(25)]
    SchoolSoftAccount.objects.update(refreshed_at=ago(days=2))
    return users


@pytest.fixture
def retire_old_key(settings):
    """Add a new encryption key. Return a function that removes the old key."""
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [Fernet.generate_key()]
    return lambda: setattr(settings, "SECRET_KEY", "another")


def test_after_rotation_the_old_key_can_be_removed(grant_case, retire_old_key):
    before, count = stored(grant_case.model, "access_token"), 1 + bool(grant_case.query)
    assert run("schoolsoft_rotate_keys", "--dry-run") == (
        True,
        f"{count} to re-encrypt, 0 already current, 0 unreadable.\n",
    )
    assert stored(grant_case.model, "access_token") == before
    assert run("schoolsoft_rotate_keys")[1].startswith(f"{count} re-encrypted")
    retire_old_key()
    assert grant_case.client().refresh()


def test_rotation_can_be_interrupted_and_run_again(pupils, retire_old_key):
    def interrupt():
        raise KeyboardInterrupt

    with before_statement("UPDATE", interrupt, 3):
        ok, text = run("schoolsoft_rotate_keys", "--batch-size=4")
    assert (ok, "8 re-encrypted" in text, "Run it again" in text) == (False, True, True)
    assert run("schoolsoft_rotate_keys", "--batch-size=4")[1].startswith(
        "17 re-encrypted, 8 already"
    )


def test_rotation_never_overwrites_a_refresh(schoolsoft, student, retire_old_key):
    with before_statement(
        "UPDATE", lambda: run_concurrently(1, lambda _: client_for(student).refresh())
    ):
        assert run("schoolsoft_rotate_keys")[0]
    retire_old_key()
    assert client_for(student).web.get(LESSONS).ok
    client_for(student).refresh()
    assert schoolsoft.steps() == ["refresh", "data", "refresh"]


def test_rotation_reports_an_unreadable_row_and_leaves_it(pupils, retire_old_key):
    pk = pupils[0].schoolsoft_account.pk
    with connection.cursor() as cursor:
        cursor.execute(
            f"UPDATE {SchoolSoftAccount._meta.db_table} SET cookies_json = 'x' WHERE id = {pk}"
        )
    before = stored(SchoolSoftAccount, "access_token", "cookies_json")[0]
    ok, text = run("schoolsoft_rotate_keys")
    assert not ok
    assert f"SchoolSoftAccount {pk}: no key opens it" in text
    assert "24 re-encrypted, 0 already current, 1 unreadable." in text
    assert stored(SchoolSoftAccount, "access_token", "cookies_json")[0] == before


def test_the_refresh_command_refreshes_only_old_grants(grant_case):
    assert run("schoolsoft_refresh") == (
        True,
        "0 refreshed, 0 disconnected, 0 skipped, 0 failed.\n",
    )
    grant_case.grant().row.update(refreshed_at=ago(hours=25))
    assert run("schoolsoft_refresh", "--older-than=2d")[1].startswith("0 refreshed")
    assert run("schoolsoft_refresh", "--dry-run")[1].startswith("1 to refresh")
    assert not grant_case.server.calls
    assert run("schoolsoft_refresh")[1].startswith("1 refreshed")
    assert grant_case.server.steps() == ["refresh"]


def test_refresh_skips_the_inactive_and_the_no_longer_allowed(schoolsoft, pupils):
    User.objects.filter(pk=pupils[0].pk).update(is_active=False)
    pupils[1].schoolsoft_account.row.update(school="example")
    assert run("schoolsoft_refresh", *FAST) == (
        True,
        "23 refreshed, 0 disconnected, 2 skipped, 0 failed.\n",
    )


@many_db_connections
def test_several_hosts_refresh_each_grant_once(schoolsoft, pupils):
    runs = run_concurrently(3, lambda _: run("schoolsoft_refresh", "--workers=4", *FAST))
    assert sum(int(text.split()[0]) for ok, text in runs if ok) == 25
    assert (len(schoolsoft.calls), schoolsoft.spent_twice) == (25, 0)


def test_the_rate_limit_is_shared_by_all_workers(pupils):
    start = time.monotonic()
    run("schoolsoft_refresh", "--workers=4", "--rate=20")
    assert time.monotonic() - start >= 24 / 20


@pytest.mark.parametrize("fault", [(503, None), (401, b"")])
def test_twenty_failures_in_a_row_stop_the_refresh_command(schoolsoft, pupils, fault):
    schoolsoft.fail(how=fault[0], body=fault[1])
    ok, text = run("schoolsoft_refresh", *FAST)
    assert (ok, len(schoolsoft.calls)) == (False, 20)
    assert "Stopped after 20 failures in a row" in text


def test_fewer_failures_let_the_refresh_command_finish_with_an_error(schoolsoft, pupils):
    schoolsoft.fail(times=19)
    ok, text = run("schoolsoft_refresh", *FAST)
    assert (ok, "6 refreshed, 0 disconnected, 0 skipped, 19 failed." in text) == (False, True)


def test_forget_after_disconnects_users_who_no_longer_sign_in(grant_case):
    User.objects.update(last_login=ago(days=31))
    assert "0 disconnected" in run("schoolsoft_refresh", "--forget-after=40d")[1]
    assert "0 to disconnect" not in run("schoolsoft_refresh", "--forget-after=30", "--dry-run")[1]
    assert grant_case.grant().status == "valid"
    assert run("schoolsoft_refresh", "--forget-after=30", "--older-than=0")[0]
    assert (grant_case.grant().status, "refresh" in grant_case.server.steps()) == (
        "disconnected",
        False,
    )


@pytest.mark.parametrize(
    "command", [["schoolsoft_rotate_keys"], ["schoolsoft_refresh", "--dry-run"]]
)
def test_a_terminal_shows_progress(pupils, command):
    assert run(*command, out=Terminal())[1].startswith("\r1 of 25")


@pytest.mark.parametrize(
    "option", ["--older-than=soon", "--workers=0", "--rate=nan", "--forget-after=-1"]
)
def test_a_bad_option_is_named(option):
    ok, text = run("schoolsoft_refresh", option)
    assert (ok, option.partition("=")[0] in text) == (False, True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_lets_the_calls_under_way_finish(schoolsoft, pupils, number, request):
    # If the command does not handle the signal, this keeps it from ending the test process.
    previous = signal.signal(number, lambda *_: None)
    request.addfinalizer(lambda: signal.signal(number, previous))
    with background() as begin, ExitStack() as held:
        wait_for_call = held.enter_context(schoolsoft.hold("refresh"))

        def interrupt():
            with held:
                for _ in range(4):
                    wait_for_call()
                os.kill(os.getpid(), number)
                time.sleep(0.2)

        begin(interrupt)
        ok, text = run("schoolsoft_refresh", "--workers=4", *FAST)
    assert (ok, text.startswith("4 refreshed"), "Interrupted" in text) == (False, True, True)
    assert run("schoolsoft_refresh", *FAST)[1].startswith("21 refreshed")


def test_a_hang_up_stays_ignored_under_nohup(request):
    previous = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    request.addfinalizer(lambda: signal.signal(signal.SIGHUP, previous))
    with graceful_stop() as stop:
        os.kill(os.getpid(), signal.SIGHUP)
        assert not stop.wait(0.05)


def test_an_absurd_number_of_days_forgets_nobody(pupils):
    assert (
        "0 to disconnect" in run("schoolsoft_refresh", f"--forget-after={10**12}", "--dry-run")[1]
    )


@needs_row_locks
def test_rotation_holds_no_lock_while_it_waits_for_one(pupils, retire_old_key):
    with background() as begin:
        with transaction.atomic():
            pupils[-1].schoolsoft_account.row.update(last_error="")
            rotation = begin(lambda: run("schoolsoft_rotate_keys"))
            time.sleep(0.7)
            refresh = begin(client_for(pupils[0]).refresh)
            finished, _ = wait([refresh], 5)
        assert rotation.result()[0]
    assert finished
    retire_old_key()
    assert all(client_for(pupil).cookies() for pupil in pupils)


def test_a_closed_tenant_does_not_starve_the_others(schoolsoft, pupils, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "closed"]
    SchoolSoftAccount.objects.filter(user__in=pupils[3:]).update(school="closed")
    ok, text = run("schoolsoft_refresh", *FAST)
    assert (ok, "3 refreshed, 0 disconnected, 0 skipped, 20 failed." in text) == (False, True)
    assert "in a row at closed (student):" in text


def test_grants_in_doubt_come_last_and_once(schoolsoft, pupils):
    SchoolSoftAccount.objects.filter(user__in=pupils[:21]).update(
        doubted_at=ago(days=1), last_error_at=ago(days=1)
    )
    schoolsoft.fail("refresh", "html", times=1)
    tokens = [client_for(pupil).account.refresh_token for pupil in pupils]
    assert "24 refreshed" in run("schoolsoft_refresh", *FAST)[1]
    assert [call.query["refreshToken"] for call in schoolsoft.calls] == tokens[:20:-1] + tokens[:21]


def test_a_gateways_401_erases_nothing(schoolsoft, pupils):
    schoolsoft.fail("refresh", 401, body={"message": "Unauthorized"})
    assert not any(run("schoolsoft_refresh", *FAST)[0] for _ in range(3))
    schoolsoft.recover()
    assert run("schoolsoft_refresh", *FAST)[1].startswith("25 refreshed")


def test_many_refused_grants_do_not_stop_the_others_from_refreshing(schoolsoft, pupils):
    SchoolSoftAccount.objects.filter(user__in=pupils[:22]).update(refresh_token="refused")
    assert "3 refreshed" in run("schoolsoft_refresh", *FAST)[1]


def test_grants_in_doubt_take_turns_across_runs(schoolsoft, pupils):
    SchoolSoftAccount.objects.update(doubted_at=ago(days=1), last_error_at=ago(days=1))
    schoolsoft.fail("refresh", 403, body=b"")
    for _ in range(2):
        run("schoolsoft_refresh", *FAST)
    assert len({call.query["refreshToken"] for call in schoolsoft.calls}) == 25


def test_failed_profile_reloads_do_not_stop_the_refresh_command(schoolsoft, pupils, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1"]
    SchoolSoftAccount.objects.update(facts_at=None)
    schoolsoft.fail("identity", times=21)
    ok, text = run("schoolsoft_refresh", *FAST)
    assert (ok, "25 refreshed" in text, "again for 4." in text) == (True, True, True)


def test_rotation_takes_a_model_that_is_ordered_by_a_join(pupils, retire_old_key, monkeypatch):
    monkeypatch.setattr(SchoolSoftAccount._meta, "ordering", ["user__groups__name"])
    assert run("schoolsoft_rotate_keys")[1].startswith("25 re-encrypted")


@pytest.fixture
def note_model():
    """A site's model that has a composite primary key, and six rows under the old key."""
    with isolate_apps("schoolsoft_auth"):

        class Note(models.Model):
            pk = models.CompositePrimaryKey("folder", "number")
            folder = models.UUIDField(db_column="folder key")
            number = models.IntegerField()
            text = EncryptedTextField()

            class Meta:
                app_label = "schoolsoft_auth"

    with connection.schema_editor() as editor:
        editor.create_model(Note)
    for folder in (1, 2):
        for number in (1, 2, 3):
            Note.objects.create(
                folder=uuid.UUID(int=folder), number=number, text=f"{folder}.{number}"
            )
    apps.register_model("schoolsoft_auth", Note)
    yield Note
    del apps.all_models["schoolsoft_auth"]["note"]
    apps.clear_cache()
    with connection.schema_editor() as editor:
        editor.delete_model(Note)


@pytest.mark.parametrize("size", [1, 4, 500])
def test_rotation_takes_a_composite_primary_key(note_model, retire_old_key, size):
    result = run("schoolsoft_rotate_keys", f"--batch-size={size}")
    assert result == (True, "6 re-encrypted, 0 already current, 0 unreadable.\n")
    retire_old_key()
    texts = [note.text for note in note_model.objects.order_by("pk")]
    assert texts == ["1.1", "1.2", "1.3", "2.1", "2.2", "2.3"]


needs_server = pytest.mark.skipif(connection.vendor == "sqlite", reason="SQLite has no server")


@pytest.fixture
def reconnect():
    """Close the connection that the test has broken, so that Django opens a new one."""
    yield
    connection.close()


@needs_server
@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("turn", [11, 24])
def test_a_lost_database_ends_a_refresh_run_with_its_summary_and_the_cause(
    schoolsoft, pupils, reconnect, workers, turn
):
    loads = itertools.count(1)

    def drop_before_a_refresh(instance, **kwargs):
        # The command loads each account once for its plan, and again when its turn has come.
        if instance.user_id == pupils[-turn].pk and next(loads) == 2:
            drop_connection(connections["default"])
            # Query at once. The command's next step would reconnect, since the server is still up.
            User.objects.exists()

    post_init.connect(drop_before_a_refresh, SchoolSoftAccount)
    try:
        ok, text = run("schoolsoft_refresh", f"--workers={workers}", *FAST)
    finally:
        post_init.disconnect(drop_before_a_refresh, SchoolSoftAccount)
    connection.close()
    done = SchoolSoftAccount.objects.filter(refreshed_at__gt=ago(days=1)).count()
    assert not ok
    assert turn - 1 <= done < 25
    assert text.startswith(f"{done} refreshed, 0 disconnected, 0 skipped, 0 failed.\n")
    assert re.search(
        r"The database failed \((Operational|Interface)Error: .+\)\. Run it again", text
    )
    assert run("schoolsoft_refresh", *FAST)[1].startswith(f"{25 - done} refreshed")


@needs_server
def test_a_lost_database_ends_a_rotation_with_its_summary_and_the_cause(
    pupils, retire_old_key, reconnect
):
    with before_statement("UPDATE", lambda: drop_connection(connections["default"]), 3):
        ok, text = run("schoolsoft_rotate_keys", "--batch-size=4")
    assert not ok
    assert text.startswith("8 re-encrypted, 0 already current, 0 unreadable.\nThe database failed")
    assert "OperationalError: " in text
    connection.close()
    assert run("schoolsoft_rotate_keys")[1].startswith("17 re-encrypted, 8 already")


@needs_server
@pytest.mark.parametrize("command", ["schoolsoft_refresh", "schoolsoft_rotate_keys"])
def test_a_database_that_is_lost_before_the_first_query_is_named_as_the_cause(command, reconnect):
    connection.ensure_connection()
    drop_connection(connections["default"])
    ok, text = run(command)
    assert not ok
    assert text.startswith("The database failed (OperationalError: ")


@pytest.mark.parametrize(
    "command", ["schoolsoft_refresh", "schoolsoft_rotate_keys", "schoolsoft_doctor"]
)
def test_verbosity_0_prints_only_failures(schoolsoft, settings, command):
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [Fernet.generate_key()]
    schoolsoft.sign_in()
    SchoolSoftAccount.objects.update(refreshed_at=ago(days=1))
    assert run(command, "--verbosity=0") == (True, "")
    SchoolSoftAccount.objects.update(refreshed_at=ago(days=1))
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = []
    ok, text = run(command, "--verbosity=0")
    assert (ok, "no key" in text.splitlines()[0].lower()) == (False, True)


def test_call_command_takes_the_durations_as_keywords(schoolsoft, student):
    User.objects.update(last_login=ago(days=31))
    call_command("schoolsoft_refresh", older_than=0, forget_after="40d", verbosity=0)
    assert schoolsoft.steps() == ["refresh"]
    call_command("schoolsoft_refresh", forget_after=30, verbosity=0)
    assert SchoolSoftAccount.objects.get().status == "disconnected"


@pytest.mark.parametrize("grant_case", ["oauth2"], indirect=True)
def test_forget_after_reports_a_revocation_that_failed(grant_case):
    User.objects.update(last_login=ago(days=31))
    grant_case.server.fail("revoke")
    ok, text = run("schoolsoft_refresh", "--forget-after=30")
    assert (ok, "RevocationFailed" in text, grant_case.grant().access_token) == (False, True, "")
