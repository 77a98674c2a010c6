import getpass
import os
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, closing, suppress

import pytest
from pymemcache import Client

from schoolsoft_auth.storage import cache

from ...tools import require_program


class Memcached:
    """A memcached process on a free loopback port."""

    def __init__(self):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.address = free.getsockname()
        self.location = "{}:{}".format(*self.address)

    def start(self):
        options = ["-l", self.location, "-U", "0", "-t", "1", "-u", getpass.getuser()]
        self.process = subprocess.Popen([require_program("memcached"), *options])
        while self.process.poll() is None:
            with suppress(ConnectionRefusedError), socket.create_connection(self.address):
                return
            time.sleep(0.01)
        pytest.fail("memcached did not start")

    def stop(self):
        self.process.kill()
        self.process.wait()

    def pause(self):
        """Stop the server from answering. The operating system still accepts its connections."""
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def count(self, statistic):
        with closing(Client(self.address, timeout=30)) as client:
            return client.stats()[statistic.encode()]


@pytest.fixture
def start_memcached():
    with ExitStack() as running:

        def start():
            (server := Memcached()).start()
            running.callback(server.stop)
            return server

        yield start


@pytest.fixture(autouse=True)
def memcached(start_memcached, settings, monkeypatch, _own_cache):
    # On a busy machine, even a refused connection can be slow enough to count as a hang.
    monkeypatch.setattr(cache, "SLOW_ERROR", cache.SLOW_MISS)
    server = start_memcached()
    settings.CACHES = {"default": settings.CACHES["default"] | {"LOCATION": server.location}}
    return server
