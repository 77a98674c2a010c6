import argparse
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from django.apps import apps
from django.contrib.auth import get_user_model
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db.models import Case, Q, QuerySet, When
from django.utils import timezone

from ...conf import conf
from ...exceptions import NotAllowed, SchoolSoftError, TimedOut
from ...grants import IN_DOUBT, G, Grant, State
from ...models import Role, SchoolSoftAccount
from ...secrecy import confidential
from ...storage import groups
from ...tokens import facts, renewal
from ..progress import Progress, positive
from ..workers import Pace, in_parallel, stop_requests

MAX_FAILURES_IN_A_ROW = 20
BATCH = 500
UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
CENTURY = 36500 * 86400  # Longer would overflow a date, and mean the same.


def duration(text: str) -> timedelta:
    if not (match := re.fullmatch(r"([0-9]{1,9})([smhd]?)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 90s, 30m, 12h or 7d")
    return timedelta(seconds=min(int(match[1]) * UNITS[match[2]], CENTURY))


def days(text: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]*d?", text.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of days, such as 180 or 180d")
    return int(text.strip().removesuffix("d"))


@dataclass
class Visit:
    """How each errand went for one grant: an outcome to count, an error, or None if not done."""

    grant: Grant
    refresh: str | SchoolSoftError | None = None
    facts: str | SchoolSoftError | None = None


class Streaks(Counter[tuple[type, str]]):
    """Failures in a row, for each tenant. A tenant that reaches the limit is left alone."""

    def is_over(self, grant: Grant) -> bool:
        return self[type(grant), grant.tenant] >= MAX_FAILURES_IN_A_ROW

    def note(self, grant: Grant, *, failed: bool) -> None:
        if not self.is_over(grant):
            key = type(grant), grant.tenant
            self[key] = self[key] + 1 if failed else 0


