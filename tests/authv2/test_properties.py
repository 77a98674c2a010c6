"""Any input gives a value or one of our exceptions."""

import base64
import io
import json
import posixpath
import re
import time
from contextlib import suppress
from urllib.parse import unquote, urlsplit

import pytest
import requests
from hypothesis import given, settings
from hypothesis import strategies as st

from schoolsoft_auth import schools
from schoolsoft_auth.authv2 import replies
from schoolsoft_auth.exceptions import SchoolSoftError
from schoolsoft_auth.http import parsing, transport

NAMES = [
    "code",
    "state",
    "access_token",
    "refresh_token",
    "expires",
    "expires_in",
    "exp",
    "userMessage",
    "user",
    "id",
    "email",
    "userType",
    "organization",
    "userId",
    "children",
    "studentId",
    "schools",
    "orgId",
    "name",
    "evaUrl",
    "firstName",
]
texts = st.text(st.characters(exclude_categories=()), max_size=12)
leaves = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | texts
    | st.sampled_from([1, "1", "http://[", "/a"])
)
values = st.recursive(
    leaves,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(NAMES), inner),
    max_leaves=12,
)
GOOD = {
    "code": "c",
    "access_token": "a",
    "userId": 1,
    "user": {"id": 1},
    "userType": {"id": 1},
    "children": [{"studentId": 1, "schools": [{"orgId": 1}]}],
}
# Corrupt a few fields of a valid reply, because that reaches more of a parser than noise does.
corrupted = st.dictionaries(st.sampled_from(NAMES), values, max_size=3).map(
    lambda changes: GOOD | changes
)
bodies = st.binary(max_size=20) | (values | corrupted).map(lambda value: json.dumps(value).encode())


def reply(body, status=200):
    response = requests.Response()
    response.status_code = status
    response.request = requests.Request("GET", "http://127.0.0.1/").prepare()
    response.raw = io.BytesIO(body if isinstance(body, bytes) else json.dumps(body).encode())
    return response


def jwt(claims):
    return f"e30.{base64.urlsafe_b64encode(json.dumps(claims).encode()).decode().rstrip('=')}.sig"


def pieces(*parts):
    return st.lists(st.sampled_from(parts) | texts, max_size=7).map("".join)


@settings(max_examples=300)
@given(bodies, st.just(200) | st.integers(100, 599))
def test_any_reply_parses_or_raises_a_schoolsoft_error(body, status):
    response = reply(body, status)
    with suppress(SchoolSoftError):
        assert replies.raise_for_status(response) is None
        assert status < 400
    with suppress(SchoolSoftError):
        assert re.fullmatch("[!-~]+", replies.parse_code(response)[0])
    with suppress(SchoolSoftError):
        tokens = parsing.parse_tokens(response)
        assert re.fullmatch("[!-~]+", tokens.access_token + tokens.refresh_token)
        assert 1 <= tokens.lifetime <= parsing.MAX_LIFETIME
    with suppress(SchoolSoftError):
        replies.parse_school_list(response)
    for parse in (replies.parse_student, replies.parse_guardian):
        with suppress(SchoolSoftError):
            identity = parse(response, "slug")
            assert identity.subject.isdigit()
            assert b"\x00" not in (identity.first_name + identity.email).encode()


addresses = pieces("https://", "host", "/", "Slug", ":", "18", "?", "[")
ROW = {"name": "Sample", "orgId": 1, "evaUrl": "https://host.example/slug/eva"}
rows = st.dictionaries(st.sampled_from(list(ROW)), values | addresses, max_size=2).map(
    lambda changes: ROW | changes
)


@given(st.lists(rows | values, max_size=4))
def test_a_school_list_keeps_its_good_rows_and_only_usable_ones(others):
    found = replies.parse_school_list(reply([*others, ROW]))
    assert (found[-1].name, str(found[-1].school)) == ("Sample", "slug:1")
    assert all(item.name and schools.parse(str(item.school)) == item.school for item in found)


@given(values)
def test_any_claims_give_a_lifetime(expiry):
    assert parsing.parse_tokens(reply({"access_token": jwt({"exp": expiry})})).lifetime >= 1


@pytest.mark.parametrize(
    "body", [b"[" * 100_000, b"9" * 5000, b'{"access_token": "a\\r\\nb"}'], ids=len
)
def test_pathological_token_replies_raise_a_schoolsoft_error(body):
    with pytest.raises(SchoolSoftError):
        parsing.parse_tokens(reply(body))


def test_token_lifetime_comes_from_the_reply_then_the_jwt_then_a_default():
    token = jwt({"exp": time.time() + 601})
    bodies = [
        {"access_token": token, "expires": 900},
        {"access_token": token, "expires_in": "7200"},
        {"access_token": token},
        token.encode(),
        {"access_token": "opaque"},
        {"access_token": jwt({"exp": 1})},
    ]
    lifetimes = [round(parsing.parse_tokens(reply(body)).lifetime, -1) for body in bodies]
    assert lifetimes == [900, 7200, 600, 600, 300, 300]


@settings(max_examples=300)
@given(
    pieces("Slug", ":", "18", "/", "..", "?", "*", " ", "https://", "sms.schoolsoft.se/", "[", "K")
)
def test_any_text_parses_to_a_valid_school_or_none(text):
    for school in (
        schools.parse_typed(text, "http://x"),
        schools.parse_url(text),
        schools.parse_entry(text),
    ):
        if school and text.strip() != "*":
            assert re.fullmatch(r"[a-z0-9_-]{1,100}(:[0-9]{1,9})?", str(school))


@settings(max_examples=500)
@given(pieces("a", "/", ".", "..", "%2e", "%2F", "%25", "\\", ";", "?", "#", ":", "@", "\t", " "))
def test_a_validated_path_stays_under_the_tenants_root(path):
    try:
        confined = transport.validate_path(path)
    except ValueError:
        return
    url = urlsplit(transport.prepare("GET", f"https://host.example/slug/{confined}").url)
    assert url.netloc == "host.example"
    assert f"{posixpath.normpath(unquote(url.path))}/".startswith("/slug/")
