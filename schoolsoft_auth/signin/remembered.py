"""Remember what a visitor has entered on the login page, so that they need not enter it again."""

from urllib.parse import quote, unquote

from django.http import HttpRequest, HttpResponse

from ..conf import conf
from ..schools import School
from . import directory
from .flow import MAX_USERNAME

SCHOOL_COOKIE = "schoolsoft_school"
# The login page makes no call to SchoolSoft, so it cannot look the name up once the cached list of
# schools has expired. This cookie holds the school, a space and the name.
NAME_COOKIE = "schoolsoft_school_name"
USERNAME_KEY = "_schoolsoft_username"


def remember_school(request: HttpRequest, response: HttpResponse, school: School) -> HttpResponse:
    """Set the cookies that preselect this school on the login page, and return the response."""
    if school == conf.SCHOOLS.only:
        return response
    name = quote(f"{school} {school_name(request, school)[:100]}")
    for cookie, value in (SCHOOL_COOKIE, str(school)), (NAME_COOKIE, name):
        response.set_cookie(
            cookie, value, 365 * 86400, secure=request.is_secure(), httponly=True, samesite="Lax"
        )
    return response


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