class Command(BaseCommand):
    help = "Renew the grants that nobody has used lately. For cron; safe on several hosts at once."

    def add_arguments(self, parser: CommandParser) -> None:
        add = parser.add_argument
        add("--older-than", type=duration, default="1d", help="such as 30m, 12h or 7d; default: 1d")
        add("--workers", type=positive(int), default=1, help="calls at a time; default: 1")
        add("--rate", type=positive(float), default=5, help="most calls a second; default: 5")
        add(
            "--forget-after",
            type=days,
            metavar="DAYS",
            help="disconnect those who have not signed in for this many days: 180 or 180d",
        )
        add("--dry-run", action="store_true", help="count, and change nothing")

    @confidential
    def handle(self, *, older_than: Any, forget_after: Any, dry_run: bool, **options: Any) -> None:
        if not isinstance(older_than, timedelta):  # call_command() does not parse its keywords.
            older_than = duration(str(older_than))
        self.dry_run, self.pace = dry_run, Pace(options["rate"])
        self.forgotten, self.renewed = (
            ("to disconnect", "to refresh") if dry_run else ("disconnected", "refreshed")
        )
        self.streaks, self.slow_reads, self.facts_read = Streaks(), Streaks(), 0
        everyone = [model.rows() for model in apps.get_models() if issubclass(model, Grant)]
        absent = _absent_for(days(str(forget_after))) if forget_after else Q(pk=None)
        to_forget = [rows.filter(absent).exclude(state=State.DISCONNECTED) for rows in everyone]
        present = [rows.filter(state=State.ACTIVE).exclude(absent) for rows in everyone]
        stale = Q(refreshed_at__lt=timezone.now() - older_than) & ~Q(refresh_token="")
        counted = [*to_forget, *(rows.filter(stale) for rows in present)]
        self.progress = Progress(self, sum(rows.count() for rows in counted))
        with stop_requests() as self.stop:
            for grant in self.walk(to_forget):
                self.forget(grant)
            grants = filter(self.is_next, self.walk(_queue(present, stale)))
            for visit in in_parallel(self.visit, grants, options["workers"]):
                self.record(visit)
            if conf.GROUPS and not dry_run:
                self.sync_groups()
        self.finish()

    def walk(self, querysets: Iterable[QuerySet[G]]) -> Iterator[G]:
        for rows in querysets:
            pks = list(rows.values_list("pk", flat=True))  # At once: visits change the order.
            for start in range(0, len(pks), BATCH):
                for grant in rows.filter(pk__in=pks[start : start + BATCH]).select_related("user"):
                    if self.stop.is_set():
                        return
                    yield grant

    def forget(self, grant: Grant) -> None:
        try:
            if not self.dry_run:
                grant.disconnect()
        except SchoolSoftError as error:
            self.count(grant, error)
        else:
            self.progress.add(self.forgotten)

    def is_next(self, grant: Any) -> bool:
        """Count a grant that gets no call, or say that it does."""
        if self.streaks.is_over(grant):
            return False
        outcome: str | SchoolSoftError = self.renewed
        try:
            grant.require_usable()
            if not grant.user.is_active:
                raise NotAllowed
            if not self.dry_run:
                return True
            self.facts_read += grant.needs_facts
        except SchoolSoftError as error:
            outcome = "skipped" if isinstance(error, NotAllowed) else error
        if grant.needs_refresh:
            self.count(grant, outcome)
        return False

    def visit(self, grant: Any) -> Visit:
        visit, needs_facts = Visit(grant), grant.needs_facts and not self.slow_reads.is_over(grant)
        if grant.needs_refresh or (needs_facts and grant.is_due):
            self.pace.wait()
            try:
                grant, ours = renewal.tokens_and_whose(grant)
            except SchoolSoftError as error:
                return Visit(grant, error)
            visit.refresh = self.renewed if ours else "skipped"  # A view or another host was first.
        if needs_facts and not self.stop.is_set():
            try:
                self.read_facts(grant)
                visit.facts = "read"
            except SchoolSoftError as error:
                visit.facts = error
        return visit

    def read_facts(self, account: SchoolSoftAccount) -> None:
        if account.role == Role.STUDENT:
            self.pace.wait()
            account = renewal.cookies(account, None)
        self.pace.wait()
        facts.read(account)

    def record(self, visit: Visit) -> None:
        if visit.refresh:
            self.count(visit.grant, visit.refresh)
            self.streaks.note(visit.grant, failed=isinstance(visit.refresh, SchoolSoftError))
        if visit.facts:
            self.slow_reads.note(visit.grant, failed=isinstance(visit.facts, TimedOut))
            if isinstance(visit.facts, str):
                self.facts_read += 1
            else:
                self.tell(visit.grant, visit.facts, "school or children not read again: ")

    def count(self, grant: Grant, outcome: str | SchoolSoftError) -> None:
        self.progress.add(outcome if isinstance(outcome, str) else "failed")
        if not isinstance(outcome, str):
            self.tell(grant, outcome)

    def tell(self, grant: Grant, error: SchoolSoftError, what: str = "") -> None:
        self.stderr.write(f"{grant._meta.label} {grant.pk}: {what}{type(error).__name__}: {error}")

    def sync_groups(self) -> None:
        """The settings may have changed, either way."""
        for account in self.walk([SchoolSoftAccount.rows().prefetch_related("user__groups")]):
            if account.is_readable and groups.held(account.user) != account.earned_groups:
                account.sync_groups()

    def finish(self) -> None:
        self.progress.summarise(self.renewed, self.forgotten, "skipped", "failed")
        if self.facts_read:
            verb = "To read" if self.dry_run else "Read"
            self.stdout.write(f"{verb} the school or children again for {self.facts_read}.")
        if self.stop.is_set():
            raise CommandError("Interrupted. Run it again to do the rest.")
        if over := [name for (_, name), n in self.streaks.items() if n >= MAX_FAILURES_IN_A_ROW]:
            raise CommandError(
                f"Stopped after {MAX_FAILURES_IN_A_ROW} failures in a row at {', '.join(over)}: "
                "the service is down there, or has changed. Run schoolsoft_doctor."
            )
        if self.progress["failed"]:
            raise CommandError("Some grants failed; see above.")


def _queue(present: list[QuerySet[Any]], stale: Q) -> list[QuerySet[Any]]:
    """Return the grants to visit, marked with why.

    Leavers must not use up a tenant's failures before the others' turn. So the newest come first,
    and those in doubt last, beginning with whoever has waited longest for a try.
    """
    marked = []
    for rows in present:
        is_account = rows.model is SchoolSoftAccount
        has_token = ~Q(refresh_token="") | Q(expires_at__gt=timezone.now())
        reasons = {
            "needs_refresh": stale,
            "needs_facts": facts.stale() & has_token if is_account else Q(pk=None),
        }
        flags = {name: Case(When(q, then=True), default=False) for name, q in reasons.items()}
        marked.append(rows.filter(stale | reasons["needs_facts"]).annotate(**flags))
    doubted = IN_DOUBT & Q(doubted_at__lt=timezone.now())  # Not those that this run puts in doubt.
    return [
        *(rows.exclude(doubted).order_by("-refreshed_at", "-pk") for rows in marked),
        *(rows.filter(doubted).order_by("last_error_at", "pk") for rows in marked),
    ]


def _absent_for(count: int) -> Q:
    moment = timezone.now() - timedelta(seconds=min(count * UNITS["d"], CENTURY))
    if not any(field.name == "last_login" for field in get_user_model()._meta.fields):
        raise CommandError("--forget-after needs a user model with last_login.")
    return Q(user__last_login__lt=moment) | Q(user__last_login=None, created_at__lt=moment)
