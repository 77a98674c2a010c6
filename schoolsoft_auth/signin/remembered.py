"""Remember what a visitor has entered on the login page, so that they need not enter it again."""

from urllib.parse import quote, unquote

from django.http import HttpRequest, HttpResponse

from ..conf import conf
from ..models import Role
from ..schools import School
from . import directory
from .flow import MAX_USERNAME, Attempt

SCHOOL_COOKIE = "schoolsoft_school"
# The login page makes no call to SchoolSoft, so it cannot look the name up once the cached list of
# schools has expired. This cookie holds the school, a space and the name.
NAME_COOKIE = "schoolsoft_school_name"
ROLE_COOKIE = "schoolsoft_role"
USERNAME_KEY = "_schoolsoft_username"


def remember(request: HttpRequest, response: HttpResponse, attempt: Attempt) -> HttpResponse:
    """Return the response, with cookies that preselect this sign-in's school and role."""
    school = attempt.school
    if school != conf.SCHOOLS.only:
        name = quote(f"{school} {school_name(request, school)[:100]}")
        _set_cookie(request, response, SCHOOL_COOKIE, str(school))
        _set_cookie(request, response, NAME_COOKIE, name)
    return remember_role(request, response, attempt.role)


def remember_role(request: HttpRequest, response: HttpResponse, role: str) -> HttpResponse:
    """Return the response, with the cookie that preselects Guardian set or deleted."""
    if role == Role.GUARDIAN:
        _set_cookie(request, response, ROLE_COOKIE, role)
    elif ROLE_COOKIE in request.COOKIES:
        response.delete_cookie(ROLE_COOKIE, samesite="Lax")
    return response


def _set_cookie(request: HttpRequest, response: HttpResponse, name: str, value: str) -> None:
    secure = request.is_secure()
    response.set_cookie(name, value, 365 * 86400, secure=secure, httponly=True, samesite="Lax")


def school_name(request: HttpRequest | None, school: School) -> str:
    """Return a school's name from the settings, the cached list or the visitor's cookie."""
    cookie = request.COOKIES.get(NAME_COOKIE, "") if request else ""
    remembered, _space, name = unquote(cookie).partition(" ")
    return directory.label(school, default=name if remembered == str(school) else "")


def keep_username(request: HttpRequest) -> None:
    """Keep the posted username in the session while the visitor follows a link to their school.

    It is not put in the link, because addresses end up in logs and in the browser's history.
    """
    if username := request.POST.get("username"):
        request.session[USERNAME_KEY] = username[:MAX_USERNAME]


def pop_username(request: HttpRequest) -> str:
    """Remove the username that keep_username() stored, and return it or ""."""
    return str(request.session.pop(USERNAME_KEY, ""))
