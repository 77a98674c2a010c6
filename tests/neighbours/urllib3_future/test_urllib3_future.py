"""urllib3-future, which packages such as caldav install in place of urllib3."""

import socket

import pytest

from schoolsoft_auth.client import client_for
from schoolsoft_auth.http import adapter

from ...http.test_transport import *  # noqa: F403
from ..stacks import *  # noqa: F403
from ..stacks import needs_tls


@needs_tls
def test_an_offer_of_http_3_is_ignored(server, monkeypatch):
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
