"""The admin's list filters."""

from collections import Counter
from typing import Any

from django.contrib import admin
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from .. import schools
from ..conf import conf
from ..grants import IN_DOUBT, Grant, Status
from ..schools import School

LABELS = {**dict(Status.choices), "in_doubt": _("In doubt")}


def status_conditions() -> dict[str, Q]:
    """Return a Q object for each status that the admin shows.

    A grant is "in_doubt" if a refresh has had an unclear reply and none has succeeded since. Such a
    grant matches no other status.
    """
    not_in_doubt = Q(doubted_at=None) | ~IN_DOUBT
    by_status = {str(name): q & not_in_doubt for name, q in Grant.status_conditions().items()}
    return by_status | {"in_doubt": IN_DOUBT}


def at_school(school: School) -> Q:
    """Return a Q object for the accounts at `school`.

    If `school` has no org id, the Q object matches every school that shares its slug.
    """
    return Q(school=school.slug) & (Q() if school.org_id is None else Q(org_id=school.org_id))


class StatusFilter(admin.SimpleListFilter):
    """Filters grants by their status."""

    title = _("status")
    parameter_name = "status"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        """Return the value and the label of each status."""
        return [(status, LABELS[status]) for status in status_conditions()]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        """Return the grants that have the selected status."""
        return queryset.filter(status_conditions().get(self.value() or "", Q()))


class SchoolFilter(admin.SimpleListFilter):
    """Filters accounts by their school."""

    title = _("school")
    parameter_name = "school"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        """Return a choice for each school that has accounts, and for each slug that they share."""
        found = {School(*place) for place in model_admin.census(request)}
        for slug, count in Counter(school.slug for school in found).items():
            if count > 1:
                found.add(School(slug))
        return [(str(school), conf.SCHOOLS.label(school)) for school in sorted(found, key=str)]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        """Return the accounts at the selected school."""
        if not (value := self.value()):
            return queryset
        school = schools.parse(value)
        return queryset.filter(at_school(school)) if school else queryset.none()
