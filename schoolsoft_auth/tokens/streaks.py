"""Stop a run of refreshes at a server that keeps failing. Cron and the admin both use this."""

from ..exceptions import SchoolSoftError
from ..grants import Grant

# Each refusal erases a person's tokens. Without a limit, a fault at the server could erase those of
# a whole school.
MAX_FAILURES_IN_A_ROW = 20


class FailureStreaks:
    """Counts consecutive failures at each server, so that the caller can stop calling it."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.errors: dict[tuple[type, str], list[SchoolSoftError]] = {}

    def limit_reached(self, grant: Grant) -> bool:
        """Return whether the grant's school or provider has failed too many times in a row."""
        return len(self.errors.get((type(grant), grant.tenant), ())) >= self.limit

    def record(self, grant: Grant, error: SchoolSoftError | None) -> None:
        """Add `error` to the consecutive failures at the grant's school or provider.

        If `error` is None, reset the count instead. Do nothing once the limit has been reached.
        """
        if not self.limit_reached(grant):
            key = (type(grant), grant.tenant)
            self.errors[key] = [*self.errors.get(key, ()), error] if error else []
