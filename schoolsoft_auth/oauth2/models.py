"""The model that holds a user's tokens for an OAuth 2.0 provider."""

import dataclasses
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.conf import settings
from django.db import models
from django.utils.translation import gettext_lazy as _

from ..exceptions import SchoolSoftError
from ..grants import Changes, Grant
from ..http.parsing import MAX_LIFETIME, Tokens
from . import providers
from .exceptions import ConnectionRequired, ProviderRemoved
from .server import Provider

# A site can choose to keep an extra field that is a secret, such as `id_token`.
SECRET_NAME = re.compile(r"token|secret|password|jwt|signature|key", re.IGNORECASE)


class Connection(Grant):
    """The tokens that one user has allowed this site to hold for one OAuth 2.0 provider."""

    user = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.CASCADE,
        related_name="schoolsoft_connections",
        verbose_name=_("user"),
    )
    provider = models.CharField(_("provider"), max_length=50)
    scope = models.TextField(_("scope"), blank=True)
    extras = models.JSONField(_("extras"), default=dict, blank=True)

    personal_fields = ("provider", "scope", *Grant.personal_fields)

    class Meta:
        verbose_name = _("connection")
        verbose_name_plural = _("connections")
        constraints = (
            models.UniqueConstraint(fields=["user", "provider"], name="schoolsoft_one_connection"),
        )

    def __str__(self) -> str:
        return f"{self.provider}/{self.user_id}"

    def personal_data(self) -> dict[str, Any]:
        """Return what is stored about the person, ready for json.dumps(), without secrets."""
        extras = {name: v for name, v in self.extras.items() if not SECRET_NAME.search(name)}
        return super().personal_data() | {"extras": extras}

    @property
    def server(self) -> Provider:
        """The provider's settings and endpoints."""
        return providers.get(self.provider)

    @property
    def tenant(self) -> str:
        """The provider's name in SCHOOLSOFT_OAUTH2_PROVIDERS."""
        return self.provider

    def require_allowed(self) -> None:
        """Raise NotAllowed if the provider has been removed from the settings."""
        if self.provider not in providers.configured():
            raise ProviderRemoved

    def reauthentication_error(self, detail: str) -> SchoolSoftError:
        """Return the exception that asks the user to connect again. `detail` is for the log."""
        return providers.label_error(self.provider, ConnectionRequired(detail))

    @contextmanager
    def labelling_errors(self) -> Iterator[None]:
        """Reword any SchoolSoftError raised in the block, so that it names this provider."""
        try:
            yield
        except SchoolSoftError as error:
            providers.label_error(self.provider, error)
            raise

    @classmethod
    def token_fields(cls, tokens: Tokens) -> Changes:
        """Return the field values that store new tokens, with their scope and extra fields."""
        own: Changes = {"scope": tokens.scope, "extras": tokens.extras}
        if not (tokens.stated_lifetime or tokens.refresh_token):
            # The token has no known expiry and cannot be refreshed, so use it until it is refused.
            tokens = dataclasses.replace(tokens, stated_lifetime=MAX_LIFETIME)
            own["lifetime"] = None
        return super().token_fields(tokens) | own

    def refreshed_fields(self, tokens: Tokens) -> Changes:
        """Return the field values to store after a refresh.

        If the provider's reply omits the scope or an extra field, the stored value is kept.
        """
        kept = {"scope": tokens.scope or self.scope, "extras": self.extras | tokens.extras}
        return super().refreshed_fields(tokens) | kept
