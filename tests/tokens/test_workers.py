"""Callers in separate processes share one refresh and one cookie exchange."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import pytest
from django.conf import settings as current
from django.db import connection

from ..tools import ROOT, many_db_connections

pytestmark = pytest.mark.django_db(transaction=True)
each_server_mode = pytest.mark.parametrize(
    ("protocol", "atomic"), [("wsgi", False), ("wsgi", True), ("asgi", False), ("asgi", True)]
)


@pytest.fixture
def launch(client):
    """Return a function that starts server processes, whose callers all send requests at once."""

    def launch(count, protocol, atomic, url):
        overrides = {n: getattr(current, n) for n in dir(current) if n.startswith("SCHOOLSOFT_")}
        cookie = f"sessionid={client.cookies['sessionid'].value}"
        command = [
            sys.executable,
            "-m",
            "tests.site.worker",
            str(count),
            protocol,
            url,
            cookie,
            json.dumps(overrides),
        ]
        env = os.environ | {
            "TEST_DATABASE": connection.settings_dict["NAME"],
            "ATOMIC_REQUESTS": str(atomic),
        }
        options = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
        server = running.enter_context(subprocess.Popen(command, cwd=ROOT, env=env, **options))
        running.callback(end, server.pid)
        return server

    def end(group):
        with suppress(ProcessLookupError):
            os.killpg(group, signal.SIGKILL)

    with ExitStack() as running:
        yield launch


def answers(launch, server, step, *arguments):
    with server.hold(step) as wait_for_call:
        workers = launch(4, *arguments)
        wait_for_call()
        time.sleep(0.5)  # Wait for the other 31 callers to arrive.
    return [answer for line in workers.stdout for answer in json.loads(line)]


@many_db_connections
@each_server_mode
def test_32_callers_in_4_processes_share_one_refresh(grant_case, launch, protocol, atomic):
    grant_case.expire()
    # An account is refreshed by the decorator, and a connection inside the view's transaction.
    url = "/atoken/" if (protocol, atomic) == ("asgi", False) else "/token/"
    got = answers(launch, grant_case.server, "refresh", protocol, atomic, url + grant_case.query)
    assert got == [[200, grant_case.grant().access_token]] * 32
    assert grant_case.server.steps() == ["refresh"]


@many_db_connections
@each_server_mode
def test_32_callers_in_4_processes_share_one_cookie_exchange(
    schoolsoft, client, launch, protocol, atomic
):
    schoolsoft.sign_in(client, "guardian")
    got = answers(launch, schoolsoft, "cookies", protocol, atomic, "/cookies/")
    assert got == [[200, client.get("/cookies/").text]] * 32
    assert schoolsoft.steps() == ["cookies"]


def test_a_killed_worker_delays_the_others_until_its_refresh_lock_expires(
    grant_case, launch, settings
):
    settings.SCHOOLSOFT_TIMEOUT = 1
    grant_case.expire()
    grant_case.server.fail("refresh", times=1)
    with grant_case.server.hold("refresh") as wait_for_call:
        worker = launch(1, "wsgi", False, "/token/" + grant_case.query)
        wait_for_call()
        worker.kill()
        worker.wait()
    assert time.time() < grant_case.grant().lease_until < time.time() + 6
    assert grant_case.client().token() == grant_case.grant().access_token
    assert grant_case.server.steps() == ["refresh", "refresh"]
