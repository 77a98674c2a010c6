"""What long-running commands print: a progress line, a summary, and why the database failed."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from django.core.management.base import BaseCommand, CommandError
from django.db import InterfaceError, OperationalError


@contextmanager
def explain_database_failure() -> Iterator[None]:
    """Raise CommandError with the cause if the database fails in the block, as at a restart.

    Django then prints one line instead of a traceback, and exits with a failing status.
    """
    try:
        yield
    except (InterfaceError, OperationalError) as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise CommandError(
            f"The database failed ({cause}). Run it again to do the rest."
        ) from error


class Progress(Counter[str]):
    """Counts outcomes by name. On a terminal, it also shows a line such as "12 of 500"."""

    def __init__(self, command: BaseCommand, expected: int) -> None:
        super().__init__()
        self.out = command.stdout
        self.expected = expected
        self.shown_at = 0.0

    def add(self, outcome: str, count: int = 1) -> None:
        """Count an outcome, and update the progress line at most ten times per second."""
        self[outcome] += count
        if self.out.isatty() and time.monotonic() - self.shown_at > 0.1:
            self.shown_at = time.monotonic()
            self.out.write(f"\r{self.total()} of {self.expected}", ending="")
            self.out.flush()

    def summarise(self, *outcomes: str) -> None:
        """Erase the progress line, and print the count for each of these outcomes."""
        if self.shown_at:
            self.out.write("\r\x1b[K", ending="")
        self.out.write(", ".join(f"{self[outcome]} {outcome}" for outcome in outcomes) + ".")
