"""The sandbox's data has the shapes in docs/routes.md, and its controls play an outage."""

import re
import subprocess
import sys
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
import requests

from schoolsoft_auth.client import client_for

from ..site.urls import LESSONS
from ..tools import ROOT, advance_clock, clean_environment, log_in

AGENDA = "rest-api/student/calendar/lessons/agenda"


def test_a_week_has_ten_items_with_a_cancelled_lesson_and_a_break(student):
    lessons = client_for(student).web.get(LESSONS).json()
    assert [lesson["status"] for lesson in lessons] == [-1] * 5 + [3] + [-1] * 4
    assert (lessons[7]["name"], lessons[7]["category"]) == ("Rast", "lesson")
    assert {"allDay", "eventColor", "studentLessonStatus"} < set(lessons[0])


def test_the_agenda_takes_real_dates(student):
    web = client_for(student).web
    lessons = web.get(AGENDA, {"start_date": "2030-12-31", "end_date": "2031-01-01"}).json()
    assert [lesson["startDate"][:10] for lesson in lessons[::2]] == ["2030-12-31", "2031-01-01"]
    for query in ({}, {"start_date": "today", "end_date": "2031-01-01"}):
        response = web.get(AGENDA, query)
        assert (response.status_code, "needs start_date" in response.text) == (400, True)


def test_a_lesson_repeats_its_name_and_has_attendance_in_three_forms(student):
    lessons = client_for(student).web.get_json(LESSONS)
    assert all(lesson["description"] == lesson["name"] for lesson in lessons)
    forms = {type(lesson.get("studentLessonStatus", "absent")) for lesson in lessons}
    assert forms == {type(None), dict, str}


def test_a_lunch_by_cookies_has_several_lines(student):
    [monday, *_] = client_for(student).web.get_json("rest-api/lunchmenu/week/12")
    assert monday["dishes"][0]["dish"].startswith("Köttbullar med potatis\r\n")


@pytest.mark.parametrize(
    ("username", "place"), [("student", "student/1001"), ("guardian", "parent/1003")]
)
def test_news_has_markup_and_utc_dates_for_both_roles(schoolsoft, username, place):
    api = client_for(schoolsoft.sign_in(username=username)).api
    path = f"eva/api/v2/{place}/schools/1/news"
    [news] = api.get_json(path)
    assert (news["id"], news["title"]) == (1, "Sample news")
    assert set(news["author"]) == {"id", "name", "picture"}
    assert news["description"].startswith("\n<p>The sandbox is closed on Friday.</p>")
    whole = api.get_json(f"{path}/1")
    assert whole["description"].startswith('[p class="a"]The sandbox is closed on Friday.[/p]')
    assert whole["attachments"] == [{"fileId": 55, "name": "Utflykt åk 5.pdf", "type": "PDF"}]
    for name in ("creDate", "fromDate", "toDate"):
        utc = datetime.fromisoformat(whole[name])
        assert whole[name].endswith(".000+00:00")
        assert utc.astimezone(ZoneInfo("Europe/Stockholm")).date() != utc.date()
    assert api.get(f"{path}/1002").content == b""


def test_siblings_at_one_school_have_their_own_news_and_one_inbox(schoolsoft):
    schoolsoft.sibling.org_id = 1
    api = client_for(schoolsoft.sign_in(username="guardian")).api
    path = "eva/api/v2/parent/1003/schools/1/news"
    [first], [second] = (api.get_json(path, {"studentId": n}) for n in (1001, 1002))
    assert first["title"] != second["title"] == api.get_json(f"{path}/{second['id']}")["title"]
    assert len(api.get_json("eva/api/v1/parent/1003/schools/1/messages/inbox")) == 1


@pytest.mark.parametrize(("org_id", "files"), [(1, []), (2, ["Packlista.pdf"])])
def test_a_whole_message_has_more_than_its_preview(schoolsoft, org_id, files):
    api = client_for(schoolsoft.sign_in(username="guardian")).api
    path = f"eva/api/v1/parent/1003/schools/{org_id}/messages"
    [preview] = api.get_json(f"{path}/inbox")
    whole = api.get_json(f"{path}/{preview['id']}")
    assert whole["message"].startswith(f"<p>{preview['message']}</p><p>")
    links = [f"eva/api/v1/resource/attachment/{file['fileId']}" for file in whole["attachments"]]
    assert [api.download(link).filename for link in links] == files
    assert (preview["hasFiles"], api.get_json(f"{path}/2")) == (bool(files), [])


