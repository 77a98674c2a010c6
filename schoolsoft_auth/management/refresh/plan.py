"""Choose the grants that a run of schoolsoft_refresh works on. Nothing here changes anything."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from django.apps import apps
from django.db.models import Case, Prefetch, Q, QuerySet, When
from django.utils import timezone

from ...accounts import groups, profile
from ...conf import conf
from ...grants import IN_DOUBT, G, Grant, Lifecycle
from ...models import SchoolSoftAccount
from ...storage.batches import in_batches

NOTHING = Q(pk=None)


@dataclass(frozen=True)
class Task:
    """The work to do for one grant.

    `refresh` says whether to refresh its tokens. `update_profile` says whether to fetch the
    student's school, or the guardian's children, again.
    """

    grant: Any
    refresh: bool
    update_profile: bool


class Plan:
    """Selects the SchoolSoft accounts and other providers' connections for schoolsoft_refresh."""

    def __init__(self, older_than: timedelta, forget_after: timedelta | None) -> None:
        now = timezone.now()
        absent = NOTHING
        if forget_after:
            absent = Q(user__last_login__lt=now - forget_after)
            absent |= Q(user__last_login=None, created_at__lt=now - forget_after)
        tables = [m.rows() for m in apps.get_models() if issubclass(m, Grant) and not m._meta.proxy]
        self._absent = [t.filter(absent).exclude(state=Lifecycle.DISCONNECTED) for t in tables]
        self._active = [t.filter(state=Lifecycle.ACTIVE).exclude(absent) for t in tables]
        self._expired = Q(refresh_token="", expires_at__lt=now)
        self._old = Q(refreshed_at__lt=now - older_than) & ~Q(refresh_token="")
        self._every_guardian = not older_than

    def count(self) -> int:
        """Return the number of grants to disconnect or refresh, for the progress line."""
        old = [rows.filter(self._old) for rows in self._active]
        return sum(rows.count() for rows in [*self._absent, *old])

    def grants_to_forget(self) -> Iterator[Grant]:
        """Yield the grants of users who have not signed in within --forget-after."""
        return _with_users(self._absent)

    def expired_grants(self) -> Iterator[Grant]:
        """Yield the grants whose access token has expired, and that have no refresh token."""
        return _with_users(rows.filter(self._expired) for rows in self._active)

    def tasks(self) -> Iterator[Task]:
        """Yield a task for each grant whose tokens, school or children need updating.

        The grants that are likeliest to succeed come first, because the command gives up on a
        school after too many failures in a row. So the most recently refreshed grants come first.
        Grants whose last refresh had an unclear result come last, in the order they were last
        tried.
        """
        tables = [self._with_reasons(rows) for rows in self._active]
        # Match only the grants that were already in doubt before this run. The queries are lazy, so
        # a grant that gets an unclear reply as part of `healthy` would otherwise be tried again in
        # `doubtful`.
        in_doubt = IN_DOUBT & Q(doubted_at__lt=timezone.now())
        healthy = [rows.exclude(in_doubt).order_by("-refreshed_at", "-pk") for rows in tables]
        doubtful = [rows.filter(in_doubt).order_by("last_error_at", "pk") for rows in tables]
        for grant in _with_users([*healthy, *doubtful]):
            yield Task(grant, grant.is_old, grant.has_old_profile)

    def reload(self, model: type[Grant], pks: Iterable[object]) -> Iterator[Task]:
        """Yield the task of each of these grants that still has work to do, one query at a time."""
        [rows] = [self._with_reasons(rows) for rows in self._active if rows.model is model]
        for pk in pks:
            for grant in rows.filter(pk=pk).select_related("user"):
                yield Task(grant, grant.is_old, grant.has_old_profile)

    def accounts_with_wrong_groups(self) -> Iterator[SchoolSoftAccount]:
        """Yield the accounts whose user's groups do not match SCHOOLSOFT_GROUPS."""
        if conf.GROUPS:
            ids = groups.group_ids()
            memberships = Prefetch("user__groups", groups.all_groups())
            for account in _with_users([SchoolSoftAccount.rows().prefetch_related(memberships)]):
                if account.is_readable and groups.has_wrong_groups(account, ids):
                    yield account

    def _with_reasons(self, rows: QuerySet[Any]) -> QuerySet[Any]:
        """Return the rows with old tokens (`is_old`) or an old profile (`has_old_profile`).

        Each row is annotated with those two flags.
        """
        old_profile = NOTHING
        if rows.model is SchoolSoftAccount:
            has_token = ~Q(refresh_token="") | Q(expires_at__gt=timezone.now())
            old_profile = profile.outdated_profiles(self._every_guardian) & has_token
        annotated: QuerySet[Any] = rows.filter(self._old | old_profile).annotate(
            is_old=Case(When(self._old, then=True), default=False),
            has_old_profile=Case(When(old_profile, then=True), default=False),
        )
        return annotated


def _with_users(querysets: Iterable[QuerySet[G]]) -> Iterator[G]:
    """Yield the rows of each queryset with their users, loading 500 at a time."""
    for rows in querysets:
        yield from in_batches(rows.select_related("user"))
