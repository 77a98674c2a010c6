"""The admin for SchoolSoft accounts."""

from typing import Any

from django.contrib import admin
from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils.html import format_html
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from .. import health, schools
from ..conf import conf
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

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        """Return the list page, with the problems that `health.problems()` finds above it."""
        # The template calls the function, so it runs no query for an action or a redirect.
        context = {"problems": health.problems, **(extra_context or {})}
        return super().changelist_view(request, context)

    def distinction(self, grant: Any) -> str:
        """Return the person's id at SchoolSoft, which distinguishes users with the same name."""
        return str(grant.subject.removeprefix(USERNAME_PREFIX))

    def roots(self, places: list[tuple[Any, ...]]) -> dict[str, str]:
        """Return a dict that maps each school's URL at SchoolSoft to the school's name.

        It includes the schools in the settings, and those in `places`. Each item in `places` is a
        pair of a school's slug and its numeric id.
        """
        slugs = {place[0] for place in places} | {school.slug for school in conf.SCHOOLS.named}
        return {f"{conf.BASE_URL}/{slug}/": conf.SCHOOLS.label(School(slug)) for slug in slugs}

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        """Return Django's search results, plus accounts that match by SchoolSoft id or school."""
        found, may_repeat = super().get_search_results(request, queryset, search_term)
        if term := search_term.strip().casefold():
            named = [key for key, label in conf.SCHOOLS.labels.items() if label.casefold() == term]
            match = Q(subject=term) | Q(school_name__icontains=search_term.strip())
            for school in filter(None, [schools.parse(term), *named]):
                match |= at_school(school)
            found |= queryset.filter(match)
        return found, may_repeat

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
