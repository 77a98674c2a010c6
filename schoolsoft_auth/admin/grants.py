from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from django.contrib import admin, messages
from django.contrib.auth import get_user_model
from django.db.models import Count, QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from .. import exceptions
from ..grants import Grant
from ..signin import users
from ..tokens import outages, renewal
from .columns import Columns
from .filters import LABELS, conditions

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin

# Outages in a row after which an action gives up, rather than hold the request for minutes.
MAX_OUTAGES = 3
DETAILS = ("user_link", "state_badge", "expiry_in_full", "refreshed_at", "problem_in_full")


class GrantAdmin(Columns, ModelAdmin):
    """Shows when tokens expire, never what they are. Nothing can be added or edited."""

    actions = ("refresh_now", "disconnect")
    list_select_related = ("user",)
    show_full_result_count = False
    change_list_template = "schoolsoft_auth/admin/list.html"
    change_form_template = "schoolsoft_auth/admin/detail.html"
    # The columns that say where a grant is from.
    place_fields: tuple[str, ...] = ("state",)

    class Media:
        css = {"all": ("schoolsoft_auth/admin.css",)}  # noqa: RUF012

    def roots(self, places: list[tuple[Any, ...]]) -> dict[str, str]:
        """Return the addresses that those places' calls go to, with their names."""
        return {}

    def census(self, request: HttpRequest) -> dict[tuple[Any, ...], dict[str, int]]:
        """Count each status at each place. One pass over the table serves the whole page."""
        if "_schoolsoft_census" not in vars(request):
            counts = {status: Count("pk", filter=q) for status, q in conditions().items()}
            rows = self.get_queryset(request).order_by().values(*self.place_fields)
            vars(request)["_schoolsoft_census"] = {
                tuple(row.pop(name) for name in self.place_fields): row
                for row in rows.annotate(**counts)
            }
        return dict(vars(request)["_schoolsoft_census"])

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        response = super().changelist_view(request, extra_context)
        if (context := getattr(response, "context_data", None)) and "cl" in context:
            census = self.census(request)
            totals, roots = sum(map(Counter, census.values()), Counter()), self.roots(list(census))
            context["counts"] = [(s, LABELS[s], totals[s]) for s in conditions() if totals[s]]
            context["hanging"] = sorted(roots[root] for root in outages.hanging(roots))
        return response

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return self.fields

    def render_change_form(
        self, request: HttpRequest, context: Any, *args: Any, **kwargs: Any
    ) -> Any:
        # The buttons post the list's own actions, and so have their permission and their log.
        allowed = self.get_actions(request)
        names = [name for name in ("refresh_now", "disconnect") if name in allowed]
        context["buttons"] = [(name, getattr(self, name).short_description) for name in names]
        context.update(show_save=False, show_save_and_continue=False)
        return super().render_change_form(request, context, *args, **kwargs)

    def get_search_fields(self, request: HttpRequest) -> list[str]:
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
        def act(grant: Grant) -> None:
            if not grant.user.is_active:
                raise exceptions.Inactive
            grant.require_usable()
            renewal.tokens(grant)

        if count := self._apply(request, queryset, act, _("Refreshed.")):
            message = ngettext("Refreshed %d token.", "Refreshed %d tokens.", count)
            self.message_user(request, message % count, messages.SUCCESS)
        if "_from_own_page" in request.POST and (grant := queryset.first()):
            return HttpResponseRedirect(f"{request.path}{grant.pk}/change/")
        return None

    @admin.action(description=_("Disconnect"), permissions=["change"])
    def disconnect(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        if count := self._apply(request, queryset, lambda g: g.disconnect(), _("Disconnected.")):
            message = ngettext("Disconnected %d account.", "Disconnected %d accounts.", count)
            self.message_user(request, message % count, messages.SUCCESS)

    def _apply(
        self, request: HttpRequest, queryset: QuerySet[Any], act: Callable[[Grant], None], done: Any
    ) -> int:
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
                # A disconnect goes on regardless: it erases the tokens even in an outage.
                stuck = isinstance(error, exceptions.Unavailable) and grant.state == "active"
                outages = outages + 1 if stuck else 0
            else:
                outcome, count, outages = done, count + 1, 0
            self.log_change(request, grant, str(outcome))
            if outages == MAX_OUTAGES:
                self.message_user(request, _("Stopped: the rest were not tried."), messages.WARNING)
                break
        return count
