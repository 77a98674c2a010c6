"""get_json(), download(), require_account() and personal_data()."""

import json
import logging

import pytest
from cryptography.fernet import Fernet
from django.contrib.auth.models import AnonymousUser
from django.http import HttpResponse
from django.urls import path

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import (
    NotAllowed,
    ProtocolError,
    ReauthenticationRequired,
    Unavailable,
)
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.oauth2.client import connection_for
from schoolsoft_auth.oauth2.models import Connection

from ..site import urls
from ..tools import LESSONS, connect

LINK = "jsp/student/right_student_file_download.jsp"
FILE = "files/sandbox/tmp_file_1.tmp"
urlpatterns = [
    path(
        "grades/", lambda r: r.schoolsoft.web.get_json("jsp/student/right_student_gradesubject.jsp")
    ),
    path("role/", lambda r: HttpResponse(r.schoolsoft.require_account().role)),
    *urls.urlpatterns,
]


@pytest.mark.parametrize(
    ("status", "body", "data"),
    [
        (200, b"", []),
        (200, b" \n", []),
        (200, "".encode("utf-8-sig"), []),
        (204, b"", []),
        (200, b"null", None),
        (200, b"{}", {}),
        *[
            (200, '["Ärtsoppa"]'.encode(e), ["Ärtsoppa"])
            for e in ("utf-8-sig", "latin-1", "utf-16")
        ],
    ],
)
def test_get_json_returns_the_decoded_reply(grant_case, method, status, body, data):
    grant_case.server.answer("sample", body, status=status)
    assert method(grant_case.token_client(), "get_json")("sample", {"a": 1}, stream=True) == data
    assert grant_case.server.calls[-1].query == {"a": "1"}


@pytest.mark.parametrize(
    ("status", "body", "location", "error"),
    [
        (200, "<html>", None, ProtocolError),
        (201, [], None, ProtocolError),
        (302, b"", "/elsewhere", ProtocolError),
        (400, {"error": "missing header X"}, None, ProtocolError),
        (401, b"", None, ProtocolError),
        (404, [], None, ProtocolError),
        (403, b"", None, NotAllowed),
        (302, b"", "right_student_app_blocked.jsp", NotAllowed),
        (302, b"", "/sandbox/jsp/student/student_not_allowed.jsp?a=b", NotAllowed),
        (503, {"error": "missing header X"}, None, Unavailable),
    ],
)
def test_get_json_raises_for_anything_else(grant_case, method, status, body, location, error):
    headers = {"Location": location} if location else {}
    grant_case.server.answer("sample", body, status=status, headers=headers)
    with pytest.raises(error, match=f"/sample answered {status}") as caught:
        method(grant_case.token_client(), "get_json")("sample", {"private": 1})
    text = str(caught.value)
    assert ("private" in text, "“missing header X”" in text) == (False, isinstance(body, dict))
    assert text.startswith(f"At {grant_case.grant().tenant}, ")
    assert ("Loopwise" if grant_case.query else "SchoolSoft") in caught.value.message


@pytest.mark.parametrize("status", [400, 503])
def test_a_data_reply_that_echoes_a_credential_is_not_quoted(schoolsoft, student, status):
    client = client_for(student)
    for caller, secret in (client.api, client.token()), (client.web, client.cookies()["hash"]):
        schoolsoft.answer("sample", {"message": secret[-9:]}, status=status)
        with pytest.raises((ProtocolError, Unavailable), match="withheld"):
            caller.get_json("sample")


def test_get_json_renews_cookies_as_get_does(schoolsoft, student, method):
    schoolsoft.expire_cookies()
    assert len(method(client_for(student).web, "get_json")(LESSONS)) == 10


@pytest.mark.urls(__name__)
def test_a_closed_page_is_a_403_that_does_not_say_to_wait(client, student):
    page = client.get("/grades/")
    assert (page.status_code, "does not let this site show you" in page.text) == (403, True)


@pytest.mark.parametrize("stream", [False, True])
def test_download_follows_the_redirect_to_the_file(schoolsoft, student, method, stream):
    download = method(client_for(student).web, "download")
    file = download(LINK, {"fileid": 901}, stream=stream, headers={"X-Own": "1"})
    assert (file.content, file.url.endswith("/l%C3%A4xa.pdf")) == (b"Sample homework.\n", True)
    assert [(c.query, c.headers["X-Own"]) for c in schoolsoft.calls] == [
        ({"fileid": "901"}, "1"),
        ({}, "1"),
    ]


@pytest.mark.parametrize(
    ("sent", "requested"),
    [
        ("{url}/files/sandbox/läxa.pdf".encode(), "l%C3%A4xa.pdf"),
        (b"/files/sandbox/l%C3%A4xa.pdf", "l%C3%A4xa.pdf"),
        ("../../../files/sandbox/läxa.pdf?v=1".encode("latin-1"), "l%E4xa.pdf?v=1"),
    ],
)
def test_a_files_address_is_resolved_and_encoded_once(schoolsoft, student, sent, requested):
    location = sent.decode("latin-1").format(url=schoolsoft.url)
    schoolsoft.answer(LINK, b"", status=302, headers={"Location": location})
    schoolsoft.answer("files/sandbox/läxa.pdf", b"Own file")
    assert client_for(student).web.download(LINK).content == b"Own file"
    assert schoolsoft.calls[-1].target == f"/files/sandbox/{requested}"


