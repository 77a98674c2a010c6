"""System checks for SCHOOLSOFT_OAUTH2_PROVIDERS."""

from typing import Any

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
    """Return an error for each provider whose settings are invalid."""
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
    return found
