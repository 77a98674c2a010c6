"""Count the calls to SchoolSoft that a visitor waits for, beside the fewest that can work."""

import os
import sys
import time
from unittest import mock

from django.http import HttpResponse
from django.test import Client, override_settings
from django.urls import include, path

from schoolsoft_auth.testing import Sandbox

from .tools import demo_site

NIGHT = 16 * 3600
urlpatterns = []


def lessons(request):
    """Fetch a week of lessons for the pupil, or for each of the guardian's children."""
    client = request.schoolsoft
    role = "parent" if client.children else "student"
    for each in [client.for_child(child.student_id) for child in client.children] or [client]:
        assert each.web.get(f"rest-api/{role}/calendar/lessons/week/12").ok
    return HttpResponse()


def measure(sandbox):
    """Yield each situation, the steps that it took, and the steps that the protocol requires."""

    def steps(action, *arguments):
        sandbox.calls.clear()
        assert action(*arguments).status_code < 400
        return sandbox.steps()

    def on_the_page(browser, role):
        page = browser.post("/accounts/start/", {"role": role})["Location"]
        return browser.get(sandbox.approve(page, role))

    pupil, guardian = Client(SERVER_NAME="localhost"), Client(SERVER_NAME="localhost")
    form = {"username": "student", "password": "sandbox"}
    by_page = ["token", "cookies", "identity"]
    yield (
        "Sign-in, pupil, password",
        steps(pupil.post, "/accounts/login/", form),
        ["password", *by_page],
    )
    yield "Sign-in, pupil, browser", steps(on_the_page, pupil, "student"), by_page
    yield "Sign-in, guardian", steps(on_the_page, guardian, "guardian"), ["token", "identity"]
    per_child = ["cookies", "data"]
    yield "First page after that, guardian of two", steps(guardian.get, "/plain/"), per_child * 2
    yield "Warm page, pupil", steps(pupil.get, "/plain/"), ["data"]
    yield "Warm page, guardian of two", steps(guardian.get, "/plain/"), ["data"] * 2
    clock = time.time
    for day, (url, note) in enumerate([("/plain/", ""), ("/cookies/", ", cookies=True")], 1):
        with mock.patch("time.time", lambda day=day: clock() + day * NIGHT):
            yield f"Morning, pupil{note}", steps(pupil.get, url), ["refresh", *per_child]
            floor = ["refresh", *per_child * 2]
            yield f"Morning, guardian of two{note}", steps(guardian.get, url), floor


def main(sandbox):
    """Print the table, and exit with an error if any row is above its floor."""
    from schoolsoft_auth.decorators import schoolsoft_required

    urlpatterns[:] = [
        path("plain/", schoolsoft_required(lessons)),
        path("cookies/", schoolsoft_required(cookies=True)(lessons)),
        path("accounts/", include("schoolsoft_auth.urls")),
    ]
    with override_settings(ROOT_URLCONF=__name__, LOGIN_REDIRECT_URL="/plain/"):
        rows = list(measure(sandbox))
    print(f"\n{'Round trips to SchoolSoft':44}Made  Fewest")
    for name, made, floor in rows:
        print(f"  {name:42}{len(made):4}{len(floor):8}  {', '.join(made)}")
    if any(len(made) > len(floor) for _, made, floor in rows):
        sys.exit("Some pages make more calls than the protocol requires.")


if __name__ == "__main__":
    os.environ.pop("DATABASE_URL", None)
    with Sandbox() as sandbox, demo_site(SANDBOX_URL=sandbox.url):
        main(sandbox)
