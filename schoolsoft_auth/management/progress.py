"""The progress line and the summary that long-running commands print."""

import time
from collections import Counter

from django.core.management.base import BaseCommand


class Progress(Counter[str]):
    """Counts outcomes by name. On a terminal, it also shows a line such as "12 of 500"."""

    def __init__(self, command: BaseCommand, expected: int) -> None:
        super().__init__()
        self.out, self.expected, self.shown_at = command.stdout, expected, 0.0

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
