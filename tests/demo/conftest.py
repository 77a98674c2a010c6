import pytest


@pytest.fixture
def demo_pages(settings):
    """Serve the demo's pages from the test's own process, so that it controls the sandbox."""
    settings.ROOT_URLCONF = "demo_project.urls"
    settings.INSTALLED_APPS = ["demo_project", *settings.INSTALLED_APPS]
    settings.LOGIN_REDIRECT_URL = "week"
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {}
