"""A client's hold on one user's grant."""

from collections.abc import Callable
from typing import Any, Generic

from asgiref.sync import sync_to_async
from django.views.decorators.debug import sensitive_variables

from ..exceptions import Inactive, ProtocolError, SchoolSoftError, Unavailable
from ..storage import threads
from . import renewal
from .lease import G


class Keeper(Generic[G]):
    """Loads the row when it is first needed, and keeps the newest copy that it has seen.

    With `reread`, as in a job that may run for hours, each use reads the row again, so that a
    disconnect takes effect at the next call.
    """

    def __init__(
        self,
        get_user: Callable[[], Any],
        find: Callable[[Any], G | None],
        missing: Callable[[], SchoolSoftError],
        *,
        reread: bool,
    ) -> None:
        self.get_user, self.find, self.missing, self.reread = get_user, find, missing, reread
        self.grant: G | None = None
        self.approved: G | None = None
        self.loaded_for: object = None
        self.failed_revision = ""

    def peek(self) -> G | None:
        """Return the row as last seen, in whatever state."""
        # The user is asked for each time: login() and REST framework change it within a request.
        user = self.get_user()
        if user is not self.loaded_for:
            self.grant = self.find(user) if user is not None and user.is_authenticated else None
            self.loaded_for = user
        return self.grant

    def forget(self) -> None:
        self.loaded_for = None

    def require(self) -> G:
        if self.reread:
            self.forget()
        if (grant := self.peek()) is None:
            raise self.missing()
        if grant is not self.approved:
            if not self.get_user().is_active:
                raise Inactive
            grant.require_usable()
            self.approved = grant
        return grant

    @sensitive_variables()
    def use(self, step: Callable[[G], G]) -> G:
        """Run `step` on the usable row, and keep the row that it returns."""
        return self._apply(step, self.require())

    async def ause(self, step: Callable[[G], G]) -> G:
        grant = await sync_to_async(self.require)()
        return await threads.run_with_database(grant.row.db, lambda: self._apply(step, grant))

    def _apply(self, step: Callable[[G], G], grant: G) -> G:
        try:
            self.grant = grant = step(grant)
        except SchoolSoftError:
            self.forget()
            raise
        return grant

    def with_token(self, grant: G) -> G:
        """The step that readies the access token. An early refresh may fail: the token is good."""
        if grant.revision == self.failed_revision and grant.expires_in > 0:
            return grant
        try:
            return renewal.when_due(grant)
        except (Unavailable, ProtocolError):
            if grant.expires_in <= 0:
                raise
        self.failed_revision = grant.revision
        return grant
