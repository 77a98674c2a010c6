"""Data stored by each release still loads intact. record.py made the files; never remake them."""

import json
import time
from pathlib import Path
from unittest import mock

import pytest
from django.apps import apps
from django.contrib.auth.models import User
from django.core.management import call_command
from django.db import connection
from django.db.migrations.executor import MigrationExecutor
from django.test import Client
from django.utils.dateparse import parse_datetime

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ReauthenticationRequired
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.oauth2.client import connection_for
from schoolsoft_auth.oauth2.models import Connection

from ..tools import log_in, who
from .record import KEY, LOST_KEY, SCHOOLS

# Each format's last migration, which has the same name in both apps.
MIGRATIONS = {"format-1": "0001_initial", "format-2": "0002_renewal_state"}
STATUSES = ["needs_sign_in", "valid", "valid", "unreadable", "disconnected", "expired"]


class Release:
    """The files that were recorded from one release."""

    def __init__(self, name):
        self.folder, self.migration = Path(__file__).parent / name, MIGRATIONS[name]
        self.recorded = json.loads((self.folder / "facts.json").read_text())

    def insert_rows(self):
        """Insert the rows as the release does, naming only the columns that it had."""
        for table, rows in json.loads((self.folder / "rows.json").read_text()).items():
            for row in rows:
                columns = ", ".join(map(connection.ops.quote_name, row))
                values = ", ".join(["%s"] * len(row))
                sql = f"INSERT INTO {table} ({columns}) VALUES ({values})"
                connection.cursor().execute(sql, list(row.values()))

    def assert_intact(self):
        for label, rows in self.recorded["values"].items():
            for row in rows:
                grant = apps.get_model(label).objects.get(pk=row["id"])
                assert (grant.in_doubt_since is None) == (row.get("doubted_at") is None)
                for name, value in row.items():
                    if name.endswith("_at") and value:  # A JSON dump keeps milliseconds.
                        difference = getattr(grant, name) - parse_datetime(value)
                        assert abs(difference).total_seconds() < 0.001
                    else:
                        assert getattr(grant, name) == value, (label, name)
        for model in (SchoolSoftAccount, Connection):
            assert [grant.status for grant in model.objects.order_by("pk")[:6]] == STATUSES

    def browser(self, name):
        client = Client()
        client.cookies["sessionid"] = self.recorded["sessions"][name]
        return client

    def user_of(self, name):
        return User.objects.get(pk=self.browser(name).session["_auth_user_id"])


@pytest.fixture(params=MIGRATIONS)
def release(request, settings, schoolsoft, provider):
    """Each release in turn, with its users and sessions loaded and the clock set back."""
    release = Release(request.param)
    settings.SCHOOLSOFT_ENCRYPTION_KEYS, settings.SCHOOLSOFT_SCHOOLS = [KEY], SCHOOLS
    call_command("loaddata", release.folder / "site.json", verbosity=0)
    with mock.patch.object(time, "time", return_value=release.recorded["made_at"]):
        yield release


@pytest.fixture
def dump(release):
    call_command("loaddata", release.folder / "dump.json", verbosity=0)


@pytest.mark.django_db(transaction=True)
def test_released_rows_are_intact_after_the_migrations(release):
    MigrationExecutor(connection).migrate(
        [(app, release.migration) for app in ("schoolsoft_auth", "schoolsoft_oauth2")]
    )
    try:
        release.insert_rows()
    finally:
        call_command("migrate", verbosity=0)
    release.assert_intact()


def test_the_released_code_can_add_rows_during_a_rolling_deploy(release):
    release.insert_rows()
    release.assert_intact()


def test_a_released_dump_loads_intact(release, dump):
    release.assert_intact()


def test_an_unreadable_row_decrypts_when_its_key_is_back(release, dump, settings):
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [LOST_KEY]
    assert client_for(release.user_of("unreadable")).token()


@pytest.mark.parametrize("name", ["valid", "own-key", "expired"])
def test_a_stored_refresh_token_is_used_for_the_next_refresh(
    release, dump, schoolsoft, provider, name
):
    user = release.user_of(name)
    stored = user.schoolsoft_account.refresh_token, user.schoolsoft_connections.get().refresh_token
    for server, client in (
        (schoolsoft, client_for(user)),
        (provider, connection_for(user, "sample")),
    ):
        server.fail("refresh", 200, body={"access_token": "new"})
        assert client.refresh() == "new"
    sent = schoolsoft.calls[0].query["refreshToken"], provider.calls[0].form["refresh_token"]
    assert sent == stored


def test_each_childs_stored_cookies_are_sent(release, dump, schoolsoft):
    guardian = client_for(release.user_of("guardian"))
    jars = json.loads(guardian.account.cookies_json)
    schoolsoft.fail("data", 200, body=[])
    for child in guardian.children:
        guardian.for_child(child.student_id).web.get("any")
        assert jars[str(child.student_id)]["JSESSIONID"] in schoolsoft.calls[-1].headers["Cookie"]
    assert schoolsoft.steps() == ["data", "data"]


def test_open_sessions_go_on_and_ended_ones_stay_ended(release, dump):
    for name in set(release.recorded["sessions"]) - {"dead", "disconnected", "waiting"}:
        assert [who(release.browser(name)) for _ in range(2)] == [
            release.user_of(name).username
        ] * 2, name
    assert {who(release.browser(name)) for name in ("dead", "disconnected")} == {"AnonymousUser"}


@pytest.mark.parametrize("name", ["valid", "linked"], ids=["no stamp", "a stamp"])
def test_an_open_session_ends_for_good_with_its_grant(release, dump, schoolsoft, name):
    user = release.user_of(name)
    schoolsoft.add(name, id=int(user.schoolsoft_account.subject))
    with pytest.raises(ReauthenticationRequired):
        client_for(user).refresh()  # This sandbox has never seen the token.
    log_in(phone := Client(), name, school="sandbox")
    assert (who(release.browser(name)), who(phone)) == ("AnonymousUser", user.username)


def test_pending_sign_ins_finish_after_an_upgrade(release, dump, schoolsoft, provider):
    for name, server, key in ("waiting", schoolsoft, "schoolsoft"), ("valid", provider, "oauth2"):
        back = server.approve(server.url + release.recorded["waiting"][key])
        assert release.browser(name).get(back)["Location"] == "/back/"
