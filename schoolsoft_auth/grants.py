"""The abstract model behind SchoolSoftAccount, and behind Connection for other providers.

A grant is the access token and the refresh token that one user has allowed the site to hold.
"""

import dataclasses
import logging
import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any, ClassVar, Protocol, Self, TypeVar

from django.conf import settings
from django.contrib.auth import get_user_model
from django.db import models, router
from django.db.models import F, Q
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from .conf import conf
from .exceptions import ReauthenticationRequired, SchoolSoftError
from .fields import EncryptedTextField, Unreadable
from .http.parsing import Tokens
from .logs import log_failure
from .saving import SecretsModel

# Field names and their new values, to be passed to QuerySet.update().
Changes = dict[str, object]
G = TypeVar("G", bound="Grant")


def nonce() -> str:
    """Return 32 random hex digits. The migrations refer to this function by its import path."""
    return secrets.token_hex(16)


class Lifecycle(models.TextChoices):
    """The values of the `state` column. Only an active grant has tokens."""

    ACTIVE = "active"
    # The server has refused the refresh token, or the access token has expired and there is no
    # refresh token.
    DEAD = "dead"
    # The tokens were erased by a call to disconnect().
    DISCONNECTED = "disconnected"


class Status(models.TextChoices):
    """The values of `Grant.status`, which is computed from the row and the current time."""

    VALID = "valid", _("Valid")
    EXPIRING = "expiring", _("Expiring")
    EXPIRED = "expired", _("Expired, renewable")
    NEEDS_SIGN_IN = "needs_sign_in", _("Needs sign-in")
    DISCONNECTED = "disconnected", _("Disconnected")
    UNREADABLE = "unreadable", _("Unreadable")


# Selects the rows whose tokens may or may not work: a refresh got a reply that was neither new
# tokens nor a clear refusal, and no refresh has succeeded since.
IN_DOUBT = Q(state=Lifecycle.ACTIVE, doubted_at__gt=F("refreshed_at"))


class Server(Protocol):
    """The server that issued a grant's tokens: SchoolSoft, or an OAuth 2.0 provider."""

    @property
    def root_url(self) -> str:
        """The base URL. The access token may be sent only to URLs that start with it."""

    @property
    def headers(self) -> Mapping[str, str]:
        """The site's extra headers for every call to this server."""

    @property
    def can_revoke(self) -> bool:
        """Whether the server has an endpoint for revoking tokens."""

    def refresh(self, refresh_token: str, scopes: Sequence[str] = ()) -> Tokens:
        """Return new tokens. Raise ReauthenticationRequired if the refresh token is refused."""

    def revoke(self, token: str, token_type: str) -> None:
        """Ask the server to revoke a token. Raise SchoolSoftError if it does not confirm."""


class GrantQuerySet(models.QuerySet[G]):
    """The queryset behind `SchoolSoftAccount.objects` and `Connection.objects`."""

    def usable(self) -> Self:
        """Return the active users' rows whose access token is valid or can be refreshed.

        A call can still fail, for example if the server refuses the refresh token.
        """
        can_work = Q(expires_at__gt=timezone.now()) | ~Q(refresh_token="")
        rows = self.filter(can_work, state=Lifecycle.ACTIVE)
        has_flag = any(field.name == "is_active" for field in get_user_model()._meta.fields)
        return rows.filter(user__is_active=True) if has_flag else rows


class GrantManager(models.Manager[G]):
    """The default manager. It does not use as_manager(), so that type checkers can see usable()."""

    def get_queryset(self) -> GrantQuerySet[G]:
        """Return all rows."""
        return GrantQuerySet(self.model, using=self._db)

    def usable(self) -> GrantQuerySet[G]:
        """Return the active users' rows whose access token is valid or can be refreshed."""
        return self.get_queryset().usable()


