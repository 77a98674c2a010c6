"""urllib3-future, which packages such as caldav install in place of urllib3."""

import os
import queue
import shutil
import socket
import threading

import pytest
from requests.adapters import DEFAULT_POOLSIZE

from schoolsoft_auth.client import client_for
from schoolsoft_auth.http import adapter

from ...http.test_transport import *  # noqa: F403
from ...http.test_transport import get
from ..stacks import *  # noqa: F403
from ..stacks import needs_tls


@needs_tls
def test_an_offer_of_http_3_is_ignored(server, monkeypatch):
    """Hook: urllib3-future's `disabled_svn` and `HttpVersion`.

    Used in `http/adapter` to turn HTTP/2 and HTTP/3 off.
    """
    api = client_for(server.sign_in()).api
    with socket.socket(type=socket.SOCK_DGRAM) as quic:
        quic.bind(("127.0.0.1", 0))
        quic.setblocking(False)
        server.answer("offer", {}, headers={"Alt-Svc": f'h3=":{quic.getsockname()[1]}"'})
        assert api.get("offer").ok and api.get("offer").ok
        monkeypatch.setattr(adapter, "MAX_IDLE", 0)
        assert api.get("offer").ok
        with pytest.raises(BlockingIOError):
            quic.recv(1)


@pytest.mark.parametrize("server", ["TLS", "TLS through a proxy"], indirect=True)
def test_idle_threads_do_not_block_a_new_pool(server, tmp_path, request):
    """Hook: urllib3-future's `PoolManager.pools.release()`.

    Used in `http/adapter` to end a thread's reservation of a connection pool after each call.
    """
    replies, test_is_over = queue.Queue(), threading.Event()
    request.addfinalizer(test_is_over.set)

    def call_then_idle(bundle):
        replies.put(get(server, verify=bundle))
        test_is_over.wait()

    # Each CA bundle gets its own connection pool, as each host does.
    for number in range(DEFAULT_POOLSIZE + 1):
        bundle = shutil.copy(os.environ["REQUESTS_CA_BUNDLE"], f"{tmp_path}/{number}.pem")
        threading.Thread(target=call_then_idle, args=[bundle], daemon=True).start()
        assert replies.get(timeout=30).ok
