"""The demo's pages."""

import logging
from collections.abc import Callable
from datetime import date, timedelta
from typing import Any, NamedTuple

from django.conf import settings
from django.contrib.auth.decorators import login_required
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.utils import timezone
from django.utils.translation import gettext as _
from django.views.decorators.cache import never_cache

from schoolsoft_auth.client import SchoolSoftRequest
from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.exceptions import NotAllowed, ProtocolError, Unavailable
from schoolsoft_auth.oauth2.client import connection_for

logger = logging.getLogger(__name__)

EXAMPLES = {"loopwise": "api/oauth/userinfo", "scholarpack": "api/v1/students/"}
WEEK = timedelta(weeks=1)


class Part(NamedTuple):
    """The data for one part of a page. If it could not be loaded, `advice` is a sentence."""

    data: Any = ()
    advice: str = ""


@never_cache
@schoolsoft_required
def week(request: SchoolSoftRequest) -> HttpResponse:
    """Return a week's lessons and lunches, for a student or for a guardian's child, with news.

    Raise NotAllowed if `?child=` is not the id of one of the guardian's children.
    """
    client = request.schoolsoft
    account = client.require_account()
    today = timezone.localdate()
    monday = choose_monday(request.GET.get("week", ""), today)

    children = client.children
    child = None
    if children:
        wanted = request.GET.get("child") or str(children[0].student_id)
        client = client.for_child(wanted)
        child = next(each for each in children if str(each.student_id) == wanted)

    # The agenda takes dates. The week route takes no year, so it is ambiguous around New Year.
    agenda = f"rest-api/{account.path_role}/calendar/lessons/agenda"
    dates = {"start_date": monday, "end_date": monday + timedelta(days=6)}
    lessons = load_list(client.web.get_json, agenda, dates)

    # Lunch has only a week route. For a distant week, it would give another year's menu.
    lunches = Part()
    if abs(monday - today) < 26 * WEEK:
        menu = f"rest-api/lunchmenu/week/{monday.isocalendar().week}"
        lunches = load_list(client.web.get_json, menu)

    news = Part()
    if child:
        path = f"eva/api/v2/parent/{account.subject}/schools/{child.org_id}/news"
        news = load_list(client.api.get_json, path, {"studentId": child.student_id, "langId": 1})

    # If the child has left, the calls above were refused and the list of children was updated.
    # Reload only then, because reloading after any other refusal would never end.
    if client.children != children:
        return redirect(request.get_full_path())

    context = {
        "today": today,
        "monday": monday,
        "previous": monday - WEEK,
        "next": monday + WEEK,
        "days": [school_day(monday + timedelta(days=n), lessons, lunches) for n in range(5)],
        "lessons": lessons,
        "lunches": lunches,
        "child": child,
        "news": news,
        "providers": provider_labels(),
    }
    return render(request, "demo/week.html", context)


def choose_monday(text: str, today: date) -> date:
    """Return the Monday of the week that has the date in `text`, such as "2026-12-28".

    Without a usable date, return this week's Monday or, at a weekend, the coming one.
    """
    try:
        day = date.fromisoformat(text)
    except ValueError:
        day = None
    # The first and the last year that Python knows have weeks with no previous or next one.
    if day is None or day.year in (date.min.year, date.max.year):
        day = today + timedelta(days=2)
    return day - timedelta(days=day.weekday())


def school_day(day: date, lessons: Part, lunches: Part) -> dict[str, Any]:
    """Return one day's date, its lessons in order, and its lunches."""
    on_day = [each for each in lessons.data if str(each.get("startDate")).startswith(str(day))]
    return {
        "date": day,
        "lessons": sorted(on_day, key=lambda lesson: lesson["startDate"]),
        "lunches": [each for each in lunches.data if each.get("dayId") == day.isoweekday()],
    }


def load(get_json: Callable[..., Any], path: str, params: Any = None) -> Part:
    """Return the data at `path`. Log a failure instead of raising, to keep the rest of the page.

    ReauthenticationRequired is not caught, because the middleware answers it with the login page.
    """
    try:
        return Part(get_json(path, params))
    except (NotAllowed, ProtocolError, Unavailable) as error:
        logger.warning("Could not load %s: %s", path, error)
        if isinstance(error, NotAllowed):
            return Part(advice=_("Your account does not have access."))
        return Part(advice=_("Try again in a minute."))


def load_list(get_json: Callable[..., Any], path: str, params: Any = None) -> Part:
    """Return the list of objects at `path`, like load(). Any other JSON counts as a failure."""
    part = load(get_json, path, params)
    if not part.data:
        return Part(advice=part.advice)
    if isinstance(part.data, list) and all(isinstance(item, dict) for item in part.data):
        return part
    logger.warning("Could not load %s: The reply was not a list of objects.", path)
    return Part(advice=_("Try again in a minute."))


@never_cache
@login_required
def connection(request: HttpRequest, name: str) -> HttpResponse:
    """Return a page that shows a sample call to an OAuth 2.0 provider.

    Raise ConnectionRequired if the user has not connected it. The middleware then offers to.
    """
    label = provider_labels().get(name)
    if not label:
        raise Http404
    client = connection_for(request.user, name)
    client.token()
    path = EXAMPLES.get(settings.SCHOOLSOFT_OAUTH2_PROVIDERS[name].get("preset"))
    reply = load(client.get_json, path) if path else Part()
    context = {"name": name, "label": label, "path": path, "reply": reply}
    return render(request, "demo/connection.html", context)


def provider_labels() -> dict[str, str]:
    """Return a mapping from the name of each OAuth 2.0 provider to the text on its button."""
    providers = settings.SCHOOLSOFT_OAUTH2_PROVIDERS
    return {name: options.get("label") or name.title() for name, options in providers.items()}


def sandbox_notice(request: HttpRequest) -> dict[str, str]:
    """Return the template context with the address of the sandbox's controls, if it is in use."""
    return {"sandbox_url": f"{settings.SCHOOLSOFT_BASE_URL}/" if settings.USES_SANDBOX else ""}
