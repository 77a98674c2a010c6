"""The app works behind a real pgbouncer in transaction mode."""

import os
import socket
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import pytest
from django.db import connection, connections, transaction
from django.test import Client

from schoolsoft_auth.client import client_for

from ..tools import LESSONS, background, require_program, run_concurrently

pytestmark = [
    pytest.mark.django_db(transaction=True),
    pytest.mark.skipif(connection.vendor != "postgresql", reason="pgbouncer is PostgreSQL's"),
]
POOL = 5
CONFIGURATION = """
[databases]
* = host={HOST} port={PORT} user={USER} {password}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = {pool}
query_wait_timeout = 20
"""


@pytest.fixture
def pooler(monkeypatch, tmp_path):
    """New threads connect through pgbouncer. The test's own thread does not."""
    program, direct = require_program("pgbouncer"), connections.settings["default"]
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    password = direct["PASSWORD"] and f"password={direct['PASSWORD']}"
    values = direct | {"PORT": direct["PORT"] or 5432, "password": password}
    with tempfile.NamedTemporaryFile("w") as file, (tmp_path / "log").open("w") as log:
        Path(file.name).write_text(CONFIGURATION.format(port=port, pool=POOL, **values))
        os.chmod(file.name, 0o644)
        as_user = ["-u", "nobody"] if os.geteuid() == 0 else []
        with subprocess.Popen([program, *as_user, file.name], stderr=log) as process:
            try:
                wait_for(port)
                pooled = {"HOST": "127.0.0.1", "PORT": port, "DISABLE_SERVER_SIDE_CURSORS": True}
                monkeypatch.setitem(connections.settings, "default", direct | pooled)
                yield
            finally:
                process.kill()
    assert "query_wait_timeout" not in (tmp_path / "log").read_text(), "There was a deadlock."


def wait_for(port):
    for _ in range(200):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.05)
    raise TimeoutError("pgbouncer did not start.")


def pupils(schoolsoft, count):
    browsers = [Client() for _ in range(count)]
    names = [schoolsoft.add(f"sample{number}").username for number in range(count)]
    return browsers, [schoolsoft.sign_in(*each) for each in zip(browsers, names, strict=True)]


def test_more_pupils_than_connections_are_all_served(schoolsoft, atomic_requests, pooler):
    browsers, _ = pupils(schoolsoft, 8)
    schoolsoft.expire_cookies()
    with background() as begin, schoolsoft.hold("data") as wait_for_call:
        pages = [begin(lambda b=b: b.get("/lessons/").status_code) for b in browsers]
        for _ in range(POOL):  # Each of these holds a connection, and is about to want another.
            wait_for_call()
    assert [page.result() for page in pages] == [200] * 8


def test_with_no_spare_connection_a_view_that_raises_keeps_its_token(
    schoolsoft, atomic_requests, pooler
):
    browsers, users = pupils(schoolsoft, 8)
    for user in users:
        schoolsoft.expire_token(user)
    got = run_concurrently(8, lambda number: browsers[number].get("/unmarked/crash/"))
    assert {type(outcome) for outcome in got} == {ZeroDivisionError}
    assert all(client_for(user).refresh() for user in users)
    assert schoolsoft.spent_twice == 0


def test_with_one_spare_connection_a_jobs_rollback_keeps_the_token(schoolsoft, pooler):
    _, users = pupils(schoolsoft, POOL - 1)
    together = threading.Barrier(len(users))

    def job(number):
        with transaction.atomic():
            users[number].save()
            together.wait(20)
            token = client_for(users[number]).refresh()
            transaction.set_rollback(True)
        return token

    assert run_concurrently(len(users), job) == [client_for(user).token() for user in users]
    assert client_for(users[0]).web.get(LESSONS).ok
