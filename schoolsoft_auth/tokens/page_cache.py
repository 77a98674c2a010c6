"""Keep a page that was made with someone's credentials out of caches, unless it is marked public.

A header comes too late for a `cache_page` that is closer to the view than we are. So this module,
and no other, sets the private flag by which Django's cache middleware remembers to store a page.
"""

from contextvars import ContextVar

from django.http import HttpResponseBase
from django.utils.cache import patch_cache_control

FLAG = "_cache_update_cache"


class Page:
    def __init__(self, request: object) -> None:
        # REST framework wraps the request, and its wrapper gets a flag of its own.
        self.requests = [request]
        self.lowered: list[object] = []
        self.is_personal = False

    def note_use(self, wrapper: object = None) -> None:
        self.is_personal = True
        if wrapper is not None and wrapper not in self.requests:
            self.requests.append(wrapper)
        for request in self.requests:
            if vars(request).get(FLAG):
                setattr(request, FLAG, False)
                self.lowered.append(request)

    def allow_if_public(self, response: object) -> None:
        header = getattr(response, "headers", {}).get("Cache-Control", "")
        if "public" in header.lower().replace(",", " ").split():
            for request in self.lowered:
                setattr(request, FLAG, True)

    def finish(self, response: HttpResponseBase) -> HttpResponseBase:
        self.allow_if_public(response)
        if self.is_personal and not response.has_header("Cache-Control"):
            patch_cache_control(response, private=True, no_store=True)
        return response


# Set by the middleware, so that a client that knows no request can still tell its page.
current: ContextVar[Page | None] = ContextVar("schoolsoft_auth.page", default=None)


def note_use(wrapper: object) -> None:
    if page := current.get():
        page.note_use(wrapper)


def allow_if_public(response: object) -> None:
    if page := current.get():
        page.allow_if_public(response)
