"""The demo's pages."""

from typing import Any

from django.conf import settings
from django.contrib.auth.decorators import login_required
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import render
from django.utils import timezone
from django.utils.dates import WEEKDAYS
from django.views.decorators.cache import never_cache

from schoolsoft_auth.client import SchoolSoftRequest
from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.oauth2 import providers
from schoolsoft_auth.oauth2.client import connection_for

EXAMPLES = {"loopwise": "api/oauth/userinfo", "scholarpack": "api/v1/students/"}


@never_cache
@schoolsoft_required
def week(request: SchoolSoftRequest) -> HttpResponse:
    """Return the page with this week's lessons and lunches."""
    client, child = request.schoolsoft, None
    if children := client.children:
        wanted = request.GET.get("child") or str(children[0].student_id)
        client = client.for_child(wanted)
        child = next(child for child in children if str(child.student_id) == wanted)
    number = timezone.localdate().isocalendar().week
    role = "parent" if child else "student"

    lessons = _items(client.web.get(f"rest-api/{role}/calendar/lessons/week/{number}"))
    if child:
        lunches = _items(client.api.get(f"eva/api/v1/schools/{child.org_id}/lunchmenu/{number}"))
    else:
        lunches = _items(client.web.get(f"rest-api/lunchmenu/week/{number}"))

    days = [
        {
            "name": WEEKDAYS[day],
            # Monday is 0 among lessons, and 1 on the menu.
            "lessons": [lesson for lesson in lessons if lesson.get("dayId") == day],
            "lunches": [lunch for lunch in lunches if lunch.get("dayId") == day + 1],
        }
        for day in range(5)
    ]
    systems = [providers.get(name) for name in providers.configured()]
    context = {"number": number, "days": days, "child": child, "systems": systems}
    return render(request, "demo/week.html", context)


@never_cache
@login_required
def connection(request: HttpRequest, name: str) -> HttpResponse:
    """Return a page that shows a sample call to an OAuth 2.0 provider."""
    if name not in providers.configured():
        raise Http404
    client = connection_for(request.user, name)
    client.token()
    path = EXAMPLES.get(providers.configured()[name].get("preset"))
    context = {"system": providers.get(name), "path": path, "client": client}
    context["reply"] = client.get(path).text if path else ""
    return render(request, "demo/connection.html", context)


def sandbox_notice(request: HttpRequest) -> dict[str, bool]:
    """Return the template context that says whether the demo is using the sandbox."""
    return {"uses_sandbox": settings.USES_SANDBOX}


def _items(response: Any) -> list[dict[str, Any]]:
    """Return the items in a response, or [] if the school does not provide this data."""
    body = response.json() if response.status_code == 200 else []
    return [item for item in body if isinstance(item, dict)] if isinstance(body, list) else []
