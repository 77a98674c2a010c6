import os

import pytest

from . import site


@pytest.fixture
def templates(settings):
    """The site's templates by name, which a test can change. They come before the app's."""
    found = dict(site.TEMPLATES)
    loaders = [
        ("django.template.loaders.locmem.Loader", found),
        "django.template.loaders.app_directories.Loader",
    ]
    engine = settings.TEMPLATES[0]
    options = engine["OPTIONS"] | {"loaders": loaders}
    settings.TEMPLATES = [engine | {"APP_DIRS": False, "OPTIONS": options}]
    return found


@pytest.fixture
def browser(chromium, live_server, schoolsoft, templates, settings):
    settings.ROOT_URLCONF = site.__name__
    chromium.reset()
    chromium.go = lambda path: chromium.get(live_server.url + path)
    chromium.go("/free/")
    chromium.execute_script("sessionStorage.clear()")
    yield chromium
    # Stop any polling before the database is emptied.
    chromium.get("about:blank")


@pytest.fixture(params=["htmx2", "htmx4", "turbo"])
def library(request, templates):
    """Run the test with each library loaded in the site's frame, and boosting its links."""
    if not (site.NODE_MODULES / site.LIBRARIES[request.param]).exists():
        (pytest.fail if os.environ.get("REQUIRE_PROGRAMS") else pytest.skip)(
            f"{request.param} is not installed. Run: make frontends"
        )
    templates["head.html"] = site.HEAD_WITH_LIBRARY.replace("LIBRARY", request.param)
    return request.param
