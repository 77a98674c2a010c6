"""The demo's pages. They choose what to show, and data.py fetches it."""

from datetime import date, timedelta
from io import BytesIO
from typing import Any

from django.conf import settings
from django.contrib.auth.decorators import login_required
from django.http import FileResponse, Http404, HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.utils import timezone
from django.views.decorators.cache import never_cache

from schoolsoft_auth.client import Child, SchoolSoftRequest
from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.oauth2.client import connection_for

from . import data
from .parts import Part, PartLoader

EXAMPLES = {"loopwise": "api/oauth/userinfo", "scholarpack": "api/v1/students/"}
WEEK = timedelta(weeks=1)


@never_cache
@schoolsoft_required
def week(request: SchoolSoftRequest) -> HttpResponse:
    """Return a week's lessons and lunches, for a student or for a guardian's child, with news."""
    client = request.schoolsoft
    children = client.children
    child = choose_child(request)
    today = timezone.localdate()
    monday = choose_monday(request.GET.get("week", ""), today)

    loader = PartLoader()
    lessons = loader.load(data.lessons, client, child, monday)
    lunches = loader.load(data.lunches, client, child, monday)
    news = loader.load(data.news, client, child)

    # If the child has left, the calls above were refused and the list of children was updated.
    # Reload only then, because reloading after any other refusal would never end.
    if client.children != children:
        return redirect(request.get_full_path())

    context = {
        "today": today,
        "monday": monday,
        "previous": monday - WEEK,
        "next": monday + WEEK,
        "days": choose_days(monday, lessons, lunches),
        "lessons": lessons,
        "lunches": lunches,
        "child": child,
        "news": news,
        "providers": provider_labels(),
    }
    return render(request, "demo/week.html", context)


@never_cache
@schoolsoft_required
def news_item(request: SchoolSoftRequest, news_id: int) -> HttpResponse:
    """Return a page with one news item and its attachments."""
    post = data.news_item(request.schoolsoft, choose_child(request), news_id)
    return render_post(request, post, back="week")


@never_cache
@schoolsoft_required
def inbox(request: SchoolSoftRequest) -> HttpResponse:
    """Return a page with a guardian's messages at each school. Raise Http404 for a student."""
    if request.schoolsoft.require_account().role != "guardian":
        raise Http404
    schools = {child.org_id: child.school_name for child in request.schoolsoft.children}
    loader = PartLoader()
    inboxes = [
        (org_id, name, loader.load(data.inbox, request.schoolsoft, org_id))
        for org_id, name in schools.items()
    ]
    return render(request, "demo/inbox.html", {"inboxes": inboxes})


@never_cache
@schoolsoft_required
def message(request: SchoolSoftRequest, org_id: int, message_id: int) -> HttpResponse:
    """Return a page with one message. Raise Http404 unless the user has a child at the school."""
    if org_id not in {child.org_id for child in request.schoolsoft.children}:
        raise Http404
    post = data.message(request.schoolsoft, org_id, message_id)
    return render_post(request, post, back="inbox")


@never_cache
@schoolsoft_required
def attachment(request: SchoolSoftRequest, file_id: int) -> FileResponse:
    """Return a file to save. A browser must not show it, because HTML would run as this site."""
    name, content = data.attachment(request.schoolsoft, file_id)
    return FileResponse(
        BytesIO(content), as_attachment=True, filename=name, content_type="application/octet-stream"
    )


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
    path = EXAMPLES.get(settings.SCHOOLSOFT_OAUTH2_PROVIDERS[name].get("preset"))

    def sample_call() -> Any:
        if path:
            return client.get_json(path)
        client.token()  # With no route to call, only check that the connection works.
        return None

    context = {"name": name, "label": label, "path": path, "reply": PartLoader().load(sample_call)}
    return render(request, "demo/connection.html", context)


def render_post(request: HttpRequest, post: data.Post | None, back: str) -> HttpResponse:
    """Return the page of a news item or a message, with a link to the view named `back`."""
    context = {"post": post, "back": back}
    return render(request, "demo/post.html", context, status=200 if post else 404)


def choose_child(request: SchoolSoftRequest) -> Child | None:
    """Return the child that `?child=` names, or else the first one. Return None for a student.

    Raise NotAllowed if the id is not that of one of the guardian's children.
    """
    if request.schoolsoft.require_account().role != "guardian":
        return None
    children = request.schoolsoft.children
    wanted = request.GET.get("child") or str(children[0].student_id)
    request.schoolsoft.for_child(wanted)  # This refuses another family's child.
    return next(child for child in children if str(child.student_id) == wanted)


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


def choose_days(monday: date, lessons: Part, lunches: Part) -> list[dict[str, Any]]:
    """Return each weekday's lessons and dishes, and a weekend day's if it has any lessons."""
    days = []
    for number in range(7):
        day = monday + timedelta(days=number)
        its_lessons = (lessons.data or {}).get(day)
        its_dishes = (lunches.data or {}).get(day)
        if number < 5 or its_lessons:
            days.append({"date": day, "lessons": its_lessons, "dishes": its_dishes})
    return days


def provider_labels() -> dict[str, str]:
    """Return a mapping from the name of each OAuth 2.0 provider to the text on its button."""
    providers = settings.SCHOOLSOFT_OAUTH2_PROVIDERS
    return {name: options.get("label") or name.title() for name, options in providers.items()}


def sandbox_notice(request: HttpRequest) -> dict[str, str]:
    """Return the template context with the address of the sandbox's controls, if it is in use."""
    return {"sandbox_url": f"{settings.SCHOOLSOFT_BASE_URL}/" if settings.USES_SANDBOX else ""}
