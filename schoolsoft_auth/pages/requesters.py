"""Tell from a request's headers whether it wants a page, came from htmx, or came from a script."""

import enum
from urllib.parse import urlsplit

from django.http import HttpRequest
from django.utils.http import url_has_allowed_host_and_scheme


class Requester(enum.Enum):
    """The kind of client that sent a request. It decides how an error is returned."""

    PAGE = "a browser that will show the response"
    HTMX = "htmx, which acts on the response's headers"
    SCRIPT = "a script or another program, which cannot show a page"


def classify(request: HttpRequest) -> Requester:
    """Return who sent the request."""
    headers = request.headers
    accept = headers.get("Accept", "")
    if "HX-History-Restore-Request" in headers:
        # The user pressed Back. Only htmx 2 sends HX-Current-URL here. Treat its request as a page
        # load, because it follows a redirect but ignores the headers of an error response.
        return Requester.PAGE if "HX-Current-URL" in headers else Requester.HTMX
    if "HX-Request" in headers:
        return Requester.HTMX
    if headers.get("X-Requested-With") == "XMLHttpRequest":
        return Requester.SCRIPT
    if "Sec-Fetch-Mode" in headers:
        # Turbo and service workers load pages with fetch(), so their mode is not "navigate".
        # Recognise them by their Accept header, which is the same as for a normal page load.
        is_page = headers["Sec-Fetch-Mode"] == "navigate" or "application/xhtml+xml" in accept
        return Requester.PAGE if is_page else Requester.SCRIPT
    if accept and not any(kind in accept.lower() for kind in ("html", "*/*", "text/*")):
        return Requester.SCRIPT  # A calendar program, say, would take the login page for its data.
    view_class = getattr(getattr(request.resolver_match, "func", None), "cls", None)
    is_rest_framework = hasattr(view_class, "renderer_classes")
    wants_json = is_rest_framework or "json" in f"{accept} {request.content_type}"
    return Requester.SCRIPT if wants_json and "text/html" not in accept else Requester.PAGE


def is_htmx_navigation(request: HttpRequest) -> bool:
    """Return whether htmx is loading a whole page, for a boosted link or the Back button."""
    headers = request.headers
    is_whole_page = "HX-Boosted" in headers or "HX-History-Restore-Request" in headers
    return is_whole_page and request.method == "GET"


def htmx_current_page(request: HttpRequest) -> str:
    """Return the path and query of the page that htmx is running in, or "" if on another site."""
    return _path_on_this_site(request, request.headers.get("HX-Current-URL", ""))


def turbo_frame_page(request: HttpRequest) -> str:
    """Return the path and query of the page whose Turbo frame sent the request.

    Return "" if no frame sent it, or if the Referer header does not name a page on this site.
    """
    is_frame = "Turbo-Frame" in request.headers
    return _path_on_this_site(request, request.headers.get("Referer", "")) if is_frame else ""


def _path_on_this_site(request: HttpRequest, url: str) -> str:
    if not url_has_allowed_host_and_scheme(url, request.get_host()):
        return ""
    parts = urlsplit(url)
    query = parts.query and f"?{parts.query}"
    fragment = parts.fragment and f"#{parts.fragment}"
    return as_local_url(f"{parts.path}{query}{fragment}")


def as_local_url(path: str) -> str:
    """Return `path` in a form that is safe to link or redirect to.

    A browser reads "//example.com/" as another host, so a second leading slash is percent-encoded.
    """
    if path.startswith("//"):
        return "/%2F" + path[2:]
    return path
