from typing import Any

from .decorators import ready, schoolsoft_required


class SchoolSoftRequiredMixin:
    """`schoolsoft_required` for a class-based view: sync, async or REST framework's."""

    schoolsoft_cookies = False

    @classmethod
    def as_view(cls, *args: Any, **initkwargs: Any) -> Any:
        view = super().as_view(*args, **initkwargs)  # type: ignore[misc]
        if hasattr(cls, "perform_authentication"):
            return view  # REST framework finds its user later, and then calls the method below.
        cookies = initkwargs.get("schoolsoft_cookies", cls.schoolsoft_cookies)
        return schoolsoft_required(cookies=cookies)(view)

    def check_throttles(self, request: Any) -> None:
        """The last of REST framework's checks before a handler runs."""
        super().check_throttles(request)  # type: ignore[misc]
        ready(request, self.schoolsoft_cookies)