def test_only_a_signed_address_needs_no_credential_and_it_expires(student, monkeypatch):
    client = client_for(student)
    signed = client.api.get("eva/api/v1/resource/attachment/55").headers["Location"]
    by_cookies = client.web.download("jsp/student/right_student_file_download.jsp").url
    urls = signed, signed.replace("md5=", "md5=0"), by_cookies
    assert [requests.get(url).status_code for url in urls] == [200, 401, 401]
    advance_clock(monkeypatch, 301)
    assert requests.get(signed).status_code == 401


def test_one_sample_file_is_only_the_siblings(schoolsoft):
    guardian = client_for(schoolsoft.sign_in(username="guardian"))
    link = "jsp/student/right_student_file_download.jsp"
    file = guardian.for_child(1002).web.download(link, {"fileid": 903})
    assert file.content == b"The sibling's sample file.\n"
    assert guardian.web.get(link, {"fileid": 903}).status_code == 404
    assert guardian.web.get(file.url).status_code == 404


@pytest.mark.parametrize(
    ("username", "path", "statuses"),
    [
        ("sibling", "eva/api/v1/schools/{}/lunchmenu/12", [403, 200, 403]),
        ("guardian", "eva/api/v1/schools/{}/lunchmenu/12", [200, 200, 403]),
        ("guardian", "eva/api/v2/parent/1003/schools/{}/news", [200, 200, 403]),
        ("guardian", "eva/api/v1/parent/1003/schools/{}/messages/inbox", [200, 200, 403]),
    ],
)
def test_another_schools_org_id_is_refused(schoolsoft, username, path, statuses):
    api = client_for(schoolsoft.sign_in(username=username)).api
    assert [api.get(path.format(org_id)).status_code for org_id in (1, 2, 3)] == statuses


@pytest.mark.parametrize(("username", "user_type"), [("student", "1"), ("guardian", "2")])
def test_the_usertype_cookie_gives_the_role(schoolsoft, dialect, username, user_type):
    assert client_for(schoolsoft.sign_in(username=username)).cookies()["usertype"] == user_type


def test_the_grades_page_is_closed_and_the_session_goes_on(schoolsoft, student):
    response = client_for(student).web.get("jsp/student/right_student_gradesubject.jsp")
    assert response.headers["Location"].endswith("/right_student_app_blocked.jsp")
    assert schoolsoft.steps() == ["data"]


def test_the_command_turns_an_outage_on_and_off_while_signed_in(db, client, settings):
    command = [sys.executable, "-m", "django", "schoolsoft_sandbox", "--port=0"]
    env = clean_environment() | {"DJANGO_SETTINGS_MODULE": "tests.site.settings"}
    with subprocess.Popen(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True) as process:
        try:
            text = "".join(process.stdout.readline() for _ in range(3))
            settings.SCHOOLSOFT_BASE_URL = url = re.search(r"outage.*open (\S+)", text)[1]
            log_in(client)
            for mode, status in (("outage", 503), ("normal", 200)):
                assert f"<b>{mode}</b>" in requests.post(url, {"mode": mode}).text
                assert client.get("/lessons/").status_code == status
            assert "normal, outage, empty" in requests.post(url, {"mode": "off"}).text
        finally:
            process.kill()


def test_each_pupil_and_child_can_get_their_own_answer(schoolsoft):
    path = "rest-api/lunchmenu/week/12"
    schoolsoft.answer(path, ["overwritten"], student=schoolsoft.sibling)
    schoolsoft.answer(path, ["sibling"], student=schoolsoft.sibling)
    guardian = client_for(schoolsoft.sign_in(username="guardian"))
    assert guardian.for_child(1001).web.get_json(path)[0]["dayId"] == 1

    schoolsoft.answer(path, ["overwritten"])
    schoolsoft.answer(path, ["everyone"])
    assert guardian.for_child(1001).web.get_json(path) == ["everyone"]
    assert guardian.for_child(1002).web.get_json(path) == ["sibling"]
    assert client_for(schoolsoft.sign_in()).web.get_json(path) == ["everyone"]
    assert client_for(schoolsoft.sign_in(username="sibling")).web.get_json(path) == ["sibling"]


