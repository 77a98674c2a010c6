"""The demo's Content-Security-Policy."""

from collections.abc import Callable
from urllib.parse import urljoin, urlsplit

from django.conf import settings
from django.http import HttpRequest, HttpResponse

Handler = Callable[[HttpRequest], HttpResponse]
# The only provider whose `base_url` may be left out of the settings.
SCHOLARPACK_URL = "https://services.scholarpack.co.uk"


def content_security_policy(get_response: Handler) -> Handler:
    """Return middleware that forbids inline and third-party scripts and styles.

    Forms may still redirect to SchoolSoft's and the providers' sign-in pages.
    """

    def middleware(request: HttpRequest) -> HttpResponse:
        pages = [
            urljoin(each.get("base_url") or SCHOLARPACK_URL, each.get("authorize_url"))
            for each in settings.SCHOOLSOFT_OAUTH2_PROVIDERS.values()
        ]
        origins = (urlsplit(url) for url in (settings.SCHOOLSOFT_BASE_URL, *pages))
        targets = " ".join(f"{url.scheme}://{url.netloc}" for url in origins)
        response = get_response(request)
        response["Content-Security-Policy"] = (
            f"default-src 'self'; base-uri 'none'; frame-ancestors 'none'; "
            f"form-action 'self' {targets}"
        )
        return response

    return middleware