@pytest.mark.parametrize(
    "location",
    [
        "/files/example/private.pdf",
        "/files/sandbox/../example/private.pdf",
        "/files/sandbox/%2e%2e/example/private.pdf",
        "/files/sandbox/a\\private.pdf",
        "//127.0.0.1:9/files/sandbox/private.pdf",
        "http://[/files/sandbox/private.pdf",
        "/sandbox/jsp/other.jsp",
    ],
)
def test_download_follows_no_other_redirect(schoolsoft, student, method, location):
    schoolsoft.answer(LINK, b"", status=302, headers={"Location": location})
    with pytest.raises(ProtocolError, match="not a redirect to one of") as caught:
        method(client_for(student).web, "download")(LINK)
    assert (schoolsoft.steps(), "private" in str(caught.value)) == (["data"], False)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("where", "status", "error"),
    [
        (LINK, 200, ProtocolError),
        (LINK, 403, NotAllowed),
        (FILE, 403, NotAllowed),
        (FILE, 404, ProtocolError),
        (FILE, 302, ProtocolError),
        (FILE, 503, Unavailable),
    ],
)
@pytest.mark.usefixtures("short_pauses")
def test_an_error_page_never_becomes_the_file(schoolsoft, student, where, status, error, stream):
    schoolsoft.answer(where, "<html>", status=status, headers={"Location": f"/{FILE}"})
    with pytest.raises(error, match=f"answered {status}"):
        client_for(student).web.download(LINK, stream=stream)


def test_a_files_name_can_have_a_colon_and_the_reply_can_be_a_range(schoolsoft, student):
    schoolsoft.answer(LINK, b"", status=302, headers={"Location": "/files/sandbox/Prov:%201.pdf"})
    schoolsoft.answer("files/sandbox/Prov: 1.pdf", b"Part", status=206)
    assert client_for(student).web.download(LINK).content == b"Part"


@pytest.mark.parametrize("name", ["get_json", "download"])
def test_stream_does_not_lift_the_size_limit_of_a_reply_that_is_read(schoolsoft, student, name):
    schoolsoft.fail("data", "huge")
    with pytest.raises(ProtocolError, match="larger than 50 MB"):
        getattr(client_for(student).web, name)(LINK, stream=True)


@pytest.mark.parametrize("name", ["get_json", "download"])
def test_a_traceback_has_none_of_the_methods_variables(schoolsoft, student, method, name):
    schoolsoft.fail("data", 404)
    with pytest.raises(ProtocolError) as caught:
        method(client_for(student).web, name)(LINK)
    frames = [entry for entry in caught.traceback if entry.name.endswith(name)]
    assert [dict(frame.locals) for frame in frames] == [{}]


def test_only_a_403_is_a_warning_since_it_could_be_a_gateways(student, schoolsoft):
    web = client_for(student).web
    schoolsoft.fail("data", 403, times=1)
    levels = []
    for _ in range(2):
        with pytest.raises(NotAllowed) as caught:
            web.download(LINK, {"fileid": 902})
        levels.append(caught.value.log_level)
    assert levels == [logging.WARNING, None]


def test_a_refused_file_is_not_allowed(student, method):
    with pytest.raises(NotAllowed):
        method(client_for(student).web, "download")(LINK, {"fileid": 902})


@pytest.mark.urls(__name__)
def test_require_account_returns_the_account_and_keeps_the_page_private(client, student):
    page = client.get("/role/")
    assert (page.text, "private" in page["Cache-Control"]) == ("student", True)


def test_require_account_raises_if_there_is_none_with_tokens(student, local_user):
    student.schoolsoft_account.disconnect()
    for user in (None, AnonymousUser(), local_user, student):
        with pytest.raises(ReauthenticationRequired):
            client_for(user).require_account()


@pytest.mark.urls(__name__)
def test_require_account_refuses_someone_who_is_not_allowed(client, student, settings):
    student.is_active = False
    with pytest.raises(NotAllowed):
        client_for(student).require_account()
    settings.SCHOOLSOFT_SCHOOLS = ["example"]
    assert client.get("/role/").status_code == 403


SECRET = "access_token refresh_token cookies_json session_stamp"
TECHNICAL = "id user dialect expires_fold lifetime last_error_part revision lease_count lease_until"


def test_every_column_is_exported_or_listed_as_left_out(grant_case):
    grant = grant_case.grant()
    columns = {field.name.replace("children_json", "children") for field in grant._meta.fields}
    assert set(grant.personal_data()) == columns - {*SECRET.split(), *TECHNICAL.split()}


def test_personal_data_is_json_with_no_secret(client, schoolsoft, provider):
    user = schoolsoft.sign_in(client, "guardian")
    client_for(user).cookies()
    connect(client, provider)
    Connection.objects.update(extras={"school_id": 42, "id_token": "x", "private_key": "x"})
    grants = client_for(user).account, connection_for(user, "sample").connection
    text = json.dumps([grant.personal_data() for grant in grants])
    account, connection = json.loads(text)
    assert (account["subject"], account["children"][1]["last_name"]) == ("1003", "Sibling")
    assert account["created_at"] == grants[0].created_at.isoformat()
    assert (connection["provider"], connection["extras"]) == ("sample", {"school_id": 42})
    assert [secret for secret in schoolsoft.secrets | provider.secrets if secret in text] == []


def test_children_that_cannot_be_decrypted_are_not_reported_as_none_at_all(schoolsoft, settings):
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [Fernet.generate_key()]
    schoolsoft.sign_in(username="guardian")
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = []
    assert SchoolSoftAccount.objects.get().personal_data()["children"] is None
