"""The sandbox's data has the shapes in docs/routes.md, and its controls play an outage."""

import re
import subprocess
import sys
from datetime import datetime

import pytest
import requests

from schoolsoft_auth.client import client_for

from ..site.urls import LESSONS
from ..tools import ROOT, clean_environment, log_in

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


def test_news_has_an_author_object_and_an_offset(schoolsoft):
    api = client_for(schoolsoft.sign_in(username="guardian")).api
    [news] = api.get("eva/api/v2/parent/1003/schools/1/news").json()
    assert set(news["author"]) == {"id", "name", "picture"}
    assert datetime.fromisoformat(news["toDate"]).tzinfo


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
