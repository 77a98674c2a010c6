"""Print what a run of schoolsoft_refresh did, and decide whether the run has failed."""

import enum

from django.core.management.base import BaseCommand, CommandError

from ...exceptions import Doubt, ReauthenticationRequired, SchoolSoftError
from ...grants import Grant
from ...tokens.streaks import Place
from ..progress import Progress
from .waits import Backlog


class Outcome(enum.Enum):
    """What the command did with a grant. Each value is (label, label for --dry-run)."""

    REFRESHED = "refreshed", "to refresh"
    DISCONNECTED = "disconnected", "to disconnect"
    SKIPPED = "skipped", "skipped"
    FAILED = "failed", "failed"


class Report:
    """Counts what schoolsoft_refresh did with each grant, and prints each failure as it happens."""

    def __init__(self, command: BaseCommand, expected: int, dry_run: bool) -> None:
        self.stdout = command.stdout
        self.stderr = command.stderr
        self.dry_run = dry_run
        self.progress = Progress(command, expected)
        self.profiles_updated = self.expired = 0
        self.stops: list[str] = []

    def add(self, grant: Grant, outcome: Outcome | SchoolSoftError) -> None:
        """Count what happened to a grant's tokens. An exception is printed and counts as failed."""
        if isinstance(outcome, SchoolSoftError):
            self._print_error(grant, outcome)
            outcome = Outcome.FAILED
        self.progress.add(self._label(outcome))

    def add_profile(self, grant: Grant, outcome: Outcome | SchoolSoftError) -> None:
        """Count an update of a student's school or a guardian's children.

        If `outcome` is an exception, print it instead. That does not make the command fail.
        """
        if isinstance(outcome, SchoolSoftError):
            self._print_error(grant, outcome, "school or children not read again: ")
        else:
            self.profiles_updated += 1

    def add_stop(self, place: Place, errors: list[SchoolSoftError]) -> None:
        """Record that the command stopped calling a server, after the consecutive `errors`."""
        self.stops.append(_explain_stop(place, errors))

    def add_backlog(self, backlog: Backlog) -> None:
        """Record that the command gave up waiting for a server that limits calls."""
        self.stops.append(
            f"Gave up at {backlog.tenant}, which limits calls, with {len(backlog.pks)} left to do. "
            "Their tokens are kept. Run it again later, with a lower --rate."
        )

    def summarise(self) -> None:
        """Print the counts of what has been done so far."""
        self.progress.summarise(*map(self._label, Outcome))
        if self.profiles_updated:
            verb = "To read" if self.dry_run else "Read"
            self.stdout.write(f"{verb} the school or children again for {self.profiles_updated}.")
        if self.expired:
            verb = "To end" if self.dry_run else "Ended"
            self.stdout.write(f"{verb} {self.expired} that had expired with no refresh token.")

    def raise_if_failed(self, interrupted: bool) -> None:
        """Raise CommandError if the run was interrupted, gave up on a server, or failed a grant."""
        if interrupted:
            raise CommandError("Interrupted. Run it again to do the rest.")
        if self.stops:
            raise CommandError("\n".join(self.stops))
        if self.progress[self._label(Outcome.FAILED)]:
            raise CommandError("Some grants failed; see above.")

    def _label(self, outcome: Outcome) -> str:
        real, dry = outcome.value
        return str(dry if self.dry_run else real)

    def _print_error(self, grant: Grant, error: SchoolSoftError, prefix: str = "") -> None:
        name = type(error).__name__
        self.stderr.write(f"{grant._meta.label} {grant.pk}: {prefix}{name}: {error}")


def _explain_stop(place: Place, errors: list[SchoolSoftError]) -> str:
    """Return the message that says why the command stopped calling a server."""
    count = len(errors)
    refusals = sum(
        isinstance(error, ReauthenticationRequired) and not isinstance(error, Doubt)
        for error in errors
    )
    if refusals > count / 2:
        what = "refusals" if refusals == count else f"failures, {refusals} of them refusals,"
        return (
            f"Stopped after {count} {what} in a row at {place}. Each refusal erases a person's "
            "tokens, so a run stops in case the server is at fault. The next run goes on with the "
            f"rest. If these people have left, nothing is wrong: each new run gets past {count} "
            "more, so run it again until it finishes."
        )
    return (
        f"Stopped after {count} failures in a row at {place}: the service is down there, or has "
        "changed. Run schoolsoft_doctor. The next run tries again."
    )
