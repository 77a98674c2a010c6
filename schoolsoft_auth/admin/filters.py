"""The admin's list filters."""

from collections import Counter
from typing import Any

from django.contrib import admin
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from .. import schools
from ..conf import conf
from ..grants import IN_DOUBT, Grant, Status
from ..models import SchoolSoftAccount
from ..schools import School

LABELS = {**dict(Status.choices), "in_doubt": _("In doubt")}


def status_conditions() -> dict[str, Q]:
    """Return a Q object for each status that the admin shows.

    The status "in_doubt" means that SchoolSoft's reply to a refresh did not show whether the tokens
    still work. It takes precedence over the other statuses.
    """
    not_in_doubt = Q(doubted_at=None) | ~IN_DOUBT
    by_status = {str(name): q & not_in_doubt for name, q in Grant.status_conditions().items()}
    return by_status | {"in_doubt": IN_DOUBT}


def at_school(school: School) -> Q:
    """Return a Q object for the accounts at `school`.

    For "engelska:18" it matches that one school. For "engelska", which has no org id, it matches
    all the schools with that slug.
    """
    return Q(school=school.slug) & (Q() if school.org_id is None else Q(org_id=school.org_id))


def school_labels(rows: list[dict[str, Any]]) -> dict[School, str]:
    """Return the name to display for each school in `rows`, which come from place_rows().

    The names are those of `SchoolSoftAccount.school_label`. If a school has been renamed at
    SchoolSoft, the name that was fetched last is used.
    """
    labels = {}
    for row in sorted(rows, key=lambda r: (bool(r["school_name"]), bool(r["at"]), r["at"])):
        school = School(row["school"], row["org_id"])
        account = SchoolSoftAccount(
            school=school.slug, org_id=school.org_id, school_name=row["school_name"]
        )
        labels[school] = account.school_label
    return labels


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
        """Return a choice for each school that has accounts.

        If several schools share a slug, add a choice that selects them all. If several have the
        same name, add the slug and the org id to their labels.
        """
        labels = school_labels(model_admin.place_rows(request))
        for slug, count in Counter(school.slug for school in labels).items():
            if count > 1:
                name = conf.SCHOOLS.label(School(slug))
                labels[School(slug)] = gettext("All schools in %(name)s") % {"name": name}
        uses = Counter(labels.values())
        return sorted(
            (str(school), label if uses[label] == 1 else f"{label} ({school})")
            for school, label in labels.items()
        )

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        """Return the accounts at the selected school."""
        value = self.value()
        if not value:
            return queryset
        school = schools.parse(value)
        return queryset.filter(at_school(school)) if school else queryset.none()
