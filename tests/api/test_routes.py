"""The JSON routes. Every reply is also validated against the OpenAPI file."""

import json
from datetime import datetime
from importlib.resources import files

import jsonschema
import pytest
import requests
from django.test import Client
from django.utils import timezone
from openapi_spec_validator import validate

from schoolsoft_auth.api import urls

from ..tools import ago

SPEC = json.loads((files("schoolsoft_auth.api") / "openapi.json").read_text())
STUDENT = {"username": "student", "password": "sandbox", "school": "sandbox"}
POSTS = ["v2/initiate", "v2/callback", "v2/token-refresh", "login", "token", "refresh"]


def validate_reply(route, response):
    [operation] = SPEC["paths"][f"/{route}"].values()
    described = operation["responses"][str(response.status_code)]
    if "$ref" in described:
        described = SPEC["components"]["responses"][described["$ref"].rpartition("/")[2]]
    jsonschema.validate(
        response.json(), {**SPEC, **described["content"]["application/json"]["schema"]}
    )
    assert "no-store" in response.headers["Cache-Control"]
    return response.status_code, response.json()


@pytest.fixture
def call(schoolsoft):
    app = Client(enforce_csrf_checks=True)

    def call(route, body=b"", content_type="application/json", method=None, **headers):
        method = method or ("GET" if route == "session" else "POST")
        data = body if isinstance(body, bytes) else json.dumps(body)
        extra = {"CONTENT_TYPE": content_type, "headers": headers}
        return validate_reply(
            route, app.generic(method, f"/api/{route}", data, content_type, **extra)
        )

    call.app = app
    return call


def test_the_openapi_file_is_valid_and_has_exactly_the_routes():
    validate(SPEC)
    described = {(path, *operations) for path, operations in SPEC["paths"].items()}
    assert described == {
        (f"/{p.pattern}", p.callback.view_class.method.lower()) for p in urls.urlpatterns
    }


def test_a_native_app_over_real_http(live_server, schoolsoft, dialect):
    with requests.Session() as app:

        def post(route, **body):
            status, reply = validate_reply(route, app.post(f"{live_server}/api/{route}", json=body))
            assert status == 200
            return reply

        first = post("v2/callback", **post("v2/initiate", **STUDENT), school="sandbox")
        assert post("token")["access_token"] == first["access_token"]
        second, third = post("v2/token-refresh", school="sandbox"), post("refresh")
        assert len({reply["access_token"] for reply in (first, second, third)}) == 3
        _, session = validate_reply("session", app.get(f"{live_server}/api/session"))
        cookies = post("login", **STUDENT, orgid=1)["cookies"]
    left = datetime.fromisoformat(session.pop("expiresAt")) - timezone.now()
    assert 800 < left.total_seconds() <= 900
    assert session == {
        "userId": "1001",
        "name": "Sample Student",
        "school": "sandbox",
        "role": "student",
    }
    own = requests.get(
        f"{schoolsoft.url}/sandbox/rest-api/session", headers={"Cookie": "; ".join(cookies)}
    )
    assert own.status_code == 200


def test_expires_in_is_the_time_left(call, schoolsoft):
    schoolsoft.sign_in(call.app).schoolsoft_account.row.update(expires_at=ago(seconds=-300))
    assert 250 < call("token")[1]["expires_in"] <= 300


def test_a_callback_works_once_and_only_where_it_began(call, client):
    begun = call("v2/initiate", STUDENT)[1]
    assert (
        client.post("/api/v2/callback", begun, content_type="application/json").status_code == 400
    )
    assert call.app.get("/accounts/callback/", begun).status_code == 400
    assert [call("v2/callback", begun)[0] for _ in range(2)] == [200, 400]
    assert call("v2/callback", call("v2/initiate", STUDENT)[1] | {"school": "example"})[0] == 400
    assert call("v2/token-refresh", {"school": "example"})[0] == 400


@pytest.mark.parametrize("route", ["v2/token-refresh", "token", "refresh", "session"])
def test_an_anonymous_user_gets_401(call, route):
    assert call(route)[0] == 401


@pytest.mark.parametrize("route", ["v2/initiate", "login"])
@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"password": "wrong"}, 401),
        ({"school": "example"}, 403),
        ({"school": "../x"}, 400),
        ({"username": None}, 400),
        ({"username": 1}, 400),
        ({"password": ""}, 400),
        ({"password": "\ud800"}, 400),
        ({"password": "x" * 1025}, 400),
        ({"orgid": True}, 400),
        ({"orgid": 2, "school": "sandbox:1"}, 400),
        ({"orgid": "sandbox"}, 200),
        ({"orgid": "1"}, 200),
    ],
)
def test_credentials_are_validated_before_schoolsoft_is_called(
    call, schoolsoft, route, change, status
):
    assert call(route, STUDENT | change)[0] == status
    assert bool(schoolsoft.calls) == (status in (200, 401))


def test_an_outage_is_503_and_guessing_is_429(call, schoolsoft):
    schoolsoft.fail(times=1)
    statuses = [call("v2/initiate", STUDENT | {"password": "x"})[0] for _ in range(7)]
    assert statuses == [503, *[401] * 5, 429]


@pytest.mark.parametrize("route", POSTS)
def test_a_malformed_request_gets_a_fitting_status(call, schoolsoft, route):
    for body in (b"{", b"[]", b"\xff\xfe\x00", b"[" * 16000, b'{"a":{"a":{}}}', b"9" * 5000):
        assert call(route, body)[0] == 400
    assert call(route, b" " * 16385)[0] == 413
    for content_type in (
        "text/plain",
        "application/x-www-form-urlencoded",
        "multipart/form-data",
        "",
    ):
        assert call(route, STUDENT, content_type)[0] == 415
    for method in ("GET", "PUT", "OPTIONS"):
        assert call(route, method=method)[0] == 405
    assert not schoolsoft.calls


@pytest.mark.parametrize(
    ("origin", "status"),
    [
        ("http://testserver", 200),
        ("https://app.example", 200),
        ("https://a.wild.example", 200),
        ("capacitor://localhost", 200),
        ("https://testserver", 403),
        ("http://app.example", 403),
        ("https://sub.app.example", 403),
        ("https://notwild.example", 403),
        ("null", 403),
        ("", 403),
    ],
)
def test_only_trusted_origins_can_call(call, settings, origin, status):
    settings.CSRF_TRUSTED_ORIGINS = [
        "https://app.example",
        "https://*.wild.example",
        "capacitor://localhost",
    ]
    assert call("login", STUDENT, Origin=origin)[0] == status


@pytest.mark.parametrize("route", ["login", "v2/initiate"])
def test_a_caller_who_asks_for_the_guardian_role_is_told_to_use_the_browser(
    client, schoolsoft, route
):
    def send(username, **more):
        body = {"username": username, "password": "sandbox", **more}
        return client.post(f"/api/{route}", body, "application/json")

    plain, asked = send("guardian"), send("guardian", role="guardian")
    assert (asked.status_code, asked.json()["error"]) == (plain.status_code, plain.json()["error"])
    assert asked.json()["error_description"].startswith("Guardians sign in through the browser")
    assert plain.json()["error_description"].startswith("SchoolSoft has no active student")
    assert send("student", role="guardian").status_code == 200


def test_a_site_with_several_schools_needs_one_named(client, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "other"]
    fields = {"username": "student", "password": "sandbox"}
    response = client.post("/api/login", fields, content_type="application/json")
    validate_reply("login", response)
    assert (response.status_code, "'school' is required" in response.text) == (400, True)
