"""Keep a response that used someone's credentials out of caches, unless it is marked public.

Adding a Cache-Control header in the middleware is too late for a `cache_page` decorator, which has
already stored the response by then. So this module also clears `request._cache_update_cache`, the
private flag that tells Django's cache middleware to store the response.
"""

from contextvars import ContextVar

from django.http import HttpResponseBase
from django.utils.cache import patch_cache_control, patch_vary_headers

CACHE_FLAG = "_cache_update_cache"


class CachePolicy:
    """Tracks whether one request has used a user's credentials, and so must not be cached."""

    def __init__(self, request: object) -> None:
        # The request objects on which cache_page may set the flag that tells it to store the
        # response. REST framework wraps Django's request in its own, which mark_private() adds to
        # this list.
        self.requests = [request]
        self.cleared: list[object] = []
        self.is_private = False

    def mark_private(self, wrapper: object = None) -> None:
        """Stop Django from caching the response.

        `wrapper` is REST framework's Request, if any. It has its own caching flag, which is cleared
        too.
        """
        self.is_private = True
        if wrapper is not None and wrapper not in self.requests:
            self.requests.append(wrapper)
        for request in self.requests:
            if vars(request).get(CACHE_FLAG):
                setattr(request, CACHE_FLAG, False)
                self.cleared.append(request)

    def allow_caching_if_public(self, response: object) -> None:
        """Undo mark_private() if the response's Cache-Control header says `public`."""
        if _is_public(response):
            for request in self.cleared:
                setattr(request, CACHE_FLAG, True)

    def apply(self, response: HttpResponseBase) -> HttpResponseBase:
        """Return the response, with `Cache-Control: private, no-store` if credentials were used.

        A Cache-Control header that the view has set is left unchanged.
        """
        self.allow_caching_if_public(response)
        if self.is_private and not response.has_header("Cache-Control"):
            patch_cache_control(response, private=True, no_store=True)
        return response


# The middleware sets this for each request, so that a client from client_for(), which has no
# request object, can still mark the response as private.
current_policy: ContextVar[CachePolicy | None] = ContextVar("schoolsoft_auth.page", default=None)


def mark_response_private(request: object) -> None:
    """Stop Django from caching the response to the current request."""
    if policy := current_policy.get():
        policy.mark_private(request)


def allow_caching_if_public(response: object) -> None:
    """Undo mark_response_private() if the response's Cache-Control header says `public`."""
    if policy := current_policy.get():
        policy.allow_caching_if_public(response)
        # This module prevents caching by clearing a private Django attribute (CACHE_FLAG). In case
        # Django renames that attribute, also add a Vary header, so that one user's cached page is
        # never served to another.
        if isinstance(response, HttpResponseBase) and not _is_public(response):
            patch_vary_headers(response, ["Cookie", "Authorization"])


def _is_public(response: object) -> bool:
    header = getattr(response, "headers", {}).get("Cache-Control", "")
    return "public" in header.lower().replace(",", " ").split()
