"""What a call to SchoolSoft costs over TLS on loopback, and what a sign-in does."""

import os
import ssl
import statistics
from pathlib import Path
from unittest import mock

import certifi
import requests
import trustme
from django.conf import settings
from django.test import Client, RequestFactory

from schoolsoft_auth.http import adapter
from schoolsoft_auth.testing import Sandbox

from .tools import demo_site, interleave, ratio

LUNCH = "eva/api/v1/schools/1/lunchmenu/12"


def sign_in(sandbox):
    from django.contrib.auth.hashers import PBKDF2PasswordHasher as Hasher
    from django.contrib.auth.models import User

    with mock.patch.object(Hasher, "encode", autospec=True, side_effect=Hasher.encode) as hashes:
        fields = {"username": "student", "password": "sandbox"}
        assert Client(SERVER_NAME="localhost").post("/accounts/login/", fields).status_code == 302
    connections = len({call.connection for call in sandbox.calls})
    print(
        f"\nSign-in: {len(sandbox.calls)} calls, {connections} connection, "
        f"{hashes.call_count} hashes"
    )
    return User.objects.get()


def calls(sandbox, user):
    from schoolsoft_auth.client import client_for, client_for_request

    (request := RequestFactory().get("/")).user = user
    in_view, in_job, session = client_for_request(request), client_for(user), requests.Session()
    url, headers = f"{sandbox.url}/sandbox/{LUNCH}", {"Authorization": f"Bearer {in_view.token()}"}

    def cold():
        with mock.patch.object(adapter, "MAX_IDLE", 0):
            return in_view.api.get(LUNCH).json()

    work = {
        "requests.get": lambda: requests.get(url, headers=headers).json(),
        "shared Session": lambda: session.get(url, headers=headers).json(),
        "request.schoolsoft": lambda: in_view.api.get(LUNCH).json(),
        "client_for": lambda: in_job.api.get(LUNCH).json(),
        "after a quiet spell": cold,
    }
    times = interleave(work, rounds=40, repeats=10)
    print("A call over TLS:")
    for name, samples in times.items():
        print(
            f"  {name:21}{statistics.median(samples) * 1e3:6.2f} ms"
            f"  {ratio(times['requests.get'], samples):5.1f} times as fast as requests.get"
            f"  {ratio(samples, times['shared Session']):5.2f} of a shared Session"
        )


if __name__ == "__main__":
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    os.environ.pop("DATABASE_URL", None)
    with Sandbox(tls=context) as sandbox, demo_site(SANDBOX_URL=sandbox.url):
        # Include the usual root certificates, because loading them adds to a new connection's cost.
        bundle = settings.DATA_DIR / "ca.pem"
        bundle.write_bytes(Path(certifi.where()).read_bytes() + authority.cert_pem.bytes())
        os.environ["REQUESTS_CA_BUNDLE"] = str(bundle)
        calls(sandbox, sign_in(sandbox))
