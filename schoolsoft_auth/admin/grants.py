"""The admin base class for SchoolSoft accounts and for connections to other providers."""

from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from django.contrib import admin, messages
from django.contrib.auth import get_user_model
from django.db.models import Count, QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.text import capfirst
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from .. import circuit_breaker, exceptions
from ..accounts import users
from ..grants import Grant
from ..tokens.refresh import refresh
from .columns import Columns
from .filters import LABELS, status_conditions

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin

# An admin action stops after this many consecutive Unavailable errors, so that it does not run for
# minutes during an outage.
MAX_OUTAGES = 3
DETAILS = ("user_link", "state_badge", "expiry_in_full", "refreshed_at", "problem_in_full")


class GrantAdmin(Columns, ModelAdmin):
    """A read-only admin that shows each grant's status and expiry, but never its tokens."""

    actions = ("refresh_now", "disconnect")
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

    def census(self, request: HttpRequest) -> dict[tuple[Any, ...], dict[str, int]]:
        """Return the number of grants with each status, for each distinct value of `place_fields`.

        The result is cached on the request, so that the summary and the filters share one query.
        """
        if "_schoolsoft_census" not in vars(request):
            counts = {status: Count("pk", filter=q) for status, q in status_conditions().items()}
            rows = self.get_queryset(request).order_by().values(*self.place_fields)
            vars(request)["_schoolsoft_census"] = {
                tuple(row.pop(name) for name in self.place_fields): row
                for row in rows.annotate(**counts)
            }
        return dict(vars(request)["_schoolsoft_census"])

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        """Return the list page, with counts by status and a warning per open circuit breaker.

        The page is titled with the model's name. Django's "Select ... to change" would promise a
        form, but nothing can be edited.
        """
        response = super().changelist_view(request, extra_context)
        if (context := getattr(response, "context_data", None)) and "cl" in context:
            if not context["cl"].is_popup and "title" not in (extra_context or {}):
                context["title"] = capfirst(self.opts.verbose_name_plural)
            census = self.census(request)
            totals, roots = sum(map(Counter, census.values()), Counter()), self.roots(list(census))
            context["counts"] = [
                (s, LABELS[s], totals[s]) for s in status_conditions() if totals[s]
            ]
            reasons = circuit_breaker.open_circuits(roots)
            context["hanging"] = sorted(
                roots[root] for root in reasons if reasons[root] == circuit_breaker.HANGS
            )
        return response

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
        context.update(show_save=False, show_save_and_continue=False)
        return super().render_change_form(request, context, *args, **kwargs)

    def get_search_fields(self, request: HttpRequest) -> list[str]:
        """Return lookups for whichever name and e-mail fields the user model has."""
        model = get_user_model()
        wanted = (
            model.USERNAME_FIELD,
            "first_name",
            "last_name",
            "name",
            model.get_email_field_name(),
        )
        return [f"user__{f.name}" for f in model._meta.concrete_fields if f.name in wanted]

    @admin.action(description=_("Refresh now"), permissions=["change"])
    def refresh_now(self, request: HttpRequest, queryset: QuerySet[Any]) -> HttpResponse | None:
        """Refresh the selected grants. Return a redirect if this was started from a detail page."""

        def act(grant: Grant) -> None:
            if not grant.user.is_active:
                raise exceptions.Inactive
            grant.require_usable()
            refresh(grant)

        if count := self._apply(request, queryset, act, _("Refreshed.")):
            message = ngettext("Refreshed %d token.", "Refreshed %d tokens.", count)
            self.message_user(request, message % count, messages.SUCCESS)
        if "_from_own_page" in request.POST and (grant := queryset.first()):
            return HttpResponseRedirect(f"{request.path}{grant.pk}/change/")
        return None

    @admin.action(description=_("Disconnect"), permissions=["change"])
    def disconnect(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        """Erase the tokens of the selected grants."""
        if count := self._apply(request, queryset, lambda g: g.disconnect(), _("Disconnected.")):
            message = ngettext("Disconnected %d account.", "Disconnected %d accounts.", count)
            self.message_user(request, message % count, messages.SUCCESS)

    def _apply(
        self, request: HttpRequest, queryset: QuerySet[Any], act: Callable[[Grant], None], done: Any
    ) -> int:
        """Call `act` for each grant, and return how many calls succeeded.

        Each outcome is written to the admin log, where `done` is the text for a success. Stop early
        after MAX_OUTAGES consecutive outages.
        """
        count = outages = 0
        for grant in queryset:
            try:
                act(grant)
            except exceptions.SchoolSoftError as error:
                reason = gettext(error.summary if error.status == 401 else error.message)
                outcome = _("Failed: %(reason)s") % {"reason": reason}
                self.message_user(
                    request, f"{users.display_name(grant.user)}: {outcome}", messages.ERROR
                )
                # If the grant is no longer active, Disconnect has erased its tokens and only failed
                # to revoke them at the provider. Do not count that towards MAX_OUTAGES.
                is_outage = isinstance(error, exceptions.Unavailable) and grant.is_active
                outages = outages + 1 if is_outage else 0
            else:
                outcome, count, outages = done, count + 1, 0
            self.log_change(request, grant, str(outcome))
            if outages == MAX_OUTAGES:
                self.message_user(request, _("Stopped: the rest were not tried."), messages.WARNING)
                break
        return count
