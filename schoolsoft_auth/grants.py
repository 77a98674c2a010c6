"""What a SchoolSoft account and an OAuth 2.0 connection have in common: a pair of tokens."""

import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any, Self, TypeVar

from django.conf import settings
from django.db import models, router
from django.db.models import F, Q
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from .conf import conf
from .exceptions import ReauthenticationRequired, SchoolSoftError
from .fields import EncryptedTextField, Unreadable
from .storage.saving import SecretsModel
from .wire.parsing import Tokens

# Column values for an UPDATE.
Changes = dict[str, object]
# The part of a grant that a refresh replaces. An account has other parts: its sets of cookies.
TOKENS = "tokens"


def nonce() -> str:
    return secrets.token_hex(16)


class State(models.TextChoices):
    ACTIVE = "active"
    DEAD = "dead"
    DISCONNECTED = "disconnected"


IN_DOUBT = Q(state=State.ACTIVE, doubted_at__gt=F("refreshed_at"))


class Status(models.TextChoices):
    VALID = "valid", _("Valid")
    EXPIRING = "expiring", _("Expiring")
    EXPIRED = "expired", _("Expired, renewable")
    NEEDS_SIGN_IN = "needs_sign_in", _("Needs sign-in")
    DISCONNECTED = "disconnected", _("Disconnected")
    UNREADABLE = "unreadable", _("Unreadable")


