"""Set a tenant's tasks aside while it limits calls, so that cron can go on with the others."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from ...grants import Grant

# Cron gives a tenant up after this many waits in a row that let no call through.
MAX_WAITS_IN_VAIN = 3
# Cron begins no wait after running for this many seconds, so that it ends before its next run.
MAX_RUN = 6 * 3600


@dataclass
class Backlog:
    """The grants that are waiting for one tenant or provider to accept calls again."""

    model: type[Grant]
    tenant: str
    # Only the primary keys are kept, because the rows may change during the wait.
    pks: deque[object] = field(default_factory=deque)
    # The end of the wait as a time.monotonic(), or None while calls may be made.
    until: float | None = None
    waits_in_vain: int = 0
    # The waits in a row that reading a school or children has begun. That route may have a limit
    # of its own, which must not hold up the refreshes.
    waits_for_profiles: int = 0

    @property
    def skips_profiles(self) -> bool:
        """Whether cron has given up reading schools and children here."""
        return self.waits_for_profiles > MAX_WAITS_IN_VAIN

    def add(self, grant: Grant, seconds: int) -> None:
        """Put a grant that got a 429 last in the backlog, and make no call for `seconds`."""
        self.pks.append(grant.pk)
        self.until = max(self.until or 0, time.monotonic() + seconds)

    @property
    def seconds_left(self) -> float:
        """The time until calls may be made again."""
        return max(0, (self.until or 0) - time.monotonic())

    def resume(self) -> Iterator[object]:
        """Take and yield the primary keys, until add() begins another wait."""
        self.until = None
        self.waits_in_vain += 1  # The caller resets this when a call gets through.
        while self.pks and self.until is None:
            yield self.pks.popleft()


class Backlogs:
    """The backlog of each tenant in one run of schoolsoft_refresh."""

    def __init__(self) -> None:
        self._backlogs: dict[tuple[type[Grant], str], Backlog] = {}
        self._last_wait = time.monotonic() + MAX_RUN

    def of(self, grant: Grant) -> Backlog:
        """Return the backlog of the grant's tenant or provider."""
        key = type(grant), grant.tenant
        return self._backlogs.setdefault(key, Backlog(*key))

    def unfinished(self) -> list[Backlog]:
        """Return the backlogs that hold any grant."""
        return [backlog for backlog in self._backlogs.values() if backlog.pks]

    def next_to_resume(self) -> Backlog | None:
        """Return the backlog whose wait ends first, or None if none is worth waiting for."""
        hopeful = [each for each in self.unfinished() if each.waits_in_vain < MAX_WAITS_IN_VAIN]
        if time.monotonic() > self._last_wait:
            hopeful = [each for each in hopeful if not each.seconds_left]
        return min(hopeful, key=lambda backlog: backlog.seconds_left, default=None)
