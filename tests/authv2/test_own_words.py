"""SchoolSoft's own words and the names of its fields reach the log, unless they echo a secret."""

import base64
import html
import json
import logging
from urllib.parse import quote, quote_plus

import pytest
from django.test import Client

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ProtocolError, SchoolSoftError

from ..tools import errors, log_in, start

PASSWORD = "Hemligt & lösen<ord>/9"


@pytest.fixture(autouse=True)
def _log_everything(caplog):
    caplog.set_level(logging.INFO, "schoolsoft_auth")


def logged(caplog):
    return [(r.levelname, r.getMessage()) for r in caplog.records if r.name == "schoolsoft_auth"]


def test_the_login_form_quotes_schoolsoft_as_text(client, schoolsoft, dialect, caplog):
    body = {"userMessage": "Kontot är <b>låst</b>\r\n100%\u202e", "error": "locked"}
    schoolsoft.fail("password", 401, body=body)
    page = log_in(client)
    assert errors(page) == ["invalid_credentials"]
    assert "SchoolSoft says: “Kontot är &lt;b&gt;låst&lt;/b&gt; 100%”" in page.text
    [(level, line)] = logged(caplog)
    assert (level, "It says: “Kontot är <b>låst</b> 100% ; locked”" in line) == ("INFO", True)


def test_the_form_has_its_own_message_for_an_unknown_user(client, schoolsoft, caplog):
    assert "SchoolSoft says" not in log_in(client, "guardian").text
    assert [level for level, _ in logged(caplog)] == ["INFO"]


def test_a_gateways_refusal_of_a_password_is_a_warning(client, schoolsoft, caplog):
    schoolsoft.fail("password", 400, body={"error": "missing header X", "email": "a@example.com"})
    page = log_in(client).text
    assert ("missing header X" in page, "Wrong username" in page) == (True, False)
    [(level, line)] = logged(caplog)
    assert level == "WARNING"
    assert line.endswith("answered 400. It says: “missing header X”. Its fields: error, email.")


@pytest.mark.parametrize(
    ("words", "level"), [("Ingen aktiv inloggnings-session", "INFO"), ("Uppdatera", "WARNING")]
)
def test_a_refused_code_is_a_warning_unless_it_was_used(client, schoolsoft, caplog, words, level):
    schoolsoft.fail("token", 400, body={"userMessage": words})
    client.get(schoolsoft.approve(start(client)))
    assert [(found, words in line) for found, line in logged(caplog)] == [(level, True)]


def test_the_form_quotes_a_later_step_too(client, schoolsoft):
    schoolsoft.fail("token", 400, body={"userMessage": "Uppdatera appen"})
    assert "Uppdatera appen" in log_in(client).text


def test_a_refused_guardians_identity_is_a_warning(client, schoolsoft, caplog):
    schoolsoft.fail("identity", 403, body={"lowestVersion": "9.2"})
    client.get(schoolsoft.approve(start(client, role="guardian"), "guardian"))
    [(level, line)] = logged(caplog)
    assert level == "WARNING"
    assert line.endswith("/eva/api/v1/parent answered 403. Its fields: lowestVersion.")


def test_a_pupil_who_chooses_guardian_is_no_warning(client, schoolsoft, caplog):
    client.get(schoolsoft.approve(start(client, role="guardian"), "student"))
    assert [(level, "answered 404" in line) for level, line in logged(caplog)] == [("INFO", True)]


@pytest.mark.parametrize("step", ["token", "refresh"])
def test_a_renamed_refresh_token_is_a_warning_with_the_fields(
    schoolsoft, student, monkeypatch, caplog, step
):
    def renamed(*arguments):
        reply = issue(*arguments)
        reply.data["refreshToken"] = reply.data.pop("refresh_token")
        return reply

    issue = schoolsoft._token
    monkeypatch.setattr(schoolsoft, "_token", renamed)
    schoolsoft.sign_in() if step == "token" else client_for(student).refresh()
    [(level, line)] = logged(caplog)
    assert (level, line.startswith(f"At the {step} step")) == ("WARNING", True)
    assert line.endswith("access_token, type, expires, refreshToken. It has no refresh_token.")
    assert (bool(client_for(student).refresh()), schoolsoft.spent_twice) == (True, 0)


