"""The sandbox's data endpoints, which return sample lessons, lunches and so on."""

import re

from . import samples
from .http_server import Reply, redirect
from .samples import IN_PATH, Person

REFUSED = Reply(b"", 401)


def sample(
    slug: str, path: str, bearer: Person | None, session: tuple[Person, Person] | None
) -> Reply | None:
    """Return the sample reply for `path`, or None if there is no such endpoint.

    The reply is a 401 if the endpoint needs other credentials.

    `bearer` is the access token's owner. `session` is a pair: the cookies' owner, and the student
    whose data the cookies give access to.
    """
    if path.startswith(("eva/", "rest-api/schedule/")):
        return _by_token(path, bearer) if bearer else REFUSED
    if session:
        return _by_cookies(slug, path, *session)
    return REFUSED if re.match(r"rest-api/(student|parent|lunchmenu)/", path) else None


def _by_token(path: str, person: Person) -> Reply | None:
    if match := re.fullmatch(r"eva/api/v1/schools/\d+/lunchmenu/(\d{1,2})", path):
        return Reply(samples.lunches(int(match[1])))
    if path == f"rest-api/schedule/student/{person.id}":
        return Reply(samples.lessons(person, 1))
    if person.role == "guardian":
        if re.fullmatch(rf"eva/api/v2/parent/{person.id}/schools/\d+/news", path):
            return Reply(samples.NEWS)
        if re.fullmatch(rf"eva/api/v1/parent/{person.id}/schools/\d+/messages/inbox", path):
            return Reply(samples.MESSAGES)
    return None


def _by_cookies(slug: str, path: str, person: Person, student: Person) -> Reply | None:
    if match := re.fullmatch(r"rest-api/(student|parent)/(.*)", path):
        if match[1] != IN_PATH[person.role]:
            return REFUSED
        if week := re.fullmatch(r"calendar/lessons/week/(\d{1,2})", match[2]):
            return Reply(samples.lessons(student, int(week[1])))
        if match[2] == "ps/assignments/start-page":
            return Reply(samples.assignments(student))
    if re.fullmatch(r"rest-api/lunchmenu/week/\d{1,2}", path):
        return Reply(samples.student_lunches())
    if path == "jsp/student/right_student_file_download.jsp":
        return redirect(f"/files/{slug}/tmp_file_1.tmp", 302)  # noqa: S108
    return None
