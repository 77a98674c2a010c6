"""System checks for SCHOOLSOFT_OAUTH2_PROVIDERS."""

from typing import Any

from django.conf import settings
from django.core import checks
from django.core.exceptions import ImproperlyConfigured

from ..checks import TAG
from . import providers

HINT = (
    "A provider needs 'client_id', 'base_url', and either a 'preset' ('scholarpack', 'loopwise') "
    "or 'authorize_url' and 'token_url'."
)


@checks.register(TAG)
def check_providers(**kwargs: Any) -> list[checks.CheckMessage]:
    """Return errors for invalid providers, and a warning if the session cookie is too strict."""
    try:
        names = list(providers.configured())
    except ImproperlyConfigured as error:
        hint = "Map each provider's name to its settings."
        return [checks.Error(str(error), hint=hint, id="schoolsoft_oauth2.E001")]
    found: list[checks.CheckMessage] = []
    for name in names:
        try:
            providers.get(name)
        except ImproperlyConfigured as error:
            found.append(checks.Error(str(error), hint=HINT, id="schoolsoft_oauth2.E002"))
    if names and str(settings.SESSION_COOKIE_SAMESITE).lower() == "strict":
        text = "A strict session cookie is not sent when a provider's page returns the browser."
        hint = 'Set SESSION_COOKIE_SAMESITE to "Lax".'
        found.append(checks.Warning(text, hint=hint, id="schoolsoft_oauth2.W001"))
    return found
