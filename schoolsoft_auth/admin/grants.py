"""The admin base class for SchoolSoft accounts and for connections to other providers."""

from collections import Counter, defaultdict
from typing import Any

from django.contrib.admin.exceptions import NotRegistered
from django.db.models import Count, QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils.text import capfirst

from .. import circuit_breaker
from ..accounts import users
from .actions import LIST_FILTERS, Actions
from .columns import NAME_FIELDS
from .filters import LABELS, StatusFilter, status_conditions
from .pagination import IdsFirstPaginator
from .search import Search

DETAILS = ("user_link", "state_badge", "expiry_in_full", "refreshed_at", "problem_in_full")


class GrantAdmin(Actions, Search):
    """A read-only admin that shows each grant's status and expiry, but never its tokens."""

    ordering = (*NAME_FIELDS, "pk")
    paginator = IdsFirstPaginator
    list_select_related = ("user",)
    change_list_template = "schoolsoft_auth/admin/list.html"
    change_form_template = "schoolsoft_auth/admin/detail.html"
    # census() groups its counts by these fields. Subclasses replace this default with the fields
    # that identify a grant's school or provider.
    place_fields: tuple[str, ...] = ("state",)

    class Media:
        css = {"all": ("schoolsoft_auth/admin.css",)}  # noqa: RUF012

    def roots(self, places: list[tuple[Any, ...]]) -> dict[str, str]:
        """Return a dict that maps each server's root URL to its name.

        Subclasses override this. The list page warns about each of these servers whose circuit
        breaker is open. `places` has a tuple of `place_fields` values for each school or provider
        in the table.
        """
        return {}

    def group_by_place(self, queryset: QuerySet[Any]) -> QuerySet[Any, Any]:
        """Return `queryset` grouped by `place_fields`, and by anything else that a filter needs."""
        return queryset.values(*self.place_fields)

    def place_rows(self, request: HttpRequest) -> list[dict[str, Any]]:
        """Return the rows of group_by_place(), each with the number of grants of each status.

        The result is cached on the request, so that the summary and the filters share one query.
        """
        if "_schoolsoft_places" not in vars(request):
            rows = self.group_by_place(self.get_queryset(request).order_by())
            vars(request)["_schoolsoft_places"] = list(rows.annotate(**_status_counts()))
        return list(vars(request)["_schoolsoft_places"])

    def census(self, request: HttpRequest) -> dict[tuple[Any, ...], dict[str, int]]:
        """Return the number of grants with each status, for each value of `place_fields`."""
        statuses = list(status_conditions())
        census: dict[tuple[Any, ...], Counter[str]] = defaultdict(Counter)
        for row in self.place_rows(request):
            place = tuple(row[name] for name in self.place_fields)
            census[place].update({status: row[status] for status in statuses})
        return {place: dict(counts) for place, counts in census.items()}

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        """Return the list page, with counts by status and a warning per open circuit breaker.

        The page is titled with the model's name. Django's "Select ... to change" would promise a
        form, but nothing can be edited.
        """
        response = super().changelist_view(request, extra_context)
        context = getattr(response, "context_data", None)
        if not context or "cl" not in context:
            return response
        if not context["cl"].is_popup and "title" not in (extra_context or {}):
            context["title"] = capfirst(self.opts.verbose_name_plural)
        totals = self._totals(request, context["cl"])
        context["counts"] = [(s, LABELS[s], totals[s]) for s in status_conditions() if totals[s]]
        roots = self.roots(list(self.census(request)))
        reasons = circuit_breaker.open_circuits(roots)
        context["hanging"] = sorted(
            roots[root] for root in reasons if reasons[root] == circuit_breaker.HANGS
        )
        return response

    def _totals(self, request: HttpRequest, changelist: Any) -> Counter[str]:
        """Count the grants of each status that match the search and the other filters."""
        status = StatusFilter.parameter_name
        filters = set(changelist.get_filters_params())
        if not changelist.query and filters <= {status}:
            return sum(map(Counter, self.census(request).values()), Counter())
        if changelist.multi_page or status in filters:
            rows = changelist.get_queryset(request, exclude_parameters=[status])
        else:
            # All the matches are on this page, so do not repeat a slow search.
            rows = self.model.rows().filter(pk__in=[grant.pk for grant in changelist.result_list])
        return Counter(rows.aggregate(**_status_counts()))

    def change_view(
        self, request: HttpRequest, object_id: str, form_url: str = "", extra_context: Any = None
    ) -> HttpResponse:
        """Return the detail page. Its title does not say "Change", since nothing can be edited."""
        context = {"title": capfirst(self.opts.verbose_name), **(extra_context or {})}
        return super().change_view(request, object_id, form_url, context)

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        """Return the grants and their users from the primary database, since a replica may lag."""
        return super().get_queryset(request).using(self.model.rows().db).select_related("user")

    def has_add_permission(self, request: HttpRequest) -> bool:
        """Return False, because a grant can only be created by signing in or connecting."""
        return False

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        """Return all the fields, because none may be edited."""
        return self.fields

    def render_change_form(
        self, request: HttpRequest, context: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """Return the detail page, with buttons for the actions instead of the save buttons."""
        # The buttons post to the changelist's actions, which check permissions and write the log.
        allowed = self.get_actions(request)
        names = [name for name in ("refresh_now", "disconnect") if name in allowed]
        context["buttons"] = [(name, getattr(self, name).short_description) for name in names]
        context["list_filters"] = request.GET.get(LIST_FILTERS, "")
        grant = context["original"]
        # Name the person only in the heading. `str(grant)` is also stored in the admin's history,
        # which remains after the person has been deleted.
        if context.get("subtitle") == str(grant):
            context["subtitle"] = users.display_name(grant.user)
        # user_link() is not given the request, so it reads the answer from the grant.
        grant.hides_user_link = not self._can_view_user(request, grant.user)
        context.update(show_save=False, show_save_and_continue=False)
        return super().render_change_form(request, context, *args, **kwargs)

    def _can_view_user(self, request: HttpRequest, user: Any) -> bool:
        try:
            user_admin = self.admin_site.get_model_admin(type(user))
        except NotRegistered:
            return False
        return user_admin.has_view_or_change_permission(request, user)


def _status_counts() -> dict[str, Count]:
    return {status: Count("pk", filter=q) for status, q in status_conditions().items()}