class Grant(SecretsModel):
    access_token = EncryptedTextField(blank=True, editable=False)
    refresh_token = EncryptedTextField(blank=True, editable=False)
    expires_at = models.DateTimeField(_("expires"), null=True, blank=True, db_index=True)
    # With USE_TZ=False: which of the two 02:30s it is on the night that summer time ends.
    expires_fold = models.PositiveSmallIntegerField(default=0, editable=False)
    lifetime = models.PositiveIntegerField(null=True, editable=False)
    state = models.CharField(max_length=16, default=State.ACTIVE.value, editable=False)
    created_at = models.DateTimeField(_("created"), default=timezone.now, editable=False)
    refreshed_at = models.DateTimeField(_("last refresh"), default=timezone.now, editable=False)
    last_error = models.CharField(max_length=64, blank=True, editable=False)
    last_error_at = models.DateTimeField(null=True, editable=False)
    # A digest of the part that the failed call was for.
    last_error_part = models.CharField(max_length=32, default="", db_default="", editable=False)
    # The first unclear answer to a refresh. Read `in_doubt_since`: old code never clears this.
    doubted_at = models.DateTimeField(null=True, editable=False)
    # New at each refresh, sign-in and disconnect, so that a slower writer finds out that it lost.
    revision = models.CharField(max_length=32, default=nonce, editable=False)
    # See tokens/lease.py.
    lease_count = models.PositiveBigIntegerField(default=0, editable=False)
    lease_until = models.FloatField(default=0, editable=False)

    # Each kind of grant has a field for these.
    user: Any
    user_id: object

    class Meta:
        abstract = True

    # What each kind of grant decides for itself.

    @property
    def root_url(self) -> str:
        """The only place that the token may be sent to."""
        raise NotImplementedError

    @property
    def tenant(self) -> str:
        """The name of that place."""
        raise NotImplementedError

    def require_allowed(self) -> None:
        """Raise NotAllowed if the settings no longer admit this grant."""
        raise NotImplementedError

    def fetch_tokens(self, scopes: Sequence[str]) -> Changes:
        """Spend the refresh token. Only tokens/renewal.py may call this, under the lease."""
        raise NotImplementedError

    def disconnect(self) -> None:
        raise NotImplementedError

    def unusable(self, detail: str) -> SchoolSoftError:
        """Return the exception that asks the person for a new grant."""
        return ReauthenticationRequired(detail)

    def explain(self, error: SchoolSoftError) -> SchoolSoftError:
        """Add to `error` what its page needs to know of this grant."""
        return error

    def on_overtaken(self, changes: Changes) -> None:
        """Called with new tokens that were not stored, since a sign-in or disconnect came first."""

    def on_refreshed(self) -> None:
        """Called once, when new tokens have been stored."""

    def on_death(self) -> None:
        """Called once, when the grant can no longer be renewed."""

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except SchoolSoftError as error:
            self.explain(error)
            raise

    # Reading.

    @classmethod
    def rows(cls) -> models.QuerySet[Self]:
        """Every row, from the primary database: a replica may still hold a spent token."""
        return cls._base_manager.using(router.db_for_write(cls))

    @property
    def row(self) -> models.QuerySet[Self]:
        """This grant's row. In another tenant's schema, its primary key is someone else's."""
        return self.rows().filter(pk=self.pk, user=self.user_id, created_at=self.created_at)

    def version(self, part: str) -> str:
        """Return a value that changes when `part` is replaced, or "" if it needs replacing."""
        return "" if self.is_due else self.revision

    @property
    def expiry_timestamp(self) -> float:
        return self.expires_at.replace(fold=self.expires_fold).timestamp() if self.expires_at else 0

    @property
    def expires_in(self) -> float:
        """Seconds until the access token expires; negative once it has."""
        return self.expiry_timestamp - time.time()

    @property
    def is_due(self) -> bool:
        left = self.expires_in
        if self.lifetime and left > self.lifetime / 2:
            return False
        return left <= (conf.REFRESH_MARGIN if self.refresh_token else 0)

    @property
    def in_doubt_since(self) -> datetime | None:
        since = self.doubted_at if self.state == State.ACTIVE else None
        return since if since and since > self.refreshed_at else None

    @property
    def is_readable(self) -> bool:
        return Unreadable not in map(type, vars(self).values())

    @property
    def status(self) -> Status:
        if self.state != State.ACTIVE:
            return Status.NEEDS_SIGN_IN if self.state == State.DEAD else Status.DISCONNECTED
        if not self.is_readable:
            return Status.UNREADABLE
        if self.expires_in <= 0:
            return Status.EXPIRED if self.refresh_token else Status.NEEDS_SIGN_IN
        return Status.EXPIRING if self.expires_in <= conf.REFRESH_MARGIN else Status.VALID

    @property
    def needs_sign_in(self) -> bool:
        """Whether a new grant is, or may be, the only cure."""
        works = self.status in (Status.VALID, Status.EXPIRING, Status.EXPIRED)
        return not works or self.in_doubt_since is not None

    @staticmethod
    def status_conditions() -> dict[str, Q]:
        """`status` for the database, which cannot tell what is unreadable."""
        now = timezone.now()
        soon = now + timedelta(seconds=conf.REFRESH_MARGIN)
        active, live = Q(state=State.ACTIVE), Q(expires_at__gt=now)
        return {
            Status.VALID: active & Q(expires_at__gt=soon),
            Status.EXPIRING: active & live & Q(expires_at__lte=soon),
            Status.EXPIRED: active & ~live & ~Q(refresh_token=""),
            Status.NEEDS_SIGN_IN: Q(state=State.DEAD) | (active & ~live & Q(refresh_token="")),
            Status.DISCONNECTED: Q(state=State.DISCONNECTED),
        }

    def require_usable(self) -> None:
        if self.state != State.ACTIVE:
            raise self.unusable(f"The grant is {self.state}.")
        if not self.is_readable:
            raise self.unusable("No key opens the tokens. Check SCHOOLSOFT_ENCRYPTION_KEYS.")
        self.require_allowed()

    # Writing.

    @staticmethod
    def granted(tokens: Tokens, previous_refresh_token: str = "") -> Changes:
        expiry = datetime.fromtimestamp(
            time.time() + tokens.lifetime, UTC if settings.USE_TZ else None
        )
        return {
            "access_token": tokens.access_token,
            "refresh_token": tokens.refresh_token or previous_refresh_token,
            "expires_at": expiry,
            "expires_fold": expiry.fold,
            "lifetime": tokens.lifetime,
            "state": State.ACTIVE,
            "refreshed_at": timezone.now(),
            "last_error": "",
            "last_error_at": None,
            "doubted_at": None,
            "revision": nonce(),
            "lease_until": 0,
        }

    @staticmethod
    def failed(error: BaseException) -> Changes:
        return {"last_error": type(error).__name__[:64], "last_error_at": timezone.now()}

    @classmethod
    def erased(cls, state: State) -> Changes:
        blanks = dict.fromkeys(cls._encrypted_fields(), "")
        # Death keeps the revision: if a slower worker did get new tokens, they still count.
        revision = {"revision": nonce()} if state == State.DISCONNECTED else {}
        return {**blanks, **revision, "state": state, "expires_at": None, "lease_until": 0}


G = TypeVar("G", bound=Grant)
