import argparse
import re
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, as_completed, wait
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from itertools import takewhile
from typing import Any, TypeVar

from django.apps import apps
from django.contrib.auth import get_user_model
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db.models import Q, QuerySet
from django.utils import timezone
from django.views.decorators.debug import sensitive_variables

from ...conf import conf
from ...exceptions import NotAllowed, SchoolSoftError
from ...grants import G, Grant, State
from ...models import SchoolSoftAccount
from ...storage import groups
from ...storage.connections import Caller
from ...tokens import renewal
from ..progress import Progress, batches, positive

T = TypeVar("T")

MAX_FAILURES_IN_A_ROW = 20
UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
CENTURY = 36500 * 86400  # Longer would overflow a date, and mean the same.


def duration(text: str) -> timedelta:
    if not (match := re.fullmatch(r"([0-9]{1,9})([smhd]?)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 90s, 30m, 12h or 7d")
    return timedelta(seconds=min(int(match[1]) * UNITS[match[2]], CENTURY))


class Command(BaseCommand):
    help = "Renew the grants that nobody has used lately. For cron; safe on several hosts at once."

    def add_arguments(self, parser: CommandParser) -> None:
        add = parser.add_argument
        add("--older-than", type=duration, default="1d", help="such as 30m, 12h or 7d; default: 1d")
        add("--workers", type=positive(int), default=1, help="calls at a time; default: 1")
        add("--rate", type=positive(float), default=5, help="most calls a second; default: 5")
        add(
            "--forget-after",
            type=positive(int),
            metavar="DAYS",
            help="disconnect those who have not signed in for this long",
        )
        add("--dry-run", action="store_true", help="count, and change nothing")

    @sensitive_variables()
    def handle(
        self, *, older_than: Any, forget_after: int | None, dry_run: bool, **options: Any
    ) -> None:
        if not isinstance(older_than, timedelta):  # call_command() does not parse its keywords.
            older_than = duration(str(older_than))
        cutoff = timezone.now() - older_than
        self.dry_run, self.interval, self.next_call = dry_run, 1 / options["rate"], 0.0
        self.forgotten, self.renewed = (
            ("to disconnect", "to refresh") if dry_run else ("disconnected", "refreshed")
        )
        self.in_a_row = 0
        everyone = [model.rows() for model in apps.get_models() if issubclass(model, Grant)]
        absent = _absent_for(forget_after) if forget_after else Q(pk=None)
        to_forget = [rows.filter(absent).exclude(state=State.DISCONNECTED) for rows in everyone]
        stale = Q(state=State.ACTIVE, refreshed_at__lt=cutoff) & ~Q(refresh_token="")
        to_renew = [rows.filter(stale).exclude(absent) for rows in everyone]
        self.progress = Progress(self, sum(rows.count() for rows in (*to_forget, *to_renew)))
        with _stop_requests() as self.stop:
            for grant in takewhile(self.may_go_on, _walk(to_forget)):
                self.forget(grant)
            self.renew_all(takewhile(self.may_go_on, _walk(to_renew)), options["workers"])
            if conf.GROUPS and not dry_run:
                self.sync_groups()
        self.progress.summarise(self.renewed, self.forgotten, "skipped", "failed")
        if self.stop.is_set():
            raise CommandError("Interrupted. Run it again to do the rest.")
        if self.in_a_row >= MAX_FAILURES_IN_A_ROW:
            raise CommandError(
                f"Stopped after {MAX_FAILURES_IN_A_ROW} failures in a row: the service is down, "
                "or has changed. Run schoolsoft_doctor."
            )
        if self.progress["failed"]:
            raise CommandError("Some grants failed; see above.")

    def may_go_on(self, grant: Grant) -> bool:
        return self.in_a_row < MAX_FAILURES_IN_A_ROW and not self.stop.is_set()

    def forget(self, grant: Grant) -> None:
        try:
            if not self.dry_run:
                grant.disconnect()
        except SchoolSoftError as error:
            self.report(grant, error)
        else:
            self.progress.add(self.forgotten)

    def renew_all(self, grants: Iterable[Grant], workers: int) -> None:
        for grant, outcome in _map(self.renew, filter(self.is_next, grants), workers):
            if isinstance(outcome, SchoolSoftError):
                self.report(grant, outcome)
                self.in_a_row += 1
            else:
                self.progress.add(outcome)
                if self.in_a_row < MAX_FAILURES_IN_A_ROW:
                    self.in_a_row = 0

    def is_next(self, grant: Grant) -> bool:
        """Count a grant that needs no call, or wait until its call may be made."""
        try:
            grant.require_usable()
            if not grant.user.is_active:
                raise NotAllowed
        except NotAllowed:
            self.progress.add("skipped")
        except SchoolSoftError as error:
            self.report(grant, error)
        else:
            if not self.dry_run:
                time.sleep(max(0, self.next_call - time.monotonic()))
                self.next_call = time.monotonic() + self.interval
                return True
            self.progress.add(self.renewed)
        return False

    @sensitive_variables()
    def renew(self, grant: Grant) -> tuple[Grant, str | SchoolSoftError]:
        try:
            _, ours = renewal.tokens_and_whose(grant)
        except SchoolSoftError as error:
            return grant, error
        return grant, self.renewed if ours else "skipped"  # A view or another host came first.

    def sync_groups(self) -> None:
        """The settings may have changed, either way."""
        accounts = SchoolSoftAccount.rows().prefetch_related("user__groups")
        for account in takewhile(lambda _: not self.stop.is_set(), _walk([accounts])):
            if account.is_readable and groups.held(account.user) != account.earned_groups:
                account.sync_groups()

    def report(self, grant: Grant, error: SchoolSoftError) -> None:
        self.progress.add("failed")
        self.stderr.write(f"{grant._meta.label} {grant.pk}: {type(error).__name__}: {error}")


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Have Ctrl-C and SIGTERM set a flag. Dying between a reply and its write loses a token."""
    stop = threading.Event()
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                restore.callback(
                    signal.signal, number, signal.signal(number, lambda *_: stop.set())
                )
        yield stop


def _absent_for(days: int) -> Q:
    moment = timezone.now() - timedelta(seconds=min(days * UNITS["d"], CENTURY))
    if not any(field.name == "last_login" for field in get_user_model()._meta.fields):
        raise CommandError("--forget-after needs a user model with last_login.")
    return Q(user__last_login__lt=moment) | Q(user__last_login=None, created_at__lt=moment)


def _walk(querysets: Iterable[QuerySet[G]]) -> Iterator[G]:
    for rows in querysets:
        for batch in batches(rows):
            yield from rows.filter(pk__in=batch).select_related("user").order_by("pk")


def _map(work: Callable[[Grant], T], items: Iterable[Grant], workers: int) -> Iterator[T]:
    """Like Executor.map(), but takes an item only when a worker is free for it."""
    if workers == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        running: set[Future[T]] = set()
        for item in items:
            running.add(pool.submit(Caller.of(item.row.db).in_this_thread()(work), item))
            if len(running) == workers:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        yield from (future.result() for future in as_completed(running))