def test_a_token_gets_the_answer_for_its_pupil_or_for_the_child_that_it_names(schoolsoft):
    path = "eva/api/v1/sample"
    stranger = schoolsoft.add("stranger")
    schoolsoft.answer(path, ["everyone"])
    for person in (schoolsoft.sibling, stranger):
        schoolsoft.answer(path, [person.username], student=person)

    api = client_for(schoolsoft.sign_in(username="guardian")).api
    assert api.get_json(path, {"studentId": 1002}) == ["sibling"]
    for query in ({}, {"studentId": 1001}, {"studentId": stranger.id}):
        assert api.get_json(path, query) == ["everyone"]
    api = client_for(schoolsoft.sign_in(username=stranger)).api
    assert api.get_json(path, {"studentId": 1002}) == ["stranger"]


def test_each_child_can_get_their_own_file(schoolsoft):
    schoolsoft.answer("/files/sandbox/tmp_file_1.tmp", b"Hers", student=schoolsoft.sibling)
    guardian = client_for(schoolsoft.sign_in(username="guardian"))
    link = "jsp/student/right_student_file_download.jsp"
    assert guardian.for_child(1002).web.download(link).content == b"Hers"
    assert guardian.for_child(1001).web.download(link).content == b"A sample attachment.\n"


def test_an_answer_that_nobody_could_get_is_refused(schoolsoft):
    for student in ("student", 1001, schoolsoft.guardian):
        with pytest.raises(ValueError, match="pupil"):
            schoolsoft.answer("path", [], student=student)
    with pytest.raises(ValueError, match="path alone"):
        schoolsoft.answer("path?studentId=1001", [], student=schoolsoft.student)


def test_a_child_can_be_in_another_class(schoolsoft):
    schoolsoft.guardian.children.append(schoolsoft.add("eldest", class_name="8B"))
    children = client_for(schoolsoft.sign_in(username="guardian")).children
    assert [child.class_name for child in children] == ["7A", "7A", "8B"]


@pytest.mark.parametrize("fault", ["controls", 503, "html", "not found"])
def test_the_fault_page_links_to_the_controls_and_echoes_all_but_cookies(schoolsoft, fault):
    if fault == "controls":
        requests.post(schoolsoft.url, {"mode": "outage"})
    elif fault != "not found":
        schoolsoft.fail(how=fault)
    headers = {"cookie": "sessionid=the-session", "Authorization": "Bearer the-token"}
    page = requests.post(f"{schoolsoft.url}/nowhere/?a=the-query", "the-body", headers=headers).text
    assert '<a href="/">' in page
    assert "the-session" not in page
    for echoed in ("the-token", "the-query", "the-body"):
        assert echoed in page


def test_a_providers_fault_page_has_no_controls_to_link_to(provider):
    provider.fail()
    assert "href" not in requests.get(provider.url).text


def test_a_guardian_belongs_to_their_childs_tenant(schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "north:7"]
    schoolsoft.schools.append(("Sample School North", "north", 7))
    pupil = schoolsoft.add("pupil", school="north", org_id=7)
    parent = schoolsoft.add("parent", role="guardian", children=[pupil])
    client = client_for(schoolsoft.sign_in(username=parent))
    assert (client.account.school, client.children[0].school_name) == (
        "north",
        "Sample School North",
    )
    for family in ({"children": [pupil, schoolsoft.student]}, {"children": [pupil], "school": "a"}):
        with pytest.raises(ValueError, match="one tenant"):
            schoolsoft.add("other", role="guardian", **family)


@pytest.mark.parametrize("header", ["Location", "location", "LOCATION"])
def test_an_answers_redirect_is_signed_however_its_header_is_spelt(schoolsoft, student, header):
    schoolsoft.answer("eva/link", b"", status=303, headers={header: "/files/sandbox/own.pdf"})
    schoolsoft.answer("files/sandbox/own.pdf", b"Own file")
    assert client_for(student).api.download("eva/link").content == b"Own file"


def test_the_sign_in_page_suggests_the_tenants_own_people(schoolsoft):
    pupil = schoolsoft.add("<i>$pupil", school="north", org_id=7)
    page = requests.get(f"{schoolsoft.url}/north/react/").text
    assert 'id="student">Sign in as <b>&lt;i&gt;$pupil</b>.' in page
    assert "This school has no guardian." in page
    schoolsoft.add("parent", role="guardian", children=[pupil])
    page = requests.get(f"{schoolsoft.url}/north/react/").text
    assert "Sign in as <b>parent</b>." in page