@pytest.mark.parametrize("allowed", ["sandbox", "sandbox:1"])
def test_a_renamed_school_is_a_warning_with_the_fields(
    client, schoolsoft, settings, caplog, allowed
):
    settings.SCHOOLSOFT_SCHOOLS = [allowed]
    body = schoolsoft.student.as_session()
    body["school"] = body.pop("organization")
    schoolsoft.fail("identity", 200, body=body)
    log_in(client)
    level, line = logged(caplog)[0]
    assert level == "WARNING"
    assert line.endswith("userType(id, name), school(id, name). It has no organization.id.")
    assert ("Sample" in caplog.text, "SCHOOLSOFT_SCHOOLS" in caplog.text) == (False, False)


@pytest.mark.parametrize("step", ["password", "token", "identity", "refresh"])
def test_a_redirect_is_told_with_its_path_but_not_its_query(schoolsoft, student, step):
    location = "/sandbox/rest-api/v2/moved/4f9a77c1;jsessionid=private?code=private#/a?private"
    schoolsoft.fail(step, 308, body=b"", headers={"Location": location})
    with pytest.raises(ProtocolError) as caught:
        client_for(student).refresh() if step == "refresh" else schoolsoft.sign_in()
    assert "answered 308. It redirects to /sandbox/rest-api/v2/moved/?#/a." in str(caught.value)


@pytest.mark.parametrize("cookies", [{}, {"Set-Cookie": "JSESSIONID=anonymous"}])
def test_the_pages_suggest_opening_schoolsoft_if_it_gives_no_session(
    client, schoolsoft, student, cookies
):
    schoolsoft.expire_cookies()
    headers = {"Location": "/sandbox/react/#/terms", **cookies}
    schoolsoft.fail("cookies", 303, body=b"", headers=headers)
    for page in (client.get("/lessons/"), log_in(Client())):
        assert "Open SchoolSoft itself" in page.text


ECHOES = {
    "whole": PASSWORD,
    "in capitals": PASSWORD.upper(),
    "cut short": PASSWORD[:6],
    "its end": PASSWORD[-6:],
    "percent-encoded": quote(PASSWORD[7:], safe=""),
    "encoded twice": quote(quote("& lös")),
    "as a form": quote_plus(PASSWORD[5:12]),
    "as JSON": json.dumps(PASSWORD[9:14]),
    "as HTML": html.escape(PASSWORD[14:]),
    "as Latin-1": "& lös".encode().decode("latin-1"),
    "in hex": PASSWORD.encode().hex(),
    **{
        f"in Base64 {n}": base64.b64encode(f"{'x' * n}{PASSWORD}".encode()).decode()
        for n in range(3)
    },
    "across the cut": "x" * 193 + PASSWORD,
    "the username": "student",
}


@pytest.mark.parametrize("field", ["userMessage", "error"])
@pytest.mark.parametrize("echo", ECHOES.values(), ids=ECHOES)
def test_words_that_echo_what_was_typed_are_withheld(client, schoolsoft, caplog, echo, field):
    schoolsoft.fail("password", 401, body={field: f"Fel {echo}"})
    assert "SchoolSoft says" not in log_in(client, password=PASSWORD).text
    assert ("words are withheld" in caplog.text, "It says" in caplog.text) == (True, False)


def test_a_short_password_is_withheld_too(client, schoolsoft, caplog):
    schoolsoft.fail("password", 401, body={"userMessage": "Fel: q_x", "q_x": 1, "xq": 1})
    assert "q_x" not in log_in(client, password="q_x").text + caplog.text


