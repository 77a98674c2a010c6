"""Refresh or disconnect grants, and word what happened to each for an administrator.

An exception's own `message` is not used here, because it is written for the visitor.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from django.contrib import messages
from django.db.models import QuerySet
from django.db.models.functions import Coalesce, Greatest
from django.utils.timesince import timesince
from django.utils.translation import gettext

from .. import exceptions
from ..accounts import ending
from ..exceptions import SchoolSoftError
from ..grants import Grant, Lifecycle
from ..pages.wording import when_to_retry, with_real_wait
from ..storage.batches import in_batches
from ..tokens.refresh import refresh
from ..tokens.streaks import MAX_FAILURES_IN_A_ROW, FailureStreaks

# "Refresh now" skips a server after this many consecutive Unavailable errors, so that it has time
# left for the others.
MAX_OUTAGES = 3
# It starts no refresh after this many seconds. A web server kills a worker that takes too long,
# gunicorn after 30 seconds, and a refresh that is killed loses its token.
MAX_SECONDS = 15


@dataclass(frozen=True)
class Outcome:
    """What an action did with a grant. Grants with equal outcomes share one message."""

    level: int
    text: str
    # The entry for the admin's history. It is empty if the action left the grant alone.
    history: str = ""


class RefreshRun:
    """One use of "Refresh now". It stops calling a server that keeps failing."""

    def __init__(self) -> None:
        self.outages = FailureStreaks(MAX_OUTAGES, by_role=False)
        self.failures = FailureStreaks(MAX_FAILURES_IN_A_ROW, by_role=True)
        self.deadline = time.monotonic() + MAX_SECONDS
        self.not_tried = 0
        # The time since the next grant's last attempt, in words. `not_tried` is about the same in
        # every run, so only this shows when repeated runs have reached every grant.
        self.longest_wait = ""

    def while_there_is_time(self, queryset: QuerySet[Any]) -> Iterator[Grant]:
        """Yield grants until the deadline, and then set `not_tried` to the number that are left.

        Those that were tried longest ago come first, so that another run goes on with the rest.
        """
        last_attempt = Greatest("refreshed_at", Coalesce("last_error_at", "refreshed_at"))
        total = queryset.count()
        for done, grant in enumerate(in_batches(queryset.order_by(last_attempt, "pk"))):
            if time.monotonic() > self.deadline:
                self.not_tried = total - done
                tried_at = max(grant.refreshed_at, grant.last_error_at or grant.refreshed_at)
                self.longest_wait = timesince(tried_at, depth=1)
                return
            yield grant

    def refresh(self, grant: Grant, server: str) -> Outcome:
        """Refresh the grant if that can work. `server` is the name to call its server by."""
        outcome = _cannot_refresh(grant, server) or self._stopped(grant)
        if outcome:
            return outcome
        if not grant.refresh_token:
            return _end_expired(grant, server)
        try:
            result = refresh(grant, deadline=self.deadline)
        except SchoolSoftError as error:
            self._count(grant, error)
            return _refresh_failure(grant, error, server)
        self._count(grant, None)
        if not result.by_this_worker:
            return _changed_meanwhile()
        return Outcome(messages.SUCCESS, "", gettext("Refreshed."))

    def _count(self, grant: Grant, error: SchoolSoftError | None) -> None:
        self.failures.record(grant, error)
        self.outages.record(grant, error if isinstance(error, exceptions.Unavailable) else None)

    def _stopped(self, grant: Grant) -> Outcome | None:
        """Return an outcome if earlier failures mean that this grant must not be tried."""
        if self.outages.limit_reached(grant):
            text = gettext(
                "Not tried, because %(limit)d calls in a row failed at %(tenant)s. Try again later."
            )
            return Outcome(messages.WARNING, text % {"limit": MAX_OUTAGES, "tenant": grant.tenant})
        if self.failures.limit_reached(grant):
            text = gettext(
                "Not tried, because %(limit)d refreshes in a row failed at %(tenant)s. The server "
                "may be at fault, so read the site's log before you try again."
            )
            values = {"limit": MAX_FAILURES_IN_A_ROW, "tenant": grant.tenant}
            return Outcome(messages.WARNING, text % values)
        return None


def _cannot_refresh(grant: Grant, server: str) -> Outcome | None:
    """Return the reason to leave the grant alone, or None if there is none."""
    level = messages.WARNING
    if not grant.is_active:
        level = messages.INFO
        text = gettext(
            "Nothing to do, because the tokens are already erased. Only the user can get new "
            "ones, by signing in to %(server)s from this site."
        )
    elif not grant.is_readable:
        text = gettext(
            "Not refreshed, because no key can decrypt the tokens. Put the old key back in "
            "SCHOOLSOFT_ENCRYPTION_KEYS or SECRET_KEY_FALLBACKS."
        )
    elif not _is_allowed(grant):
        text = gettext(
            "Not refreshed, because the site's settings no longer allow the school, role or "
            "provider. Use Disconnect to erase the tokens."
        )
    elif not grant.user.is_active:
        text = gettext(
            "Not refreshed, because the user is inactive. Make the user active, or use Disconnect "
            "to erase the tokens."
        )
    elif not grant.refresh_token and grant.expires_in > 0:
        level = messages.INFO
        text = gettext(
            "Nothing to do, because %(server)s gave no refresh token. The access token is kept."
        )
    else:
        return None
    return Outcome(level, text % {"server": server})


def _is_allowed(grant: Grant) -> bool:
    try:
        grant.require_allowed()
    except exceptions.NotAllowed:
        return False
    return True


def _end_expired(grant: Grant, server: str) -> Outcome:
    """Erase an expired access token that has no refresh token, as cron does."""
    if not ending.end_if_expired(grant):
        return _changed_meanwhile()
    text = gettext("The access token has expired, and there is no refresh token.")
    return _erased(text, server)


def _refresh_failure(grant: Grant, error: SchoolSoftError, server: str) -> Outcome:
    """Return the outcome of a refresh that raised `error`.

    This reads the row again, because the error does not say whether the tokens were erased.
    """
    current = grant.row.first()
    if current is None or current.state == Lifecycle.DISCONNECTED:
        return _changed_meanwhile()
    if current.state == Lifecycle.DEAD:
        if issubclass(exceptions.class_named(current.last_error), exceptions.Doubt):
            text = gettext("%(server)s has given unclear answers for a week.")
        else:
            text = gettext("%(server)s refused the refresh token.")
        return _erased(text % {"server": server}, server)
    if current.lease_until > time.time():
        text = gettext("Another request or job is renewing the tokens. Look again in a minute.")
        return Outcome(messages.INFO, text)
    values = {"server": server, "error": type(error).__name__}
    return _failed(_why_not_refreshed(error) % values)


def _why_not_refreshed(error: SchoolSoftError) -> str:
    """Return the text for an error that erased nothing. The caller fills in its placeholders."""
    if isinstance(error, exceptions.RateLimited):
        text = gettext("%(server)s is limiting this site's calls. The tokens are kept.")
        return f"{text} {when_to_retry(error)}"
    if isinstance(error, exceptions.Unavailable):
        text = gettext("%(server)s is not answering. The tokens are kept. Try again in a minute.")
        return with_real_wait(text, error)
    if isinstance(error, exceptions.Doubt):
        return gettext(
            "%(server)s gave an unclear answer, so the tokens are in doubt. They are erased if "
            "that goes on for a week. The site's log has the details."
        )
    if isinstance(error, exceptions.OverrideFailed):
        return gettext(
            "The class in SCHOOLSOFT_PROTOCOL failed, so nothing was sent. The site's log has the "
            "details."
        )
    # Compare the summary, to include the errors of oauth2/, which this package may not import.
    if error.summary == exceptions.ClientRefused.summary:
        return gettext(
            "%(server)s does not accept this site's settings, such as its client id. The tokens "
            "are kept. The site's log has the details."
        )
    return gettext(
        "The refresh did not work (%(error)s). The tokens are kept. The site's log has the details."
    )


def _erased(cause: str, server: str) -> Outcome:
    text = gettext(
        "The tokens are now erased. Only the user can get new ones, by signing in to %(server)s "
        "from this site."
    )
    return _failed(f"{cause} {text % {'server': server}}")


def _failed(text: str) -> Outcome:
    return Outcome(messages.ERROR, text, gettext("Failed: %(reason)s") % {"reason": text})


def _changed_meanwhile() -> Outcome:
    text = gettext("Nothing to do, because another request or job has just changed the tokens.")
    return Outcome(messages.INFO, text)


def disconnect(grant: Grant, server: str) -> Outcome:
    """Disconnect the grant if it is still connected. `server` is the name to call its server by."""
    # Read the row again, because it may have changed while the earlier rows were handled.
    current = grant.row.first()
    if current is None:
        return _changed_meanwhile()
    not_revoked = gettext(
        "The tokens are erased here, but %(server)s has not confirmed revoking them, and may still "
        "honour them. Ask the user to remove this site's access at %(server)s."
    ) % {"server": server}
    if not getattr(current, "can_disconnect", current.state != Lifecycle.DISCONNECTED):
        if current.last_error == exceptions.RevocationFailed.__name__:
            return Outcome(messages.WARNING, not_revoked)
        return Outcome(messages.INFO, gettext("Already disconnected, so there was nothing to do."))
    done = gettext("Disconnected.")
    try:
        grant.disconnect()
    except exceptions.RevocationFailed:
        return Outcome(messages.WARNING, not_revoked, f"{done} {not_revoked}")
    return Outcome(messages.SUCCESS, "", done)
