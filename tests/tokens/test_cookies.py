"""When cookies are replaced, and what they can fetch."""

import json

import pytest

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ReauthenticationRequired
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import LESSONS, advance_clock

DOWNLOAD = "jsp/student/right_student_file_download.jsp"


def set_cookie_age(seconds):
    """Make the cookies `seconds` old. None removes their timestamp, as in stored format 1."""
    jars = json.loads(SchoolSoftAccount.objects.get().cookies_json)
    fetched = jars.pop("at:")
    jars |= {"at:": fetched - seconds} if seconds else {}
    SchoolSoftAccount.objects.update(cookies_json=json.dumps(jars))
    return jars[""]["JSESSIONID"]


@pytest.mark.parametrize(("seconds", "replaced"), [(1490, False), (1510, True), (None, True)])
def test_old_cookies_are_replaced_before_a_view_gets_them(
    get, schoolsoft, student, seconds, replaced
):
    old = set_cookie_age(seconds)
    first, second = (get("/cookies/").text for _ in range(2))
    assert (first != old, first, schoolsoft.steps()) == (replaced, second, ["cookies"] * replaced)


@pytest.mark.parametrize("url", ["/cookies/", "/alessons/"])
def test_a_failed_exchange_keeps_the_old_cookies_and_is_tried_once(get, schoolsoft, student, url):
    set_cookie_age(3600)
    schoolsoft.fail("cookies")
    assert (get(url).status_code, schoolsoft.steps().count("cookies")) == (200, 1)


def test_a_long_job_retries_a_failed_cookie_exchange_after_a_minute(
    schoolsoft, student, monkeypatch
):
    old, client = set_cookie_age(3600), client_for(student)
    schoolsoft.fail("cookies", times=1)
    assert [client.cookies()["JSESSIONID"] for _ in range(2)] == [old, old]
    advance_clock(monkeypatch, 61)
    assert client.cookies()["JSESSIONID"] != old


def test_old_cookies_do_not_outlive_a_dead_grant(schoolsoft, student):
    set_cookie_age(3600)
    schoolsoft.revoke_tokens()
    with pytest.raises(ReauthenticationRequired):
        client_for(student).cookies()


@pytest.mark.parametrize(
    ("method", "status", "location", "seconds", "exchanged"),
    [
        ("GET", 403, "", 61, True),
        ("GET", 403, "", None, True),
        ("GET", 403, "", 50, False),
        ("POST", 403, "", 61, False),
        ("POST", 302, "/sandbox/react/#/login", 1, True),
        ("GET", 303, "https://host.example/sandbox/react/?a=1#/login/student?b=2", 1, True),
        ("GET", 302, "/sandbox/jsp/x.jsp?back=Login.jsp", 61, False),
        ("GET", 302, "/sandbox/react/#/logins-report", 61, False),
    ],
)
def test_which_replies_trigger_a_new_cookie_exchange(
    schoolsoft, student, method, status, location, seconds, exchanged
):
    set_cookie_age(seconds)
    schoolsoft.answer("x", b"", status=status, headers={"Location": location} if location else {})
    assert client_for(student).web.request(method, "x").status_code == status
    assert schoolsoft.steps() == (["data", "cookies", "data"] if exchanged else ["data"])


@pytest.mark.parametrize("whole", [False, True])
def test_a_download_can_be_followed(schoolsoft, student, whole):
    web = client_for(student).web
    location = schoolsoft.url * whole + web.get(DOWNLOAD).headers["Location"] + "?md5=a"
    schoolsoft.expire_cookies()
    assert web.get(location).text == "A sample attachment.\n"
    assert schoolsoft.calls[-1].target == "/files/sandbox/tmp_file_1.tmp?md5=a"


@pytest.mark.parametrize(
    "path",
    [
        "/files/example/a.tmp",
        "/files/sandbox2/a.tmp",
        "{url}/files/example/a.tmp",
        "/files/sandbox/../example/a.tmp",
        "/files/sandbox/%2e%2e/example/a.tmp",
        "/files//sandbox/../../a.tmp",
        "{url}/sandbox/" + LESSONS,
        "{url}0/files/sandbox/a.tmp",
    ],
)
def test_a_download_cannot_leave_the_school(schoolsoft, student, path):
    with pytest.raises(ValueError, match="must stay under"):
        client_for(student).web.get(path.format(url=schoolsoft.url))
    assert not schoolsoft.calls


def test_the_token_is_not_sent_to_downloads(schoolsoft, student):
    with pytest.raises(ValueError, match="must stay under"):
        client_for(student).api.get(f"{schoolsoft.url}/files/sandbox/a.tmp")


def test_an_exchange_that_keeps_being_refused_costs_one_refresh(client, schoolsoft, student):
    set_cookie_age(3600)
    schoolsoft.fail("cookies", "redirect")
    assert [client.get("/cookies/").status_code for _ in range(3)] == [200] * 3
    assert schoolsoft.steps().count("refresh") == 1
