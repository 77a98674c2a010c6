"""The demo's Content-Security-Policy."""

from collections.abc import Callable
from urllib.parse import urlsplit

from django.conf import settings
from django.http import HttpRequest, HttpResponse

from schoolsoft_auth.oauth2 import providers

Handler = Callable[[HttpRequest], HttpResponse]


def content_security_policy(get_response: Handler) -> Handler:
    """Return middleware that forbids inline and third-party scripts and styles.

    Forms may still redirect to SchoolSoft's and the providers' sign-in pages.
    """

    def middleware(request: HttpRequest) -> HttpResponse:
        pages = [providers.get(name).authorize_url for name in providers.configured()]
        origins = (urlsplit(url) for url in (settings.SCHOOLSOFT_BASE_URL, *pages))
        targets = " ".join(f"{url.scheme}://{url.netloc}" for url in origins)
        response = get_response(request)
        response["Content-Security-Policy"] = (
            f"default-src 'self'; base-uri 'none'; frame-ancestors 'none'; "
            f"form-action 'self' {targets}"
        )
        return response

    return middleware
