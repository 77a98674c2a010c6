"""The page for finding a school by name."""

from typing import Any

from django.contrib.auth import views as auth_views
from django.contrib.auth.decorators import login_not_required
from django.urls import reverse
from django.utils.decorators import method_decorator
from django.utils.http import url_has_allowed_host_and_scheme
from django.views.generic import TemplateView

from ..conf import conf
from ..exceptions import Unavailable
from ..pages import page_urls
from ..signin import directory
from .base import NonAtomicMixin

MAX_RESULTS = 50


@method_decorator(login_not_required, name="dispatch")
class SchoolSearchView(NonAtomicMixin, auth_views.RedirectURLMixin, TemplateView):
    """Searches the schools that SCHOOLSOFT_SCHOOLS covers.

    Each result links to the login or connect page, with that school chosen.
    """

    template_name = "schoolsoft_auth/schools.html"

    def get_context_data(self, **kwargs: Any) -> dict[str, Any]:
        """Return the context with the results, or with `list_is_down` if the search failed."""
        query = self.request.GET.get("q", "").strip()[:200]
        connecting = "connect" in self.request.GET
        role = self.request.GET.get("role")
        context = super().get_context_data(**kwargs) | {
            "query": query,
            "next": self.get_redirect_url(),
            "connecting": connecting,
            "role": role if role in conf.ROLES else "",
            "back_url": self._back_url(),
            "form_url": reverse(f"schoolsoft_auth:{'connect' if connecting else 'login'}"),
        }
        if query or not conf.SCHOOLS.is_open:
            try:
                found = directory.search_schools(query)
            except Unavailable:
                return context | {"list_is_down": True, "takes_an_address": conf.SCHOOLS.is_open}
            context |= {"searched": True, "results": found[:MAX_RESULTS], "total": len(found)}
        return context

    def _back_url(self) -> str:
        """Return the URL, with a query, of the site's own login page that linked here, or ""."""
        url = self.request.GET.get("back", "")
        if "?" not in url or not url_has_allowed_host_and_scheme(url, allowed_hosts=None):
            return ""
        return url if page_urls.route_at(self.request, url) in ("login", "connect") else ""
