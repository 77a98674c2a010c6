"""Downloads by token, asking a link again, and a file's name."""

import asyncio
import logging
import ssl
import time
from urllib.parse import quote

import pytest
import trustme
from asgiref.sync import async_to_sync
from hypothesis import given
from hypothesis import strategies as st
from requests.adapters import HTTPAdapter

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ProtocolError, SchoolSoftError
from schoolsoft_auth.http.filenames import find_filename
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.oauth2.client import connection_for
from schoolsoft_auth.testing import SiteSandbox
from schoolsoft_auth.testing.http_server import Reply, redirect
from schoolsoft_auth.tokens import downloads

LINKS = {
    "api": "eva/api/v1/resource/attachment/55",
    "web": "jsp/student/right_student_file_download.jsp",
}
LINK = LINKS["api"]
FILE = "files/sandbox/tmp_file_55.tmp"
NAME = "Utflykt åk 5.pdf"
CONTENT = b"A sample attachment.\n"


def file_calls(schoolsoft):
    return [call for call in schoolsoft.calls if call.path.startswith("/files/")]


def answer_files_with(schoolsoft, monkeypatch, *replies):
    """Give the next requests for a file these replies, and later ones the file."""
    queue = list(replies)
    serve = schoolsoft._download
    monkeypatch.setattr(schoolsoft, "_download", lambda *a: queue.pop(0) if queue else serve(*a))


@pytest.mark.parametrize("username", ["student", "guardian"])
def test_a_file_by_token_is_fetched_with_no_credential(schoolsoft, method, username):
    user = schoolsoft.sign_in(username=username)
    SchoolSoftAccount.objects.update(cookies_json="")
    file = method(client_for(user).api, "download")(LINK)
    assert (file.content, file.filename, schoolsoft.steps()) == (CONTENT, NAME, ["data", "data"])
    link, fetched = schoolsoft.calls
    assert link.bearer
    assert not {"authorization", "cookie", "token"} & {name.lower() for name in fetched.headers}


def test_the_link_renews_an_expired_token(schoolsoft, student, method):
    schoolsoft.expire_tokens()
    assert method(client_for(student).api, "download")(LINK).content == CONTENT
    assert schoolsoft.steps() == ["data", "refresh", "data", "data"]


def test_a_connection_has_no_download(student, provider):
    assert not hasattr(connection_for(student, "sample"), "download")


def as_header(text, encoding="utf-8"):
    return text.encode(encoding).decode("latin-1")


@pytest.mark.parametrize(
    ("query", "disposition", "name"),
    [
        ("filename=Utflykt%20%C3%A5k%205.pdf", "", NAME),
        ("filename=Utflykt+%E5k+5.pdf", "inline", NAME),
        (as_header(f"filename={NAME}"), "", NAME),
        (f"filename={NAME}", "", NAME),
        ("filename=Utflykt+a%CC%8Ak+5.pdf", "", NAME),
        ("filename=100%25+%2B+%2541.pdf", "", "100% + %41.pdf"),
        ("filename=a", as_header(f'attachment; filename="{NAME}"'), NAME),
        ("filename=a", f"attachment;FILENAME = {NAME}", NAME),
        ("", f"attachment; filename=a; filename*=UTF-8''{quote(NAME)}", NAME),
        ("", "attachment; filename*=iso-8859-1'sv'Utflykt%20%E5k%205.pdf; filename=a", NAME),
        ("", 'attachment; name="; filename=b"; filename="C++; \\"a\\".pdf"', "C++; _a_.pdf"),
        ("filename=b.pdf", "attachment; filename*=''; filename=\"..\"", "b.pdf"),
        ("filename=../../settings.py", "", "settings.py"),
        ("", 'attachment; filename="C:\\tmp\\a.pdf"', "a.pdf"),
        ("filename=a%0D%0Ab%00.pdf", "", "a  b .pdf"),
        ("filename=.htaccess", "", "htaccess"),
        (f"filename={'%C3%A5' * 200}.pdf", "", f"{'å' * 125}.pdf"),
        (f"filename=a.{'b' * 300}", "", f"a.{'b' * 243}.{'b' * 9}"),
        ("", 'attachment; filename="Rea 50%de.pdf"', "Rea 50%de.pdf"),
        ("", 'attachment; filename="Rea 50%DE.pdf"', "Rea 50%DE.pdf"),
        ("", 'attachment; filename="50%de.pdf"', "50%de.pdf"),
        ("", 'attachment; filename="Utflykt+%C3%A5k+5.pdf"', NAME),
        ("", 'attachment; filename="Utflykt+%c3%a5k+5.pdf"', NAME),
        ("", 'attachment; filename="Utflykt+%E5k+5.pdf"', NAME),
        ("", 'attachment; filename="C++.pdf"', "C++.pdf"),
        ("", 'attachment; filename="C++%20bok.pdf"', "C++ bok.pdf"),
        ("filename=..", "", "tmp_file_55.tmp"),
        ("", "", "tmp_file_55.tmp"),
    ],
)
def test_the_file_has_its_own_name(schoolsoft, student, query, disposition, name):
    schoolsoft.answer(LINK, b"", status=303, headers={"Location": f"/{FILE}?md5=1&{query}"})
    schoolsoft.answer(FILE, b"Own file", headers={"Content-Disposition": disposition})
    file = client_for(student).api.download(LINK)
    assert (file.filename, file.content) == (name, b"Own file")


