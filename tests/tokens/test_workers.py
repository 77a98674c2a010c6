"""The same promises across processes."""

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

from ..tools import ROOT, crowded

pytestmark = pytest.mark.django_db(transaction=True)
everywhere = pytest.mark.parametrize(
    ("protocol", "atomic"), [("wsgi", False), ("wsgi", True), ("asgi", False), ("asgi", True)]
)


@pytest.fixture
def launch(client):
    """Start server processes, and let their callers loose together."""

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
        time.sleep(0.5)  # For the other 31 to arrive.
    return [answer for line in workers.stdout for answer in json.loads(line)]


@crowded
@everywhere
def test_32_callers_in_4_processes_share_one_refresh(kind, launch, protocol, atomic):
    kind.expire()
    # The marked view for one kind, and for the other a refresh inside the view's transaction.
    url = "/atoken/" if (protocol, atomic) == ("asgi", False) else "/token/"
    got = answers(launch, kind.server, "refresh", protocol, atomic, url + kind.query)
    assert got == [[200, kind.grant().access_token]] * 32
    assert kind.server.steps() == ["refresh"]


@crowded
@everywhere
def test_32_callers_in_4_processes_share_one_cookie_exchange(
    schoolsoft, client, launch, protocol, atomic
):
    schoolsoft.sign_in(client, "guardian")
    got = answers(launch, schoolsoft, "cookies", protocol, atomic, "/cookies/")
    assert got == [[200, client.get("/cookies/").text]] * 32
    assert schoolsoft.steps() == ["cookies"]


def test_a_killed_worker_delays_the_others_until_its_lease_ends(kind, launch, settings):
    settings.SCHOOLSOFT_TIMEOUT = 1
    kind.expire()
    kind.server.fail("refresh", times=1)
    with kind.server.hold("refresh") as wait_for_call:
        worker = launch(1, "wsgi", False, "/token/" + kind.query)
        wait_for_call()
        worker.kill()
        worker.wait()
    assert time.time() < kind.grant().lease_until < time.time() + 6
    assert kind.client().token() == kind.grant().access_token
    assert kind.server.steps() == ["refresh", "refresh"]
