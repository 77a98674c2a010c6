from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from django.contrib import admin, messages
from django.contrib.auth import get_user_model
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils import formats, timezone
from django.utils.html import format_html
from django.utils.timesince import timesince, timeuntil
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from . import exceptions
from .grants import IN_DOUBT, Grant, Status
from .models import SchoolSoftAccount
from .schools import School
from .signin import users
from .tokens import renewal

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin

# Outages in a row after which an action gives up, rather than hold the request for minutes.
MAX_OUTAGES = 3


class StatusFilter(admin.SimpleListFilter):
    title = _("status")
    parameter_name = "status"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        statuses = [(status, Status(status).label) for status in Grant.status_conditions()]
        return [*statuses, ("in_doubt", _("In doubt"))]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        condition = (Grant.status_conditions() | {"in_doubt": IN_DOUBT}).get(self.value() or "")
        return queryset if condition is None else queryset.filter(condition)


class GrantAdmin(ModelAdmin):
    """Shows when tokens expire, never what they are. Nothing can be added or edited."""

    actions = ("refresh_now", "disconnect")
    list_select_related = ("user",)
    show_full_result_count = False

    class Media:
        css = {"all": ("schoolsoft_auth/admin.css",)}  # noqa: RUF012

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return self.fields

    def render_change_form(
        self, request: HttpRequest, context: Any, *args: Any, **kwargs: Any
    ) -> Any:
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

    @admin.display(description=_("user"))
    def person(self, grant: Grant) -> str:
        return users.full_name(grant.user) or str(grant.user)

    @admin.display(description=_("status"))
    def state_badge(self, grant: Grant) -> str:
        if since := grant.in_doubt_since:
            day = formats.date_format(timezone.template_localtime(since), "SHORT_DATE_FORMAT")  # type: ignore[attr-defined]
            label = gettext("In doubt since %(day)s") % {"day": day}
            return format_html('<span class="schoolsoft-in_doubt">{}</span>', label)
        status = grant.status
        return format_html('<span class="schoolsoft-{}">{}</span>', status.value, status.label)

    @admin.display(description=_("expires"), ordering="expires_at")
    def expiry(self, grant: Grant) -> str:
        if (moment := grant.expires_at) is None:
            return self.get_empty_value_display()
        if grant.lifetime is None and grant.expires_in > 365 * 86400:
            return gettext("when it is refused")
        if abs(grant.expires_in) < 60:
            relative = gettext("in under a minute") if grant.expires_in > 0 else gettext("just now")
        elif grant.expires_in > 0:
            relative = gettext("in %(time)s") % {"time": timeuntil(moment, depth=1)}
        else:
            relative = gettext("%(time)s ago") % {"time": timesince(moment, depth=1)}
        exact = formats.localize(timezone.template_localtime(moment))  # type: ignore[attr-defined]
        return format_html('{}<br><span class="quiet">{}</span>', relative, exact)

    @admin.display(description=_("last error"))
    def problem(self, grant: Grant) -> str:
        if not grant.last_error:
            return self.get_empty_value_display()
        meaning = gettext(exceptions.by_name(grant.last_error).message)
        return format_html('<abbr title="{}">{}</abbr>', meaning, grant.last_error)

    @admin.action(description=_("Refresh now"), permissions=["change"])
    def refresh_now(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        def act(grant: Grant) -> None:
            if not grant.user.is_active:
                raise exceptions.Inactive
            grant.require_usable()
            renewal.tokens(grant)

        if count := self._apply(request, queryset, act, _("Refreshed.")):
            message = ngettext("Refreshed %d token.", "Refreshed %d tokens.", count)
            self.message_user(request, message % count, messages.SUCCESS)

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
                is_over = isinstance(error, exceptions.ReauthenticationRequired)
                reason = Status.NEEDS_SIGN_IN.label if is_over else gettext(error.message)
                outcome = _("Failed: %(reason)s") % {"reason": reason}
                self.message_user(request, f"{self.person(grant)}: {outcome}", messages.ERROR)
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


@admin.register(SchoolSoftAccount)
class SchoolSoftAccountAdmin(GrantAdmin):
    list_display = ("person", "where", "role", "state_badge", "expiry", "refreshed_at", "problem")
    list_filter = (StatusFilter, "school", "role")
    fields = (*list_display, "subject", "dialect", "is_link", "created_at")

    @admin.display(description=_("school"), ordering="school")
    def where(self, account: SchoolSoftAccount) -> str:
        return str(School(account.school, account.org_id))
