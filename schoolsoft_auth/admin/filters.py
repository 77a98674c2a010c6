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


def conditions() -> dict[str, Q]:
    """As the badges have it: a grant that is in doubt is shown, and counted, as that alone."""
    sure = Q(doubted_at=None) | ~IN_DOUBT
    by_status = {str(name): q & sure for name, q in Grant.status_conditions().items()}
    return by_status | {"in_doubt": IN_DOUBT}


def at_school(school: School) -> Q:
    return Q(school=school.slug) & (Q() if school.org_id is None else Q(org_id=school.org_id))


class StatusFilter(admin.SimpleListFilter):
    title = _("status")
    parameter_name = "status"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [(status, LABELS[status]) for status in conditions()]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        return queryset.filter(conditions().get(self.value() or "", Q()))


class SchoolFilter(admin.SimpleListFilter):
    title = _("school")
    parameter_name = "school"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        found = {School(*place) for place in model_admin.census(request)}
        for slug, count in Counter(school.slug for school in found).items():
            if count > 1:
                found.add(School(slug))
        return [(str(school), conf.SCHOOLS.label(school)) for school in sorted(found, key=str)]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        if not (value := self.value()):
            return queryset
        school = schools.parse(value)
        return queryset.filter(at_school(school)) if school else queryset.none()
