"""The names that each release offered still exist. Add to these lists; never shorten them.

Each release's names.json, made by record.py, holds its classes, exceptions and template blocks.
The lists hold the rest, from the manuals of 253d508, 488c6f1 and 4f7c825.
"""

import inspect
import json
import re
from pathlib import Path

import pytest
from django.core.management import load_command_class
from django.template.loader import get_template
from django.urls import reverse
from django.utils.module_loading import import_string

from ..tools import ROOT

VERBS = (
    "get post put delete request aget apost aput adelete arequest patch apatch get_json aget_json"
)
SERVER = "start stop steps answer fail recover approve expire_tokens revoke_tokens"
GRANT = "access_token refresh_token expires_at refreshed_at status disconnect personal_data"
# Maps each public name to its attributes.
NAMES = {
    "backends.Attempt": "role school",
    "backends.Visitor": "user connects",
    "backends.STRANGER": "user connects",
    "middleware.SchoolSoftMiddleware": "",
    "mixins.SchoolSoftRequiredMixin": "schoolsoft_cookies",
    "client.SchoolSoftClient": "api web account children token cookies refresh atoken acookies "
    "arefresh require_account",
    "client.SchoolSoftRequest": "",
    "exceptions.SchoolSoftError": "code",
    "exceptions.Unavailable": "retry_after",
    "health.problems": "",
    "health.Problem": "tenant role",
    "protocol.AuthV2": "client_ids headers dead_token_messages edit_request edit_reply",
    "protocol.StepRequest": "method path fields headers",
    "signals.account_connected": "",
    "signals.token_refreshed": "",
    "signals.account_disconnected": "",
    "models.SchoolSoftAccount": f"user school org_id role path_role subject {GRANT}",
    "models.SchoolSoftAccount:objects": "usable",
    "fields.EncryptedTextField": "",
    "fields.ExactCharField": "",
    "grants.nonce": "",
    "testing.Sandbox": f"add expire_cookies {SERVER}",
    "testing.SiteSandbox": f"sign_in asign_in expire_token aexpire_token outage {SERVER}",
    "testing.OAuth2Sandbox": f"settings {SERVER}",
    "testing.SchoolSoftTestMixin": "schoolsoft_settings",
    "testing.Person": "username role school org_id first_name last_name email class_name children",
    "oauth2.client.ConnectionClient": f"token atoken introspect revoke connection {VERBS}",
    "oauth2.models.Connection": f"user provider scope extras {GRANT}",
    "oauth2.models.Connection:objects": "usable",
    "urls.urlpatterns": "",
    "api.urls.urlpatterns": "",
    "oauth2.urls.urlpatterns": "",
}
# Maps each callable to its first parameters.
SIGNATURES = {
    "decorators.schoolsoft_required": "view cookies",
    "client.client_for": "user",
    "client.Child": "student_id org_id first_name last_name school_name class_name",
    "client.Identity": "school role subject org_id username first_name last_name email children "
    "school_name",
    "client.SchoolSoftClient:for_child": "self student_id",
    "protocol.AuthV2:edit_request": "self step request",
    "protocol.AuthV2:edit_reply": "self step body",
    "oauth2.client.connection_for": "user name",
    "oauth2.client.ConnectionClient:refresh": "self scopes",
    "oauth2.client.ConnectionClient:get_json": "self path params",
    "testing.SiteSandbox:sign_in": "self client username",
    "testing.SiteSandbox:asign_in": "self client username",
    "testing.Sandbox:answer": "self path data status headers student",
    "testing.Sandbox:fail": "self step how body times chance after",
}
ROUTES = ["login", "start", "callback", "schools", "connect", "logout", "disconnect", "account"]
FLAGS = {
    "doctor": "--school --username --replay --user",
    "refresh": "--older-than --workers --rate --forget-after --dry-run",
    "rotate_keys": "--batch-size --dry-run",
    "sandbox": "--port --dialect --lifetime",
}
SETTINGS = (
    "SCHOOLS ROLES LOGIN_METHODS GROUPS REDIRECT_URI BASE_URL DIALECT ENCRYPTION_KEYS TIMEOUT "
    "REFRESH_MARGIN THROTTLE OAUTH2_PROVIDERS OTHER_FORMS PROTOCOL"
)


@pytest.fixture(
    params=sorted(Path(__file__).parent.glob("*/names.json")), ids=lambda path: path.parent.name
)
def recorded(request):
    return json.loads(request.param.read_text())


def find(path):
    name, _, attribute = path.partition(":")
    found = import_string(f"schoolsoft_auth.{name}")
    return getattr(found, attribute) if attribute else found


def test_names_and_attributes():
    for path, attributes in NAMES.items():
        found = find(path)
        # dir() leaves out a dataclass's fields that have no plain default.
        offered = {*dir(found), *getattr(found, "__dataclass_fields__", ())}
        assert set(attributes.split()) <= offered, path
    client = find("client.client_for")(None)
    assert set(VERBS.split()) <= set(dir(client.api)) & set(dir(client.web))
    for name in ("get_json", "aget_json", "download", "adownload"):
        parameters = inspect.signature(getattr(client.web, name)).parameters
        assert list(parameters)[:2] == ["path", "params"], name


def test_signatures():
    for path, names in SIGNATURES.items():
        parameters = list(inspect.signature(find(path)).parameters)
        assert parameters[: len(names.split())] == names.split(), path


def test_classes_keep_their_members_and_arguments(recorded):
    for path, members in recorded["classes"].items():
        assert set(members) <= set(dir(find(path))), path
        for name, parameters in members.items():
            if parameters is not None:
                assert_accepts(inspect.getattr_static(find(path), name), parameters, (path, name))


def assert_accepts(method, released, where):
    """Each released argument can still be passed by its name and in its position."""
    parameters = inspect.signature(getattr(method, "__func__", method)).parameters
    assert set(released) <= set(parameters), where
    expected = released
    if "link_to" not in released:
        # 488c6f1's Visitor is accepted in the position of link_to. See test_signatures.py.
        expected = ["link_to" if name == "visitor" else name for name in released]
    assert list(parameters)[: len(released)] == expected, where
    added = [each for each in parameters.values() if each.name not in expected]
    assert all(p.default is not p.empty or p.name in ("args", "kwargs") for p in added), where


def test_exceptions_keep_their_names_and_bases(recorded):
    for path, bases in recorded["exceptions"].items():
        assert set(bases) <= {base.__name__ for base in find(path).__mro__}, path


def test_routes():
    for name in ROUTES:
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


def blocks_of(name):
    """Return the blocks that a template defines or inherits, all of which a site can override."""
    source = get_template(name).template.source
    inherited = map(blocks_of, re.findall(r'{% extends "(schoolsoft_.*?)"', source))
    return set(re.findall(r"{% block (\w+)", source)).union(*inherited)


def test_templates_keep_their_blocks(recorded):
    for name, blocks in recorded["blocks"].items():
        assert set(blocks) <= blocks_of(name), name


def test_settings_and_check_ids():
    """This reads the docs page, which test_docs.py compares with the code."""
    names = [f"SCHOOLSOFT_{name}" for name in SETTINGS.split()]
    for prefix, count in [("auth.E", 15), ("auth.W", 17), ("oauth2.E", 2), ("oauth2.W", 1)]:
        names += [f"schoolsoft_{prefix}{number:03}" for number in range(1, count + 1)]
    page = (ROOT / "docs/settings.md").read_text()
    assert [name for name in names if f"| `{name}` |" not in page] == []
