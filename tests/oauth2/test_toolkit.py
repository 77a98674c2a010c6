import subprocess
import sys

import pytest
import requests

from schoolsoft_auth.oauth2.client import connection_for
from schoolsoft_auth.oauth2.exceptions import ConnectionRequired, InvalidClient

from ..tools import ROOT


@pytest.fixture(scope="module")
def toolkit(tmp_path_factory):
    command = [
        sys.executable,
        "-m",
        "tests.site.toolkit",
        tmp_path_factory.mktemp("toolkit") / "db",
    ]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


@pytest.mark.parametrize("client_auth", ["basic", "body", "none"])
def test_against_an_independent_server(client, settings, local_user, toolkit, client_auth):
    entry = {
        "base_url": toolkit,
        "authorize_url": "o/authorize/",
        "token_url": f"{toolkit}/o/token/",
        "revoke_url": "o/revoke_token/",
        "introspect_url": "o/introspect/",
        "client_id": "public" if client_auth == "none" else "confidential",
        "client_secret": "sample: secret+%",
        "client_auth": client_auth,
        "scopes": ["read", "write"],
    }
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"sample": entry}
    client.force_login(local_user)
    page = client.post("/connections/sample/connect/")["Location"]
    assert (
        client.get(requests.get(page, allow_redirects=False).headers["Location"]).status_code == 302
    )

    oauth_client = connection_for(local_user, "sample")
    assert oauth_client.get("write").status_code == 200
    first = oauth_client.connection
    if client_auth != "none":
        assert oauth_client.introspect()["scope"] == "read write"
        settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"sample": entry | {"client_secret": "wrong"}}
        with pytest.raises(InvalidClient):
            oauth_client.refresh()
        settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"sample": entry}
    oauth_client.refresh(["read"])
    assert oauth_client.connection.refresh_token != first.refresh_token
    assert (oauth_client.connection.scope, oauth_client.get("write").status_code) == ("read", 403)

    last = oauth_client.connection
    oauth_client.revoke()
    last.row.update(state="active", refresh_token=last.refresh_token)
    with pytest.raises(ConnectionRequired):
        oauth_client.refresh()
    assert oauth_client.connection.state == "dead"
