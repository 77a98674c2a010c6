import dataclasses
import logging
from collections.abc import Sequence
from contextlib import suppress

from django.conf import settings
from django.db import models, transaction
from django.utils import timezone
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from ..exceptions import NotAllowed, SchoolSoftError, gettext_noop
from ..grants import Changes, Grant, State
from ..secrecy import confidential
from ..storage import transactions
from ..tokens.outages import Outage
from ..wire.parsing import MAX_LIFETIME, Tokens
from . import providers, wire
from .exceptions import ConnectionRequired, RevocationFailed

logger = logging.getLogger("schoolsoft_auth")


def explain(provider: str, error: SchoolSoftError) -> SchoolSoftError:
    if provider in providers.configured():
        return providers.get(provider).explain(error)
    error.message = gettext(error.message).replace("%(name)s", provider)
    return error


class Connection(Grant):
    """The tokens that one user has let this site hold for one provider."""

    user = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.CASCADE,
        related_name="schoolsoft_connections",
        verbose_name=_("user"),
    )
    provider = models.CharField(_("provider"), max_length=50)
    scope = models.TextField(_("scope"), blank=True)
    extras = models.JSONField(_("extras"), default=dict, blank=True)

    class Meta:
        verbose_name = _("connection")
        verbose_name_plural = _("connections")
        constraints = (
            models.UniqueConstraint(fields=["user", "provider"], name="schoolsoft_one_connection"),
        )

    def __str__(self) -> str:
        return f"{self.provider}/{self.user_id}"

    @property
    def root_url(self) -> str:
        return providers.get(self.provider).root_url

    @property
    def tenant(self) -> str:
        return self.provider

    def require_allowed(self) -> None:
        if self.provider not in providers.configured():
            raise NotAllowed(gettext_noop("This site no longer connects to that system."))

    def unusable(self, detail: str) -> SchoolSoftError:
        return explain(self.provider, ConnectionRequired(detail))

    def explain(self, error: SchoolSoftError) -> SchoolSoftError:
        return explain(self.provider, error)

    @staticmethod
    def granted(tokens: Tokens, previous_refresh_token: str = "") -> Changes:
        if tokens.stated_lifetime or tokens.refresh_token or previous_refresh_token:
            return Grant.granted(tokens, previous_refresh_token)
        # Nothing says when it ends and nothing can renew it, so it is used until it is refused.
        endless = dataclasses.replace(tokens, stated_lifetime=MAX_LIFETIME)
        return Grant.granted(endless) | {"lifetime": None}

    def fetch_tokens(self, scopes: Sequence[str]) -> Changes:
        granted = wire.refresh(providers.get(self.provider), self.refresh_token, scopes)
        return self.granted(granted.tokens, self.refresh_token) | {
            # A reply leaves the scope out when it is what was asked for.
            "scope": granted.scope or " ".join(scopes) or self.scope,
            "extras": self.extras | granted.extras,
        }

    def on_overtaken(self, changes: Changes) -> None:
        # After a new connection, revoking could take its tokens too.
        if not self.row.filter(state=State.ACTIVE).exists():
            with suppress(RevocationFailed):
                self._revoke(str(changes["refresh_token"]), str(changes["access_token"]))

    @confidential
    def disconnect(self) -> None:
        """Erase the tokens, then revoke them. If that fails, raise RevocationFailed."""
        with transaction.atomic(using=self.row.db):
            # The write locks the row, so that the tokens we read are the last that it held.
            if not self.row.update(state=State.DISCONNECTED):
                return
            last = self.row.get()
            row, erased = self.row.filter(revision=last.revision), self.erased(State.DISCONNECTED)
            # A view's rollback must not bring back tokens that the provider has forgotten.
            transactions.write(row.db, lambda: row.update(**erased))
        self.refresh_from_db(using=self.row.db)
        if last.access_token or not last.is_readable:
            last._revoke(last.refresh_token, last.access_token)

    disconnect.alters_data = True  # type: ignore[attr-defined]

    def _revoke(self, refresh_token: str, access_token: str) -> None:
        try:
            self.require_allowed()
            provider = providers.get(self.provider)
            if provider.revoke_url and not self.is_readable:
                raise self.unusable("No key opens the tokens.")
            for kind, token in ("refresh_token", refresh_token), ("access_token", access_token):
                if provider.revoke_url and token:
                    with Outage(provider.root_url).watch(self.user_id):
                        wire.revoke(provider, token, kind)
        except SchoolSoftError as error:
            logger.warning("Could not revoke connection %s: %s", self.pk, error)
            self.row.update(last_error=RevocationFailed.__name__, last_error_at=timezone.now())
            failure = RevocationFailed(f"The tokens are erased, but not revoked. {error}")
            raise self.explain(failure) from error
