"""What release 253d508 offered is still offered. Add to these lists; never take from them."""

import inspect
import json
from pathlib import Path

import pytest
from django.core.management import load_command_class
from django.template.loader import get_template
from django.urls import reverse
from django.utils.module_loading import import_string

from ..tools import ROOT

VERBS = "get post put delete request aget apost aput adelete arequest"
SERVER = "start stop steps answer fail recover approve expire_tokens revoke_tokens"
GRANT = "access_token refresh_token expires_at refreshed_at status disconnect"
# From a name to its attributes.
NAMES = {
    "backends.SchoolSoftBackend": "",
    "middleware.SchoolSoftMiddleware": "",
    "mixins.SchoolSoftRequiredMixin": "schoolsoft_cookies",
    "client.SchoolSoftClient": "api web account children token cookies refresh atoken acookies "
    "arefresh",
    "client.SchoolSoftRequest": "",
    "signals.account_connected": "",
    "signals.token_refreshed": "",
    "signals.account_disconnected": "",
    "models.SchoolSoftAccount": f"user school org_id role subject {GRANT}",
    "fields.EncryptedTextField": "",
    "fields.ExactCharField": "",
    "grants.nonce": "",
    "testing.Sandbox": f"add expire_cookies {SERVER}",
    "testing.SiteSandbox": f"sign_in expire_token outage {SERVER}",
    "testing.OAuth2Sandbox": f"settings {SERVER}",
    "testing.SchoolSoftTestMixin": "schoolsoft_settings",
    "oauth2.client.ConnectionClient": f"token atoken introspect revoke connection {VERBS}",
    "oauth2.models.Connection": f"user provider scope extras {GRANT}",
}
# From a callable to its first parameters.
SIGNATURES = {
    "decorators.schoolsoft_required": "view cookies",
    "client.client_for": "user",
    "client.Child": "student_id org_id first_name last_name school_name class_name",
    "client.Identity": "school role subject org_id username first_name last_name email children",
    "client.SchoolSoftClient:for_child": "self student_id",
    "backends.SchoolSoftBackend:authenticate": "self request username password school",
    "backends.SchoolSoftBackend:aauthenticate": "self request username password school",
    "backends.SchoolSoftBackend:get_or_create_user": "self identity",
    "backends.SchoolSoftBackend:update_user": "self user identity",
    "backends.SchoolSoftBackend:user_can_connect": "self user",
    "oauth2.client.connection_for": "user name",
    "oauth2.client.ConnectionClient:refresh": "self scopes",
    "testing.SiteSandbox:sign_in": "self client username",
    "testing.Sandbox:answer": "self path data status headers",
    "testing.Sandbox:fail": "self step how body times chance after",
}
for _class, _methods in json.loads(
    (Path(__file__).parent / "format-1/classes.json").read_text()
).items():
    NAMES[_class] = ""
    SIGNATURES |= {f"{_class}:{name}": " ".join(names) for name, names in _methods.items()}
# From an exception to the one that it is under.
EXCEPTIONS = {
    "exceptions.InvalidCredentials": "exceptions.SchoolSoftError",
    "exceptions.NotAllowed": "exceptions.SchoolSoftError",
    "exceptions.Throttled": "exceptions.SchoolSoftError",
    "exceptions.Unavailable": "exceptions.SchoolSoftError",
    "exceptions.ProtocolError": "exceptions.SchoolSoftError",
    "exceptions.ReauthenticationRequired": "exceptions.SchoolSoftError",
    "oauth2.exceptions.ConnectionRequired": "exceptions.ReauthenticationRequired",
    "oauth2.exceptions.AccessDenied": "exceptions.NotAllowed",
    "oauth2.exceptions.Misconfigured": "exceptions.ProtocolError",
    "oauth2.exceptions.InvalidClient": "oauth2.exceptions.Misconfigured",
    "oauth2.exceptions.InvalidScope": "oauth2.exceptions.Misconfigured",
    "oauth2.exceptions.NotSupported": "exceptions.SchoolSoftError",
    "oauth2.exceptions.RevocationFailed": "exceptions.Unavailable",
}
FLAGS = {
    "doctor": "--school --username",
    "refresh": "--older-than --workers --rate --forget-after --dry-run",
    "rotate_keys": "--batch-size --dry-run",
    "sandbox": "--port --dialect --lifetime",
}
SETTINGS = (
    "SCHOOLS ROLES LOGIN_METHODS GROUPS REDIRECT_URI BASE_URL DIALECT ENCRYPTION_KEYS TIMEOUT "
    "REFRESH_MARGIN THROTTLE OAUTH2_PROVIDERS"
)


def find(path):
    name, _, attribute = path.partition(":")
    found = import_string(f"schoolsoft_auth.{name}")
    return getattr(found, attribute) if attribute else found


def test_names_and_attributes():
    for path, attributes in NAMES.items():
        assert set(attributes.split()) <= set(dir(find(path))), path
    client = find("client.client_for")(None)
    assert set(VERBS.split()) <= set(dir(client.api)) & set(dir(client.web))


def test_signatures():
    for path, names in SIGNATURES.items():
        parameters = list(inspect.signature(find(path)).parameters)
        assert parameters[: len(names.split())] == names.split(), path


def test_exceptions():
    assert [a for a, b in EXCEPTIONS.items() if not issubclass(find(a), find(b))] == []


def test_routes():
    for name in ("login", "start", "callback", "schools", "connect", "logout", "disconnect"):
        assert reverse(f"schoolsoft_auth:{name}") == f"/accounts/{name}/"
    for name in ("connect", "callback", "disconnect"):
        assert reverse(f"schoolsoft_oauth2:{name}", args=["a"]) == f"/connections/a/{name}/"
    for path in [
        "v2/initiate",
        "v2/callback",
        "v2/token-refresh",
        "login",
        "token",
        "refresh",
        "session",
    ]:
        assert reverse(f"schoolsoft_api:{path.removeprefix('v2/')}") == f"/api/{path}"


@pytest.mark.parametrize("name", FLAGS)
def test_commands(name):
    parser = load_command_class("schoolsoft_auth", f"schoolsoft_{name}").create_parser("", name)
    assert set(FLAGS[name].split()) <= set(parser.format_help().split())


def test_templates_and_blocks():
    for name in ["login", "connect", "field", "schools", "error", "logged_out", "disconnected"]:
        assert get_template(f"schoolsoft_auth/{name}.html")
    assert get_template("schoolsoft_oauth2/connect.html")
    frame = get_template("schoolsoft_auth/base.html").template.source
    assert all(f"{{% block {name} %}}" in frame for name in ("title", "head", "header", "content"))


def test_settings_and_check_ids():
    """The page is held to the code by test_docs.py."""
    names = [f"SCHOOLSOFT_{name}" for name in SETTINGS.split()]
    for prefix, count in [("auth.E", 15), ("auth.W", 8), ("oauth2.E", 2)]:
        names += [f"schoolsoft_{prefix}{number:03}" for number in range(1, count + 1)]
    page = (ROOT / "docs/settings.md").read_text()
    assert [name for name in names if f"| `{name}` |" not in page] == []
