"""The cron command that refreshes idle users' tokens. Its parts are in ../refresh/."""

import argparse
import re
from datetime import timedelta
from typing import Any

from django.contrib.auth import get_user_model
from django.core.management.base import CommandError, CommandParser

from ...redaction import hide_locals
from ..arguments import positive
from ..base import QuietCommand
from ..progress import explain_database_failure
from ..refresh.plan import Plan
from ..refresh.report import Report
from ..refresh.runner import Runner
from ..workers import graceful_stop

SECONDS_PER_UNIT = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
# Durations are capped at a century, because subtracting much more from today would overflow.
MAX_SECONDS = 36500 * 86400


def duration(text: str) -> timedelta:
    """Return the duration for text such as "90s" or "12h", or raise ArgumentTypeError."""
    match = re.fullmatch(r"([0-9]{1,9})([smhd]?)", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 90s, 30m, 12h or 7d")
    return timedelta(seconds=min(int(match[1]) * SECONDS_PER_UNIT[match[2]], MAX_SECONDS))


def days(text: str) -> timedelta:
    """Return the duration for text such as "180" or "180d", or raise ArgumentTypeError."""
    if not re.fullmatch(r"0*[1-9][0-9]*d?", text.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of days, such as 180 or 180d")
    return timedelta(seconds=min(int(text.strip().removesuffix("d")) * 86400, MAX_SECONDS))


class Command(QuietCommand):
    """Refreshes old tokens, and updates each user's school, children and groups.

    With --forget-after, it also disconnects users who have not signed in for that many days.
    """

    help = "Renew the grants that nobody has used lately. For cron; safe on several hosts at once."

    def add_arguments(self, parser: CommandParser) -> None:
        """Add the command's options to the parser."""
        add = parser.add_argument
        # The default is well under a day, so that the tokens from one nightly run are old enough to
        # be renewed by the next.
        add("--older-than", type=duration, default="12h", help="such as 30m or 7d; default: 12h")
        add("--workers", type=positive(int), default=1, help="calls at a time; default: 1")
        add("--rate", type=positive(float), default=5, help="most calls a second; default: 5")
        add(
            "--forget-after",
            type=days,
            metavar="DAYS",
            help="disconnect those who have not signed in for this many days: 180 or 180d",
        )
        add("--dry-run", action="store_true", help="count, and change nothing")

    @hide_locals
    def handle(self, *, older_than: Any, forget_after: Any, dry_run: bool, **options: Any) -> None:
        """Run the command. Raise CommandError if it stops early or any grant fails."""
        # call_command() passes keyword arguments on without parsing them, so parse them here.
        if not isinstance(older_than, timedelta):
            older_than = duration(str(older_than))
        if forget_after and not isinstance(forget_after, timedelta):
            forget_after = days(str(forget_after))
        if forget_after and "last_login" not in [f.name for f in get_user_model()._meta.fields]:
            raise CommandError("--forget-after needs a user model with last_login.")
        plan = Plan(older_than, forget_after)
        with explain_database_failure():
            report = Report(self, plan.count(), dry_run)
            try:
                with graceful_stop() as stop:
                    Runner(report, options["rate"], options["workers"], stop).run(plan)
            finally:
                report.summarise()
        report.raise_if_failed(interrupted=stop.is_set())
