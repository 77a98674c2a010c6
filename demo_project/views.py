"""The demo's pages."""

import logging
from typing import Any

from django.conf import settings
from django.contrib.auth.decorators import login_required
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import render
from django.utils import timezone
from django.utils.dates import WEEKDAYS
from django.views.decorators.cache import never_cache

from schoolsoft_auth.client import SchoolSoftClient, SchoolSoftRequest
from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.exceptions import ProtocolError, ReauthenticationRequired, Unavailable
from schoolsoft_auth.oauth2.client import connection_for

logger = logging.getLogger(__name__)

EXAMPLES = {"loopwise": "api/oauth/userinfo", "scholarpack": "api/v1/students/"}


@never_cache
@schoolsoft_required
def week(request: SchoolSoftRequest) -> HttpResponse:
    """Return this week's lessons and lunches, for a student or for one of a guardian's children.

    Raise NotAllowed if `?child=` is not the id of one of the guardian's children.
    """
    client, child = request.schoolsoft, None
    if client.account is None:  # The decorator rules this out, but a type checker cannot tell.
        raise ReauthenticationRequired
    role, number = client.account.path_role, timezone.localdate().isocalendar().week
    if children := {str(each.student_id): each for each in client.children}:
        wanted = request.GET.get("child") or next(iter(children))
        client, child = client.for_child(wanted), children.get(wanted)

    lessons = fetch_list(client, f"rest-api/{role}/calendar/lessons/week/{number}")
    lunches = fetch_list(client, f"rest-api/lunchmenu/week/{number}")
    days = [
        {
            "name": WEEKDAYS[day],
            # Monday is 0 among lessons, and 1 on the menu.
            "lessons": [lesson for lesson in lessons or [] if lesson.get("dayId") == day],
            "lunches": [lunch for lunch in lunches or [] if lunch.get("dayId") == day + 1],
        }
        for day in range(5)
    ]
    context = {
        "number": number,
        "child": child,
        "lessons": lessons,
        "lunches": lunches,
        "days": days,
        "providers": provider_labels(),
    }
    return render(request, "demo/week.html", context)


def fetch_list(client: SchoolSoftClient, path: str) -> list[dict[str, Any]] | None:
    """Return the items at `path`, or None after logging why they could not be fetched.

    One failed part then leaves the rest of the page. ReauthenticationRequired and NotAllowed are
    not caught, because the middleware answers those with the login page or a 403.
    """
    try:
        response = client.web.get(path)
        # Check the status first, because a 401 can have an empty body too.
        if response.status_code not in (200, 204):
            raise ProtocolError(f"The status was {response.status_code}.")
        # SchoolSoft sends an empty body when it has nothing to show.
        items = response.json() if response.content else []
        if not (isinstance(items, list) and all(isinstance(item, dict) for item in items)):
            raise ProtocolError("The reply was not a list of objects.")
    except (Unavailable, ProtocolError) as error:
        logger.warning("Could not load %s: %s", path, error)
        return None
    return items


@never_cache
@login_required
def connection(request: HttpRequest, name: str) -> HttpResponse:
    """Return a page that shows a sample call to an OAuth 2.0 provider.

    Raise ConnectionRequired if the user has not connected it. The middleware then offers to.
    """
    if not (label := provider_labels().get(name)):
        raise Http404
    client = connection_for(request.user, name)
    client.token()
    path = EXAMPLES.get(settings.SCHOOLSOFT_OAUTH2_PROVIDERS[name].get("preset"))
    reply = client.get(path).text if path else ""
    context = {"name": name, "label": label, "path": path, "reply": reply}
    return render(request, "demo/connection.html", context)


def provider_labels() -> dict[str, str]:
    """Return a mapping from the name of each OAuth 2.0 provider to the text on its button."""
    providers = settings.SCHOOLSOFT_OAUTH2_PROVIDERS
    return {name: options.get("label") or name.title() for name, options in providers.items()}


def sandbox_notice(request: HttpRequest) -> dict[str, bool]:
    """Return the template context that says whether the demo is using the sandbox."""
    return {"uses_sandbox": settings.USES_SANDBOX}
