"""The sandbox's data endpoints, which return sample lessons, lunches and so on."""

import re
import secrets
import time
from datetime import date
from urllib.parse import quote, urlencode

from . import samples
from .http_server import Reply, redirect
from .samples import IN_PATH, Person

TOKEN_ROUTES = ("eva/", "rest-api/schedule/")
COOKIE_ROUTES = ("rest-api/student/", "rest-api/parent/", "rest-api/lunchmenu/", "jsp/")
APP_BLOCKED = "jsp/student/right_student_app_blocked.jsp"
NOT_ALLOWED = "jsp/student/student_not_allowed.jsp"
SIBLINGS_NAME = f"tmp_file_{samples.SIBLINGS_FILE_ID}.tmp"
# The number of seconds for which the address of an attachment works.
SIGNATURE_LIFETIME = 300

# The owner of a request's cookies, and the student whose data the cookies give access to.
Session = tuple[Person, Person]


def accepts(path: str, bearer: Person | None, session: Session | None) -> bool:
    """Return whether a request has the right credentials and role for the route at `path`.

    `bearer` is the person whose access token was sent, if any. A route that the sandbox does not
    know accepts either a token or cookies.
    """
    if path.startswith(TOKEN_ROUTES):
        return bearer is not None
    if role := re.match(r"rest-api/(student|parent)/", path):
        return session is not None and role[1] == IN_PATH[session[0].role]
    return session is not None or (bearer is not None and not path.startswith(COOKIE_ROUTES))


def student_for(
    query: dict[str, str], bearer: Person | None, session: Session | None
) -> Person | None:
    """Return the student whose data a request asks for, or None if it names none.

    Cookies belong to one student. A guardian's token covers all of their children, so the request
    names one with `studentId`.
    """
    if session:
        return session[1]
    if bearer and bearer.role == "guardian":
        named = (child for child in bearer.children if str(child.id) == query.get("studentId"))
        return next(named, None)
    return bearer


def by_token(path: str, query: dict[str, str], person: Person, files_url: str) -> Reply | None:
    """Return the sample reply of a route that takes a token, or None if there is no such route.

    The reply is a 403 if the path has the org id of a school that is not the person's.
    """
    if school := re.fullmatch(r"eva/api/.*/schools/(\d{1,9})/.*", path):
        students = person.children if person.role == "guardian" else [person]
        students = [student for student in students if student.org_id == int(school[1])]
        if not students:
            return Reply(b"", 403)
        return _at_school(path, query, person, students)
    if path == f"rest-api/schedule/student/{person.id}":
        return Reply(samples.lessons(person, 1))
    if match := re.fullmatch(r"eva/api/v1/resource/attachment/(\d{1,9})", path):
        return _attachment(int(match[1]), files_url)
    return None


def by_cookies(path: str, query: dict[str, str], student: Person, slug: str) -> Reply | None:
    """Return the sample reply of a route that takes cookies, or None if there is no such route."""
    if match := re.fullmatch(r"rest-api/(?:student|parent)/(.*)", path):
        if week := re.fullmatch(r"calendar/lessons/week/(\d{1,2})", match[1]):
            return Reply(samples.lessons(student, int(week[1])))
        if match[1] == "calendar/lessons/agenda":
            return _agenda(student, query)
        if match[1] == "ps/assignments/start-page":
            return Reply(samples.assignments(student))
    if re.fullmatch(r"rest-api/lunchmenu/week/\d{1,2}", path):
        return Reply(samples.student_lunches())
    return _page(path, query, student, slug)


def file(path: str, student: Person | None) -> Reply:
    """Return the sample file for a path under /files/<slug>/, or a 404 if it is another child's."""
    name = path.rpartition("/")[2]
    if _is_another_childs(name, student):
        return Reply(b"", 404)
    if name in (f"tmp_file_{file_id}.tmp" for file_id in samples.ATTACHMENTS):
        # The real service has been seen to send this header twice.
        return Reply(samples.DOWNLOAD, headers=[("Content-Type", "application/pdf")] * 2)
    contents = {samples.HOMEWORK_NAME: samples.HOMEWORK, SIBLINGS_NAME: samples.SIBLINGS_FILE}
    return Reply(contents.get(name, samples.DOWNLOAD), headers=[("Content-Type", "text/plain")])


def _is_another_childs(name: str, student: Person | None) -> bool:
    return name == SIBLINGS_NAME and not (student and student.username == "sibling")


def _at_school(
    path: str, query: dict[str, str], person: Person, students: list[Person]
) -> Reply | None:
    """Return the reply of a token route under a school. `students` are the person's there."""
    org_id = students[0].org_id
    place = f"{IN_PATH[person.role]}/{person.id}/schools/{org_id}"
    if match := re.fullmatch(r"eva/api/v1/schools/\d+/lunchmenu/(\d{1,2})", path):
        return Reply(samples.lunches(int(match[1])))
    if path == f"eva/api/v2/{place}/news":
        named = [student for student in students if str(student.id) == query.get("studentId")]
        return Reply([samples.news((named or students)[0])])
    if match := re.fullmatch(rf"eva/api/v2/{place}/news/(\d{{1,9}})", path):
        items = {item["id"]: item for item in map(samples.whole_news, students)}
        return Reply(items.get(int(match[1]), b""))
    if person.role == "guardian":
        if path == f"eva/api/v1/{place}/messages/inbox":
            return Reply([samples.message(org_id)])
        if match := re.fullmatch(rf"eva/api/v1/{place}/messages/(\d{{1,9}})", path):
            return Reply(samples.whole_message(org_id) if match[1] == "1" else b"")
    return None


def _attachment(file_id: int, files_url: str) -> Reply | None:
    if file_id not in samples.ATTACHMENTS:
        return None
    fields = {
        "md5": secrets.token_hex(16),
        "expires": int(time.time()) + SIGNATURE_LIFETIME,
        "filename": samples.ATTACHMENTS[file_id],
    }
    return redirect(f"{files_url}tmp_file_{file_id}.tmp?{urlencode(fields, quote_via=quote)}")


def _agenda(student: Person, query: dict[str, str]) -> Reply:
    try:
        first, last = (date.fromisoformat(query[name]) for name in ("start_date", "end_date"))
    except (KeyError, ValueError):
        return Reply("<h1>The sandbox needs start_date and end_date, as YYYY-MM-DD.</h1>", 400)
    return Reply(samples.agenda(student, first, last))


def _page(path: str, query: dict[str, str], student: Person, slug: str) -> Reply | None:
    if path == "jsp/student/right_student_file_download.jsp":
        if query.get("fileid") == samples.REFUSED_FILE_ID:
            return redirect(f"/{slug}/{NOT_ALLOWED}", 302)
        names = {
            samples.HOMEWORK_ID: samples.HOMEWORK_NAME,
            samples.SIBLINGS_FILE_ID: SIBLINGS_NAME,
        }
        name = names.get(query.get("fileid", ""), "tmp_file_1.tmp")
        if _is_another_childs(name, student):
            return None
        # Headers are written as Latin-1, so this sends the name as raw UTF-8 bytes.
        return redirect(f"/files/{slug}/{name.encode().decode('latin-1')}", 302)
    if path == "jsp/student/right_student_gradesubject.jsp":
        return redirect(f"/{slug}/{APP_BLOCKED}", 302)
    if path in (APP_BLOCKED, NOT_ALLOWED):
        page = "<h1>Sandbox: du har inte behörighet.</h1>".encode("latin-1")
        return Reply(page, headers=[("Content-Type", "text/html; charset=ISO-8859-1")])
    return None
