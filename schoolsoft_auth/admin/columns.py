"""The admin's columns and read-only fields for a grant, which is one user's stored tokens."""

from datetime import datetime

from django.contrib import admin
from django.contrib.admin.utils import quote
from django.contrib.auth import get_user_model
from django.db.models import TextField, Value
from django.db.models.functions import Concat
from django.urls import NoReverseMatch, reverse
from django.utils import formats, timezone
from django.utils.html import format_html
from django.utils.timesince import timesince, timeuntil
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from .. import exceptions
from ..accounts import users
from ..grants import Grant
from .filters import LABELS
from .search import user_lookups

NOTHING = "-"
# The list is sorted by these fields, which are in the order that it shows a name in.
NAME_FIELDS = user_lookups("first_name", "last_name", "name")
if not NAME_FIELDS:
    NAME_FIELDS = [f"user__{get_user_model().USERNAME_FIELD}"]
# A column can be sorted by only one expression, so this joins those fields with spaces.
WHOLE_NAME = Concat(
    *(part for field in NAME_FIELDS for part in (field, Value(" "))), output_field=TextField()
)


class Columns:
    """A ModelAdmin mixin with the display methods for SchoolSoftAccount and Connection."""

    admin_site: admin.AdminSite

    def distinction(self, grant: Grant) -> str:
        """Return an id that distinguishes users with the same name."""
        return str(grant.user_id)

    @admin.display(description=_("user"), ordering=WHOLE_NAME)
    def person(self, grant: Grant) -> str:
        """Return the HTML for the user column: the name, followed by an id."""
        name = users.display_name(grant.user)
        return format_html(
            '<span class="schoolsoft-text" title="{0}">{1}</span> '
            '<small title="{2}"><bdi>{2}</bdi></small>',
            name if name == str(grant.user) else f"{name}, {grant.user}",
            name,
            self.distinction(grant),
        )

    @admin.display(description=_("user"))
    def user_link(self, grant: Grant) -> str:
        """Return the user's name, linked to their admin page if the administrator may see it."""
        meta = grant.user._meta
        name = users.display_name(grant.user)
        text = name if name == str(grant.user) else f"{name} ({grant.user})"
        if getattr(grant, "hides_user_link", False):
            return text
        try:
            route = f"admin:{meta.app_label}_{meta.model_name}_change"
            url = reverse(route, args=[quote(grant.user.pk)], current_app=self.admin_site.name)
        except NoReverseMatch:
            return text
        return format_html('<a href="{}">{}</a>', url, text)

    @admin.display(description=_("status"))
    def state_badge(self, grant: Grant) -> str:
        """Return the HTML for a coloured badge that shows the grant's status."""
        status = "in_doubt" if grant.in_doubt_since else grant.status.value
        hover = _doubt(grant) or LABELS[status]
        return format_html(
            '<span class="schoolsoft-text schoolsoft-{}" title="{}">{}</span>',
            status,
            hover,
            LABELS[status],
        )

    @admin.display(description=_("expires"), ordering="expires_at")
    def expiry(self, grant: Grant) -> str:
        """Return the HTML for the relative expiry time, with the exact time as a tooltip."""
        if grant.expires_at is None:
            return NOTHING
        return format_html('<span title="{}">{}</span>', _exact(grant.expires_at), _relative(grant))

    @admin.display(description=_("expires"))
    def expiry_in_full(self, grant: Grant) -> str:
        """Return both the exact and the relative expiry time, for the detail page."""
        return f"{_exact(grant.expires_at)} ({_relative(grant)})" if grant.expires_at else NOTHING

    @admin.display(description=_("last error"))
    def problem(self, grant: Grant) -> str:
        """Return the HTML for a short summary of the last error, with the details as a tooltip."""
        text = _summary(grant)
        if since := grant.in_doubt_since:
            day = formats.date_format(_local(since), "MONTH_DAY_FORMAT")
            text = gettext("Unclear since %(day)s") % {"day": day}
        hover = self.problem_in_full(grant)
        return format_html('<span class="schoolsoft-text" title="{}">{}</span>', hover, text)

    @admin.display(description=_("last error"))
    def problem_in_full(self, grant: Grant) -> str:
        """Return the last error and when it happened, for the detail page."""
        when = f", {_exact(grant.last_error_at)}" if grant.last_error_at else ""
        return ". ".join(filter(None, [_summary(grant) + when, _doubt(grant)]))


def _summary(grant: Grant) -> str:
    if not grant.last_error:
        return NOTHING
    return gettext(exceptions.summary_of(grant.last_error))


def _doubt(grant: Grant) -> str:
    since = grant.in_doubt_since
    return gettext("In doubt since %(time)s") % {"time": _exact(since)} if since else ""


def _relative(grant: Grant) -> str:
    moment = grant.expires_at or timezone.now()
    left = grant.expires_in
    if grant.lifetime is None and left > 365 * 86400:
        return gettext("when it is refused")
    if abs(left) < 60:
        return gettext("in under a minute") if left > 0 else gettext("just now")
    if left > 0:
        return gettext("in %(time)s") % {"time": timeuntil(moment, depth=1)}
    return gettext("%(time)s ago") % {"time": timesince(moment, depth=1)}


def _local(moment: datetime) -> datetime:
    return timezone.localtime(moment) if timezone.is_aware(moment) else moment


def _exact(moment: datetime) -> str:
    return f"{formats.date_format(_local(moment))} {formats.time_format(_local(moment), 'H:i:s')}"
