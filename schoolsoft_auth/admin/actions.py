"""The admin's actions, their messages, and the pages that ask before a disconnect or delete."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from django.contrib import admin, messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.db.models import QuerySet
from django.forms import BooleanField
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.response import TemplateResponse
from django.utils.html import format_html
from django.utils.http import urlencode
from django.utils.translation import gettext, ngettext, ngettext_lazy
from django.utils.translation import gettext_lazy as _

from ..accounts import users
from ..grants import Grant, Lifecycle
from . import outcomes
from .columns import Columns
from .outcomes import Outcome

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin

# A message names at most this many users.
MAX_NAMES = 3
# The detail page's buttons post these two fields.
FROM_OWN_PAGE = "_from_own_page"
LIST_FILTERS = "_changelist_filters"
# The confirmation page posts the number of grants that it asked about, and their ids.
CONFIRMED = "_confirmed_count"
CONFIRMED_IDS = "_confirmed_ids"


class Actions(Columns, ModelAdmin):
    """The part of GrantAdmin that refreshes, disconnects and deletes grants."""

    actions = ("refresh_now", "disconnect")
    disconnect_confirmation_template = "schoolsoft_auth/admin/disconnect.html"
    disconnected_message: Any = ngettext_lazy(
        "Disconnected %d account.", "Disconnected %d accounts."
    )
    _delete_warning: Any = ""

    def server_name(self, grant: Any) -> str:
        """Return the name that messages use for the server that issued the grant's tokens."""
        return "SchoolSoft"

    def still_connected(self, queryset: QuerySet[Any]) -> QuerySet[Any]:
        """Return the grants in `queryset` that a disconnect would change."""
        return queryset.exclude(state=Lifecycle.DISCONNECTED)

    def disconnect_effects(self, queryset: QuerySet[Any]) -> list[str]:
        """Return the paragraphs that say what disconnecting these grants would do."""
        return []

    @admin.action(description=_("Refresh now"), permissions=["change"])
    def refresh_now(self, request: HttpRequest, queryset: QuerySet[Any]) -> HttpResponse | None:
        """Refresh the selected grants. Return a redirect if this was started from a detail page."""
        done = ngettext_lazy("Refreshed %d token.", "Refreshed %d tokens.")
        run = outcomes.RefreshRun()
        self._apply(request, run.while_there_is_time(queryset), run.refresh, done)
        if run.not_tried:
            text = gettext(
                "Not tried, because time ran out: %(rows)s. Choose Refresh now again to go on with "
                "those, or run schoolsoft_refresh. The one that has waited longest was last tried "
                "%(time)s ago."
            )
            values = {"rows": self._count_in_words(run.not_tried), "time": run.longest_wait}
            self.message_user(request, text % values, messages.WARNING)
        if FROM_OWN_PAGE in request.POST and queryset:
            return HttpResponseRedirect(_detail_url(request, queryset[0]))
        return None

    @admin.action(description=_("Disconnect"), permissions=["change"])
    def disconnect(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        """Erase the tokens of the selected grants at once. It is response_action() that asks."""
        self._apply(request, queryset, outcomes.disconnect, self.disconnected_message)

    def response_action(
        self, request: HttpRequest, queryset: QuerySet[Any], *args: Any, **kwargs: Any
    ) -> Any:
        """Run the chosen action, or return a confirmation page if it is Disconnect."""
        if _chosen_action(request) != "disconnect" or "disconnect" not in self.get_actions(request):
            return super().response_action(request, queryset, *args, **kwargs)
        selected = self.still_connected(_selected(request, queryset))
        if page := self._confirmation_page(request, selected):
            return page
        if CONFIRMED_IDS in request.POST:
            # Also leave out the disconnected rows, whose users could sign in during the action.
            newcomers = self._spare_newcomers(request, selected)
            queryset = self.still_connected(queryset).exclude(pk__in=newcomers)
        response = super().response_action(request, queryset, *args, **kwargs)
        if isinstance(response, HttpResponseRedirect) and request.POST.get(LIST_FILTERS):
            return HttpResponseRedirect(f"{request.path}?{request.POST[LIST_FILTERS]}")
        return response

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Return what Django's Delete pages list, with each person's name, and show a warning.

        The name is not in `str(grant)`, because Django stores that in the admin's history.
        """
        listed, counts, lacking, protected = super().get_deleted_objects(objs, request)
        people = [self._name_and_id(grant) for grant in objs]
        # The grants come first and in order. A nested list holds what is deleted along with one.
        places = [place for place, item in enumerate(listed) if not isinstance(item, list)]
        for place, person in zip(places, people, strict=False):
            listed[place] = format_html("{}, {}", person, listed[place])
        will_ask = not (request.POST.get("post") or lacking or protected)
        if will_ask and people and self._delete_warning:
            text = f"{_names(people[:MAX_NAMES], len(people))}: {self._delete_warning}"
            self.message_user(request, text, messages.WARNING, fail_silently=True)
        return listed, counts, lacking, protected

    def _spare_newcomers(self, request: HttpRequest, selected: QuerySet[Any]) -> list[Any]:
        """Return the ids that the confirmation page did not ask about, and tell the user so."""
        confirmed = set(request.POST[CONFIRMED_IDS].split())
        newcomers = [pk for pk in selected.values_list("pk", flat=True) if str(pk) not in confirmed]
        if newcomers:
            text = gettext("Left alone, because the list changed after you were asked: %(rows)s.")
            self.message_user(request, text % {"rows": self._count_in_words(len(newcomers))})
        return newcomers

    def _confirmation_page(
        self, request: HttpRequest, queryset: QuerySet[Any]
    ) -> TemplateResponse | None:
        """Return the page that asks before a disconnect, or None if there is no need to ask."""
        # The list's Go button posts "index". A script that posts none of these is not asked.
        if not {"index", FROM_OWN_PAGE, CONFIRMED} & set(request.POST):
            return None
        ids = list(queryset.values_list("pk", flat=True))
        count = len(ids)
        # With "Select all", more rows may match by now than were confirmed. If so, ask again.
        if count <= _number(request, CONFIRMED):
            return None
        # Post the same selection again. Django's own page has a field for each id instead, which
        # fails above DATA_UPLOAD_MAX_NUMBER_FIELDS.
        fields = request.POST.copy()
        fields.pop("csrfmiddlewaretoken", None)
        fields.pop("index", None)
        fields["action"] = "disconnect"
        fields[CONFIRMED] = str(count)
        fields[CONFIRMED_IDS] = " ".join(map(str, ids))
        first = list(queryset[:MAX_NAMES])
        back_url = request.get_full_path()
        if FROM_OWN_PAGE in request.POST:
            back_url = _detail_url(request, first[0])
        context = {
            **self.admin_site.each_context(request),
            "title": gettext("Disconnect %(rows)s?") % {"rows": self._count_in_words(count)},
            "subtitle": None,
            "opts": self.opts,
            "media": self.media,
            "names": _names(map(self._name_and_id, first), count),
            "effects": self.disconnect_effects(queryset),
            "fields": list(fields.lists()),
            "back_url": back_url,
        }
        request.current_app = self.admin_site.name
        return TemplateResponse(request, self.disconnect_confirmation_template, context)

    def _apply(
        self,
        request: HttpRequest,
        selected: Iterable[Grant],
        act: Callable[[Grant, str], Outcome],
        done: Any,
    ) -> None:
        """Call `act` for each grant, write the history, and show one message for each outcome.

        `done` is the message for the successes. It comes first, and takes their number.
        """
        successes = 0
        others: dict[Outcome, list[Grant]] = defaultdict(list)
        for grant in selected:
            outcome = act(grant, self.server_name(grant))
            if outcome.history:
                self.log_change(request, grant, outcome.history)
            if outcome.level == messages.SUCCESS:
                successes += 1
            else:
                others[outcome].append(grant)
        if successes:
            self.message_user(request, done % successes, messages.SUCCESS)
        elif not others:
            text = gettext("Nothing to do, because the selected rows are no longer in this list.")
            self.message_user(request, text, messages.INFO)
        for outcome, grants in others.items():
            rows = self._count_in_words(len(grants))
            first = [users.display_name(grant.user) for grant in grants[:MAX_NAMES]]
            names = _names(first, len(grants))
            self.message_user(request, f"{rows} ({names}): {outcome.text}", outcome.level)

    def _name_and_id(self, grant: Grant) -> str:
        return f"{users.display_name(grant.user)} ({self.distinction(grant)})"

    def _count_in_words(self, count: int) -> str:
        noun = self.opts.verbose_name if count == 1 else self.opts.verbose_name_plural
        return f"{count} {noun}"


def _selected(request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
    """Return the ticked rows of the list's `queryset`, or all of it after "Select all"."""
    if BooleanField().to_python(request.POST.get("select_across")):
        return queryset
    return queryset.filter(pk__in=request.POST.getlist(ACTION_CHECKBOX_NAME))


def _names(first: Iterable[str], count: int) -> str:
    """Return the first few names, and how many of `count` are left."""
    names = ", ".join(first)
    rest = count - MAX_NAMES
    if rest <= 0:
        return names
    text = ngettext("%(names)s and %(rest)d other", "%(names)s and %(rest)d others", rest)
    return text % {"names": names, "rest": rest}


def _chosen_action(request: HttpRequest) -> str:
    """Return the action as Django finds it. A list can have two menus, each with its Go button."""
    try:
        return request.POST.getlist("action")[_number(request, "index")]
    except IndexError:
        return request.POST.get("action", "")


def _number(request: HttpRequest, name: str) -> int:
    """Return a posted integer, or 0 if it is missing or invalid."""
    try:
        return int(request.POST.get(name, 0))
    except ValueError:
        return 0


def _detail_url(request: HttpRequest, grant: Grant) -> str:
    """Return the URL of the grant's detail page, with the list's preserved filters."""
    url = f"{request.path}{grant.pk}/change/"
    if filters := request.POST.get(LIST_FILTERS):
        return f"{url}?{urlencode({LIST_FILTERS: filters})}"
    return url
