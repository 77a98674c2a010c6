"""What the commands share: checking numbers, and saying how it went."""

import argparse
import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from django.core.management.base import BaseCommand


def positive(kind: Callable[[str], Any]) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be more than 0, not {text}")
        return kind(text)

    return number


class Progress(Counter[str]):
    """Counts outcomes. On a terminal it also keeps one line up to date."""

    def __init__(self, command: BaseCommand, expected: int) -> None:
        super().__init__()
        self.out, self.expected, self.shown_at = command.stdout, expected, 0.0

    def add(self, outcome: str, count: int = 1) -> None:
        self[outcome] += count
        if self.out.isatty() and time.monotonic() - self.shown_at > 0.1:
            self.shown_at = time.monotonic()
            self.out.write(f"\r{self.total()} of {self.expected}", ending="")
            self.out.flush()

    def summarise(self, *outcomes: str) -> None:
        if self.shown_at:
            self.out.write("\r\x1b[K", ending="")
        self.out.write(", ".join(f"{self[outcome]} {outcome}" for outcome in outcomes) + ".")