@pytest.mark.parametrize(
    ("end", "name"), [("tmp_file_55.tmp;jsessionid=ABC", "tmp_file_55.tmp"), ("a%3Bb", "a;b")]
)
def test_a_path_parameter_is_no_part_of_the_name(schoolsoft, student, end, name):
    schoolsoft.answer(LINK, b"", status=303, headers={"Location": f"/files/sandbox/{end}"})
    schoolsoft.answer(f"files/sandbox/{end}", b"Own file")
    assert client_for(student).api.download(LINK).filename == name


def test_a_site_can_rename_the_file(student):
    file = client_for(student).api.download(LINK)
    file.filename = "x"
    assert file.filename == "x"


PIECES = st.sampled_from([*"./\\:\"; =*'%\n\0å\u202e", "filename", "%2E", "%00", "%ff", "é" * 130])
NAMES = st.lists(PIECES | st.text(max_size=3)).map("".join)


@given(NAMES, NAMES, st.sampled_from(["", "filename=", "filename*=", 'filename="']))
def test_any_name_is_safe(in_header, in_url, start):
    url = f"https://127.0.0.1/{quote(in_url)}?filename={quote(in_url)}"
    name = find_filename(start + in_header, url)
    assert name.isprintable()
    assert 1 <= len(name.encode()) <= 255
    assert not name.startswith(".")
    assert not set(name) & set('/\\:"')


@pytest.mark.usefixtures("short_pauses")
@pytest.mark.parametrize("kind", LINKS)
@pytest.mark.parametrize(
    "reply", [Reply(b"", 404), Reply(b"", 401), redirect("/sandbox/jsp/Login.jsp", 302)]
)
def test_a_file_that_is_not_ready_is_asked_for_again(schoolsoft, monkeypatch, method, kind, reply):
    schoolsoft.gives_refresh_tokens = False
    user = schoolsoft.sign_in()
    before = SchoolSoftAccount.objects.values().get()
    answer_files_with(schoolsoft, monkeypatch, reply, reply, reply)
    download = method(getattr(client_for(user), kind), "download")
    assert download(LINKS[kind], stream=True).content == CONTENT
    assert schoolsoft.steps() == ["data"] * 8
    assert file_calls(schoolsoft) == schoolsoft.calls[1::2]
    assert SchoolSoftAccount.objects.values().get() == before


@pytest.mark.usefixtures("short_pauses")
def test_each_try_fetches_the_new_address_and_the_fourth_is_the_last(schoolsoft, student, method):
    schoolsoft.answer(FILE, b"", status=404)
    with pytest.raises(ProtocolError, match="not the file"):
        method(client_for(student).api, "download")(LINK)
    assert len({call.query["md5"] for call in file_calls(schoolsoft)}) == 4


@pytest.mark.parametrize(("pauses", "timeout"), [([6.1], 60), ([5], 4), ([5], (2, 2))])
def test_no_try_starts_after_the_time_limit(schoolsoft, student, monkeypatch, pauses, timeout):
    monkeypatch.setattr(downloads, "PAUSES", pauses)
    schoolsoft.answer(FILE, b"", status=404)
    with pytest.raises(ProtocolError):
        client_for(student).api.download(LINK, timeout=timeout)
    assert len(file_calls(schoolsoft)) == 1


def test_each_new_try_waits_longer(schoolsoft, student, monkeypatch):
    pauses = []
    monkeypatch.setattr(time, "sleep", pauses.append)
    schoolsoft.answer(FILE, b"", status=404)
    with pytest.raises(ProtocolError):
        client_for(student).api.download(LINK)
    assert [pause for pause in pauses if pause] == [0.5, 1.5, 3.0]