class Grant(SecretsModel):
    """One user's tokens for one server, with their expiry and the last error in renewing them."""

    access_token = EncryptedTextField(blank=True, editable=False)
    refresh_token = EncryptedTextField(blank=True, editable=False)
    expires_at = models.DateTimeField(_("expires"), null=True, blank=True, db_index=True)
    # The datetime.fold of expires_at. With USE_TZ=False, it tells apart the local times that occur
    # twice when daylight saving time ends.
    expires_fold = models.PositiveSmallIntegerField(default=0, editable=False)
    # The access token's whole lifetime, in seconds.
    lifetime = models.PositiveIntegerField(null=True, editable=False)
    state = models.CharField(max_length=16, default=Lifecycle.ACTIVE.value, editable=False)
    created_at = models.DateTimeField(_("created"), default=timezone.now, editable=False)
    refreshed_at = models.DateTimeField(_("last refresh"), default=timezone.now, editable=False)
    # The class name of the exception that the last failed renewal raised.
    last_error = models.CharField(max_length=64, blank=True, editable=False)
    last_error_at = models.DateTimeField(null=True, editable=False)
    # A hash that says which credentials failed to renew: the tokens, or one set of cookies.
    last_error_part = models.CharField(max_length=32, default="", db_default="", editable=False)
    # The time of the first refresh whose reply did not show whether the tokens still work. Use the
    # property `in_doubt_since`, because this column is not always cleared by a later success.
    doubted_at = models.DateTimeField(null=True, editable=False)
    # A random value for optimistic locking. It changes at each refresh, sign-in and disconnect.
    revision = models.CharField(max_length=32, default=nonce, editable=False)
    # The refresh lock (tokens/lock.py): how often it has been taken, and when it expires.
    lease_count = models.PositiveBigIntegerField(default=0, editable=False)
    lease_until = models.FloatField(default=0, editable=False)

    # Each subclass defines `user` as a foreign key or a one-to-one field.
    user: Any
    user_id: object

    objects: ClassVar[GrantManager[Self]] = GrantManager()

    # The columns that personal_data() returns as they are. Subclasses add their own.
    personal_fields: ClassVar[tuple[str, ...]] = (
        "state",
        "created_at",
        "refreshed_at",
        "expires_at",
        "last_error",
        "last_error_at",
        "doubted_at",
    )

    class Meta:
        abstract = True

    def disconnect(self) -> None:
        """Erase the tokens, and withdraw the access that came with them.

        For a SchoolSoftAccount, this ends the user's SchoolSoft sessions and takes them out of the
        groups in SCHOOLSOFT_GROUPS. If the account was attached to an existing Django user
        (`is_link`), the account's row is deleted.

        For a Connection to another provider, this revokes the tokens there, and raises
        RevocationFailed if the provider does not confirm.
        """
        from .accounts import ending  # Imported here, because that module imports the models.

        ending.disconnect(self)

    disconnect.alters_data = True  # type: ignore[attr-defined]

    def personal_data(self) -> dict[str, Any]:
        """Return what this row says about the person, ready for json.dumps(), without secrets."""
        data = {name: getattr(self, name) for name in self.personal_fields}
        return {name: v.isoformat() if isinstance(v, datetime) else v for name, v in data.items()}

    @property
    def server(self) -> Server:
        """The server that issued the tokens. Subclasses must implement this."""
        raise NotImplementedError

    @property
    def tenant(self) -> str:
        """The school's slug or the provider's name. Subclasses must implement this."""
        raise NotImplementedError

    def require_allowed(self) -> None:
        """Raise NotAllowed if the settings no longer list this grant's school, role or provider.

        Subclasses must implement this.
        """
        raise NotImplementedError

    def reauthentication_error(self, detail: str) -> SchoolSoftError:
        """Return the exception that asks the user to sign in again. `detail` is for the log."""
        return ReauthenticationRequired(detail)

    @contextmanager
    def labelling_errors(self) -> Iterator[None]:
        """Return a context manager that does nothing.

        The Connection subclass overrides this, to add its provider's name to errors from the block.
        """
        yield

    @classmethod
    def rows(cls) -> models.QuerySet[Self]:
        """Return all rows from the primary database. A replica could hold an outdated token."""
        return cls._base_manager.using(router.db_for_write(cls._meta.concrete_model or cls))

    @property
    def row(self) -> models.QuerySet[Self]:
        """A queryset that matches only this grant's row, on the primary database.

        It also filters on the user and the creation time. With django-tenants, a query in the
        wrong schema then finds nothing, instead of another person's row with the same id.
        """
        return self.rows().filter(pk=self.pk, user=self.user_id, created_at=self.created_at)

    @property
    def unchanged_row(self) -> models.QuerySet[Self]:
        """A queryset that matches this grant's row only while it still holds the same tokens.

        An update through it does nothing after another refresh, a sign-in or a disconnect.
        """
        return self.row.filter(revision=self.revision, state=Lifecycle.ACTIVE)

    @property
    def is_active(self) -> bool:
        """Whether the grant still has its tokens, rather than having had them erased."""
        return self.state == Lifecycle.ACTIVE

    @property
    def expiry_timestamp(self) -> float:
        """The access token's expiry as a Unix timestamp, or 0 if there is no token."""
        return self.expires_at.replace(fold=self.expires_fold).timestamp() if self.expires_at else 0

    @property
    def expires_in(self) -> float:
        """The seconds until the access token expires. The value is negative once it has."""
        return self.expiry_timestamp - time.time()

    @property
    def needs_refresh(self) -> bool:
        """Whether the access token has expired, or is about to.

        "About to" means within SCHOOLSOFT_REFRESH_MARGIN seconds, or within half the token's
        lifetime if that is less. A token that cannot be refreshed is used until it really expires.
        """
        left = self.expires_in
        if self.lifetime and left > self.lifetime / 2:
            return False
        return left <= (conf.REFRESH_MARGIN if self.refresh_token else 0)

    @property
    def in_doubt_since(self) -> datetime | None:
        """The time at which it became unclear whether the tokens still work.

        That happens when a refresh gets a reply that is neither new tokens nor a clear refusal.
        This is None if there has been no such reply since the last successful refresh.
        """
        since = self.doubted_at if self.is_active else None
        return since if since and since > self.refreshed_at else None

    @property
    def secrets(self) -> list[str]:
        """The credentials that a call can send, and that a reply could therefore echo."""
        return [self.access_token, *self.server.headers.values()]

    @property
    def is_readable(self) -> bool:
        """Whether the configured keys could decrypt all of the row's encrypted fields."""
        return Unreadable not in map(type, vars(self).values())

    @property
    def status(self) -> Status:
        """The condition of the tokens right now, as the admin shows it."""
        if not self.is_active:
            return Status.NEEDS_SIGN_IN if self.state == Lifecycle.DEAD else Status.DISCONNECTED
        if not self.is_readable:
            return Status.UNREADABLE
        if self.expires_in <= 0:
            return Status.EXPIRED if self.refresh_token else Status.NEEDS_SIGN_IN
        return Status.EXPIRING if self.expires_in <= conf.REFRESH_MARGIN else Status.VALID

    @property
    def needs_sign_in(self) -> bool:
        """Whether to ask the user to sign in again: the tokens are unusable, or might be."""
        works = self.status in (Status.VALID, Status.EXPIRING, Status.EXPIRED)
        return not works or self.in_doubt_since is not None

    @staticmethod
    def status_conditions() -> dict[str, Q]:
        """Return a Q object for each status, except UNREADABLE, which SQL cannot detect."""
        now = timezone.now()
        soon = now + timedelta(seconds=conf.REFRESH_MARGIN)
        active = Q(state=Lifecycle.ACTIVE)
        live = Q(expires_at__gt=now)
        return {
            Status.VALID: active & Q(expires_at__gt=soon),
            Status.EXPIRING: active & live & Q(expires_at__lte=soon),
            Status.EXPIRED: active & ~live & ~Q(refresh_token=""),
            Status.NEEDS_SIGN_IN: Q(state=Lifecycle.DEAD) | (active & ~live & Q(refresh_token="")),
            Status.DISCONNECTED: Q(state=Lifecycle.DISCONNECTED),
        }

    def require_usable(self) -> None:
        """Raise ReauthenticationRequired if the tokens are erased or cannot be decrypted.

        Raise NotAllowed if the settings no longer list the grant's school, role or provider.
        """
        if not self.is_active:
            raise self.reauthentication_error(f"The grant is {self.state}.")
        if not self.is_readable:
            error = self.reauthentication_error(
                "No key opens the tokens. Check SCHOOLSOFT_ENCRYPTION_KEYS."
            )
            # Log it here, because a job may take this error for a user who must sign in.
            log_failure(error, f"Cannot use {self._meta.label} {self.pk}", logging.WARNING)
            raise error
        self.require_allowed()

    @classmethod
    def token_fields(cls, tokens: Tokens) -> Changes:
        """Return the field values that store new tokens, and clear any error and any lock."""
        zone = UTC if settings.USE_TZ else None
        expiry = datetime.fromtimestamp(time.time() + tokens.lifetime, zone)
        return {
            "access_token": tokens.access_token,
            "refresh_token": tokens.refresh_token,
            "expires_at": expiry,
            "expires_fold": expiry.fold,
            "lifetime": tokens.lifetime,
            "state": Lifecycle.ACTIVE,
            "refreshed_at": timezone.now(),
            "last_error": "",
            "last_error_at": None,
            "doubted_at": None,
            "revision": nonce(),
            "lease_until": 0,
        }

    def refreshed_fields(self, tokens: Tokens) -> Changes:
        """Return the field values that store the result of a refresh.

        The old refresh token is kept if the server did not send a new one.
        """
        refresh_token = tokens.refresh_token or self.refresh_token
        return self.token_fields(dataclasses.replace(tokens, refresh_token=refresh_token))

    @classmethod
    def erased_fields(cls, state: Lifecycle) -> Changes:
        """Return the field values that blank every encrypted field and set `state`."""
        blanks = dict.fromkeys(cls._encrypted_fields(), "")
        return {**blanks, "revision": nonce(), "state": state, "expires_at": None, "lease_until": 0}
