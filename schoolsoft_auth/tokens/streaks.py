"""Stop a run of refreshes at a server that keeps failing. Cron and the admin both use this."""

from typing import NamedTuple

from ..exceptions import SchoolSoftError
from ..grants import Grant

# Each refusal erases a person's tokens. Without a limit, a fault at the server could erase those of
# a whole school.
MAX_FAILURES_IN_A_ROW = 20


class Place(NamedTuple):
    """Where a streak is counted. `role` is empty if the streak covers the whole tenant."""

    model: type[Grant]
    tenant: str
    role: str

    def __str__(self) -> str:
        return f"{self.tenant} ({self.role})" if self.role else self.tenant


class FailureStreaks:
    """Counts consecutive failures at each server, so that the caller can stop calling it.

    With `by_role`, each role has its own count. A fault can refuse only guardians, for example, and
    the students' successes must not hide that.
    """

    def __init__(self, limit: int, *, by_role: bool) -> None:
        self.limit = limit
        self.by_role = by_role
        self.errors: dict[Place, list[SchoolSoftError]] = {}

    def place_of(self, grant: Grant) -> Place:
        """Return where the grant's failures are counted."""
        role = getattr(grant, "role", "") if self.by_role else ""
        return Place(type(grant), grant.tenant, role)

    def limit_reached(self, grant: Grant) -> bool:
        """Return whether there have been too many failures in a row at the grant's place."""
        return len(self.errors.get(self.place_of(grant), ())) >= self.limit

    def record(self, grant: Grant, error: SchoolSoftError | None) -> None:
        """Add `error` to the consecutive failures at the grant's place.

        If `error` is None, reset the count instead. Do nothing once the limit has been reached.
        """
        if not self.limit_reached(grant):
            place = self.place_of(grant)
            self.errors[place] = [*self.errors.get(place, ()), error] if error else []
