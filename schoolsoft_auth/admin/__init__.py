"""The admin for SchoolSoft accounts."""

from functools import partial
from typing import Any

from django.contrib import admin
from django.db.models import Max, Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils.html import format_html
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from .. import health, schools
from ..conf import conf
from ..grants import Lifecycle
from ..models import USERNAME_PREFIX, SchoolSoftAccount
from ..schools import School
from .filters import SchoolFilter, StatusFilter, at_school
from .grants import DETAILS, GrantAdmin

__all__ = ["GrantAdmin", "SchoolSoftAccountAdmin", "StatusFilter"]


@admin.register(SchoolSoftAccount)
class SchoolSoftAccountAdmin(GrantAdmin):
    """A read-only list of SchoolSoft accounts, with actions to refresh and to disconnect them."""

    list_display = ("person", "state_badge", "expiry", "where", "problem")
    list_filter = (StatusFilter, SchoolFilter, "role")
    fields = (*DETAILS, "where", "role", "subject", "origin", "dialect", "created_at")
    place_fields = ("school", "org_id")
    _delete_warning = _(
        "Deleting an account keeps its user, but the person's next sign-in with SchoolSoft creates "
        "a new user, without the old one's data. To erase the tokens, use Disconnect instead."
    )

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        """Return the list page, with the problems that `health.problems()` finds above it."""
        # The template calls the function, so it runs no query for an action or a redirect.
        context = {"problems": partial(self._problems, request), **(extra_context or {})}
        return super().changelist_view(request, context)

    def _problems(self, request: HttpRequest) -> list[health.Problem]:
        """Return the health problems, except at tenants whose accounts get_queryset() hides."""

        def is_hidden(tenant: str) -> bool:
            if self.get_queryset(request).filter(school=tenant).exists():
                return False
            return SchoolSoftAccount.rows().filter(school=tenant).exists()

        return [problem for problem in health.problems() if not is_hidden(problem.tenant)]

    def group_by_place(self, queryset: QuerySet[Any]) -> QuerySet[Any, Any]:
        """Also group by the school's name, and add when it was fetched, for the school filter."""
        fields = dict.fromkeys([*self.place_fields, "school", "org_id", "school_name"])
        rows: QuerySet[Any, Any] = queryset.values(*fields).annotate(at=Max("facts_at"))
        return rows

    def distinction(self, grant: Any) -> str:
        """Return the person's id at SchoolSoft, which distinguishes users with the same name."""
        return str(grant.subject.removeprefix(USERNAME_PREFIX))

    def roots(self, places: list[tuple[Any, ...]]) -> dict[str, str]:
        """Return a dict that maps each school's URL at SchoolSoft to the school's name.

        Each item in `places` is a pair of a school's slug and its numeric id.
        """
        slugs = {place[0] for place in places}
        return {f"{conf.BASE_URL}/{slug}/": conf.SCHOOLS.label(School(slug)) for slug in slugs}

    def search_condition(self, word: str) -> Q:
        """Return a Q object for the accounts that match `word` by SchoolSoft id or by school."""
        folded = word.casefold()
        condition = Q(subject__in=[folded, USERNAME_PREFIX + folded])
        condition |= Q(school_name__icontains=word)
        if school := schools.parse(word):
            condition |= at_school(school)
        for school, label in conf.SCHOOLS.labels.items():
            # A school without a label has its slug in that place, and a slug must match in full.
            if label != str(school) and folded in label.casefold():
                condition |= at_school(school)
        return condition

    def still_connected(self, queryset: QuerySet[Any]) -> QuerySet[Any]:
        """Return the accounts in `queryset` for which `can_disconnect` is True."""
        return queryset.exclude(state=Lifecycle.DISCONNECTED, is_link=False)

    def disconnect_effects(self, queryset: QuerySet[Any]) -> list[str]:
        """Return what a disconnect does, with a warning if any of the accounts is a link."""
        effects = [
            gettext(
                "The tokens will be erased, and you cannot undo that. Each user loses the sessions "
                "and groups that came from SchoolSoft, and must sign in again."
            )
        ]
        if links := queryset.filter(is_link=True).count():
            text = ngettext(
                "%d account is linked to a user who already had an account here. The link will be "
                "deleted. That user must sign in with their password for this site and connect "
                "again, because signing in with SchoolSoft first would create a second user.",
                "%d accounts are linked to users who already had an account here. The links will "
                "be deleted. Those users must sign in with their password for this site and "
                "connect again, because signing in with SchoolSoft first would create a second "
                "user.",
                links,
            )
            effects.append(text % links)
        return effects

    @admin.display(description=_("school"), ordering="school")
    def where(self, account: SchoolSoftAccount) -> str:
        """Return the HTML for the school column."""
        school = School(account.school, account.org_id)
        label = account.school_label
        hover = label if label == str(school) else f"{label}, {school}"
        return format_html('<span class="schoolsoft-text" title="{}">{}</span>', hover, label)

    @admin.display(description=_("origin"))
    def origin(self, account: SchoolSoftAccount) -> str:
        """Return text that says whether an existing user connected the account.

        If not, the account was created by signing in with SchoolSoft.
        """
        if account.is_link:
            return gettext("Connected by a user who already had an account here")
        return gettext("Signed in with SchoolSoft")