@pytest.mark.parametrize("step", ["token", "cookies", "identity", "refresh"])
def test_words_that_echo_a_token_or_a_cookie_are_withheld(schoolsoft, student, monkeypatch, step):
    def echo(call):
        reply = respond(call)
        if call.step == step:
            sent = call.headers["token"] or call.headers["Cookie"] or call.target
            reply.status, reply.data = 400, {"userMessage": sent[-30:]}
        return reply

    respond = schoolsoft._listener.respond
    monkeypatch.setattr(schoolsoft._listener, "respond", echo)
    with pytest.raises(SchoolSoftError, match="words are withheld") as caught:
        client_for(student).refresh() if step == "refresh" else schoolsoft.sign_in()
    assert caught.value.schoolsoft_says == ""


def test_only_a_user_message_is_quoted_from_a_success_and_only_its_start(schoolsoft, student):
    schoolsoft.fail("refresh", 200, body={"message": "Private"}, times=1)
    with pytest.raises(ProtocolError, match=r"200\. Its fields: message\."):
        client_for(student).refresh()
    schoolsoft.fail("refresh", 200, body={"userMessage": "ö" * 9999})
    with pytest.raises(ProtocolError) as caught:
        client_for(student).refresh()
    assert f"“{'ö' * 200}”" in str(caught.value)
    assert "ö" not in str(client_for(student).account.row.values().get())


@pytest.mark.parametrize(
    ("status", "body", "headers"),
    [
        (200, {"data": {"jwt": "0123456789abcdef"}, "userMessage": "Ny: 0123456789abcdef"}, {}),
        (400, {"userMessage": "Ny: 0123456789abcdef"}, {"Set-Cookie": "a=0123456789abcdef"}),
        (400, {"userMessage": "Hej student"}, {}),
    ],
)
def test_a_later_step_withholds_the_username_and_what_it_issues(
    client, schoolsoft, caplog, status, body, headers
):
    schoolsoft.fail("token", status, body=body, headers=headers)
    assert "SchoolSoft says" not in log_in(client).text
    assert ("words are withheld" in caplog.text, "It says" in caplog.text) == (True, False)


@pytest.mark.parametrize(
    "echo",
    [
        "Bl%E5b%E4r12",
        r"Bl\xe5b\xe4r12",
        "Blbr12",
        "Bl%25E5b%25E4r12",
        "Bl&aring;b&auml;r12",
        "Bl&#xE5;b&#xe4;r12",
        "Bl&amp;aring;b&amp;auml;r12",
        "Bl\ufffdb\ufffdr12",
        "Bla\u030aba\u0308r12",
        base64.b64encode("Blåbär12".encode("latin-1")).decode(),
    ],
)
def test_a_password_in_latin_1_or_with_entities_is_not_quoted(client, schoolsoft, caplog, echo):
    schoolsoft.fail("password", 401, body={"userMessage": f"Fel: {echo}"})
    assert "SchoolSoft says" not in log_in(client, password="Blåbär12").text
    assert "withheld" in caplog.text


def test_a_huge_message_is_cut_before_it_is_read(schoolsoft, student):
    schoolsoft.answer("sample", {"message": f"Start{' ' * 4 * 2**20}end"}, status=400)
    with pytest.raises(ProtocolError, match="It says: “Start”"):
        client_for(student).api.get_json("sample")


def test_the_cut_does_not_show_the_start_of_a_password(client, schoolsoft):
    schoolsoft.fail("password", 401, body={"userMessage": f"Fel{' ' * 992}{PASSWORD}"})
    assert PASSWORD[:5] not in log_in(client, password=PASSWORD).text


def test_a_success_that_cannot_be_read_has_probably_spent_the_token(schoolsoft, student, caplog):
    for body in ("<html>", {"jwt": "a"}):
        schoolsoft.fail("refresh", 200, body=body, times=1)
        with pytest.raises(ProtocolError):
            client_for(student).refresh()
    assert ["probably spent" in line for _, line in logged(caplog)] == [False, True]