@pytest.fixture
def sent(student, monkeypatch):
    """What requests was given for each call after the sign-in, and what it returned."""
    sent = []
    send = HTTPAdapter.send

    def record(adapter, request, **options):
        reply = send(adapter, request, **options)
        sent.append({"reply": reply, "loop": asyncio._get_running_loop(), **options})
        return reply

    monkeypatch.setattr(HTTPAdapter, "send", record)
    return sent


def test_no_request_blocks_the_event_loop(student, sent):
    async_to_sync(client_for(student).api.adownload)(LINK)
    assert [call["loop"] for call in sent] == [None, None]


@pytest.mark.usefixtures("short_pauses")
def test_a_later_try_keeps_the_callers_arguments(schoolsoft, student, monkeypatch, method, sent):
    answer_files_with(schoolsoft, monkeypatch, Reply(b"", 404))
    file = method(client_for(student).api, "download")(LINK, timeout=37, stream=True)
    assert [call["timeout"] for call in sent] == [37] * 4
    assert file.raw is sent[-1]["reply"].raw
    assert file.content == CONTENT


@pytest.mark.usefixtures("short_pauses")
def test_a_streamed_try_that_fails_is_closed(schoolsoft, student, method, sent):
    schoolsoft.answer(FILE, b"Not yet", status=404)
    with pytest.raises(ProtocolError):
        method(client_for(student).api, "download")(LINK, stream=True)
    assert [call["reply"].raw.closed for call in sent] == [True] * 8


def test_the_links_own_404_is_final(schoolsoft, student, method):
    with pytest.raises(ProtocolError, match="answered 404"):
        method(client_for(student).api, "download")("eva/api/v1/resource/attachment/1")
    assert schoolsoft.steps() == ["data"]


def test_the_pause_lets_other_tasks_run(schoolsoft, student, monkeypatch):
    async def cancel_during_the_pause():
        task = asyncio.ensure_future(client_for(student).api.adownload(LINK))
        while not file_calls(schoolsoft):
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.2)
        task.cancel()
        await asyncio.wait([task])

    monkeypatch.setattr(downloads, "PAUSES", [4])
    schoolsoft.answer(FILE, b"", status=404)
    async_to_sync(cancel_during_the_pause)()
    assert schoolsoft.steps() == ["data", "data"]


@pytest.mark.usefixtures("short_pauses")
@pytest.mark.parametrize("status", [302, 403, 404, 503])
@pytest.mark.parametrize("echoed", ["Omdome_Sample.pdf", "signature"])
def test_the_name_and_the_signature_are_never_logged(schoolsoft, student, caplog, status, echoed):
    caplog.set_level(logging.DEBUG)
    address = f"/{FILE}?md5=signature&filename=Omdome_Sample.pdf"
    schoolsoft.answer(LINK, b"", status=303, headers={"Location": address})
    schoolsoft.answer(FILE, {"message": echoed}, status=status, headers={"Location": f"/{echoed}"})
    with pytest.raises(SchoolSoftError, match=f"answered {status}") as caught:
        client_for(student).api.download(LINK)
    assert echoed not in f"{caught.value} {caplog.text}"


def test_a_name_in_the_path_is_never_logged(schoolsoft, student, caplog):
    caplog.set_level(logging.DEBUG)
    path = "/files/sandbox/Omdome_Sample.pdf"
    schoolsoft.answer(LINK, b"", status=303, headers={"Location": path})
    schoolsoft.answer(path, {"message": "No access to Omdome_Sample.pdf"}, status=403)
    with pytest.raises(SchoolSoftError, match="answered 403") as caught:
        client_for(student).api.download(LINK)
    assert "Omdome" not in f"{caught.value} {caplog.text}"


@pytest.fixture
def over_tls(db, schoolsoft, settings, tmp_path, monkeypatch):
    authority = trustme.CA()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    with SiteSandbox(tls=context) as sandbox:
        settings.SCHOOLSOFT_BASE_URL = sandbox.url
        yield sandbox


@pytest.mark.parametrize("kind", LINKS)
def test_a_redirect_to_schoolsofts_own_host_with_http_is_fetched_over_https(over_tls, kind):
    client = getattr(client_for(over_tls.sign_in()), kind)
    plain = over_tls.url.replace("https:", "http:")
    over_tls.answer(LINKS[kind], b"", status=303, headers={"Location": f"{plain}/{FILE}"})
    file = client.download(LINKS[kind])
    assert (file.url, file.content) == (f"{over_tls.url}/{FILE}", CONTENT)
    for other in (f"{plain}/files/example/a", f"{plain}0/{FILE}", f"http://localhost/{FILE}"):
        over_tls.answer(LINKS[kind], b"", status=303, headers={"Location": other})
        with pytest.raises(ProtocolError, match="not a redirect to one of"):
            client.download(LINKS[kind])
