"""The mixin for class-based views that need a signed-in user with SchoolSoft credentials."""

from typing import Any

from .decorators import ensure_credentials, schoolsoft_required


class SchoolSoftRequiredMixin:
    """Applies `schoolsoft_required` to a class-based view: sync, async or REST framework.

    Set `schoolsoft_cookies = True` if the view needs session cookies too.
    """

    schoolsoft_cookies = False

    @classmethod
    def as_view(cls, *args: Any, **initkwargs: Any) -> Any:
        """Return the view function, wrapped in `schoolsoft_required`."""
        view = super().as_view(*args, **initkwargs)  # type: ignore[misc]
        if hasattr(cls, "perform_authentication"):
            # REST framework authenticates inside the view, too late for the decorator.
            # check_throttles() checks the credentials instead.
            return view
        cookies = initkwargs.get("schoolsoft_cookies", cls.schoolsoft_cookies)
        return schoolsoft_required(cookies=cookies)(view)

    def check_throttles(self, request: Any) -> None:
        """Run REST framework's throttles, then raise SchoolSoftError if there are no credentials.

        REST framework calls this method after authentication, just before the handler.
        """
        super().check_throttles(request)  # type: ignore[misc]
        ensure_credentials(request, self.schoolsoft_cookies)
