import pytest


@pytest.fixture
def demo_pages(settings):
    """Serve the demo's pages from the test's own process, so that it controls the sandbox."""
    settings.ROOT_URLCONF = "demo_project.urls"
    settings.INSTALLED_APPS = ["demo_project", *settings.INSTALLED_APPS]
    settings.LOGIN_REDIRECT_URL = "week"
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {}


@pytest.fixture
def browser(chromium, live_server, schoolsoft):
    chromium.reset()
    chromium.go = lambda path: chromium.get(live_server.url + path)
    chromium.go("/free/")
    return chromium
