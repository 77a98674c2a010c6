"""Read and validate the SCHOOLSOFT_OAUTH2_PROVIDERS setting, and apply its presets."""

import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.utils.translation import gettext

from ..conf import secure_url
from ..exceptions import SchoolSoftError
from ..redaction import hide_locals
from .server import Provider

PRESETS: dict[str, dict[str, Any]] = {
    "loopwise": {
        "label": "Loopwise",
        "authorize_url": "/oauth/authorize",
        "token_url": "/api/oauth/token",
        "revoke_url": "/api/oauth/revoke",
        "introspect_url": "/api/oauth/introspect",
        "client_auth": "body",
        "extras": ("school_id", "school_subdomain"),
    },
    "scholarpack": {
        "label": "ScholarPack",
        "base_url": "https://services.scholarpack.co.uk",
        "authorize_url": "/oauth2/authorize/",
        "token_url": "/oauth2/token/",
        "revoke_url": "/oauth2/revoke/",
        "revoke_client_field": "client",
    },
}


def configured() -> Mapping[str, Any]:
    """Return the SCHOOLSOFT_OAUTH2_PROVIDERS setting, without validating its entries.

    Raise ImproperlyConfigured if the setting is not a mapping.
    """
    value = getattr(settings, "SCHOOLSOFT_OAUTH2_PROVIDERS", {})
    if not isinstance(value, Mapping):
        raise ImproperlyConfigured("SCHOOLSOFT_OAUTH2_PROVIDERS must be a mapping.")
    return value


@hide_locals
def get(name: str) -> Provider:
    """Return the named provider. Raise ImproperlyConfigured if it is missing or invalid."""
    where = f"SCHOOLSOFT_OAUTH2_PROVIDERS[{name!r}]"

    def require(condition: object, problem: str) -> None:
        if not condition:
            raise ImproperlyConfigured(f"{where} {problem}.")

    own = configured().get(name)
    require(isinstance(own, Mapping), "is missing, or is not a mapping")
    require(re.fullmatch(r"[a-z0-9_-]{1,50}", str(name)), "needs a name of a-z, 0-9, _ and -")
    values = {key: value for key, value in (own or {}).items() if value is not None}
    preset = values.pop("preset", "")
    require(preset in ("", *PRESETS), f"has the unknown preset {preset!r}")
    values = {"label": name, **PRESETS.get(preset, {}), **values}
    for key, value in values.items():
        require(key in [f.name for f in fields(Provider)[1:]], f"has the unknown key {key!r}")
        if key in ("scopes", "extras"):
            is_list = isinstance(value, list | tuple) and all(isinstance(v, str) for v in value)
            require(is_list, f"needs a list of strings for {key!r}")
        else:
            require(isinstance(value, str) or key == "label", f"needs a string for {key!r}")
    for key in ("base_url", "client_id", "authorize_url", "token_url"):
        require(values.get(key), f"has no {key!r}")
    known = values.get("client_auth", "basic") in ("basic", "basic_only", "body", "none")
    require(known, 'needs "basic", "basic_only", "body" or "none" for \'client_auth\'')
    require(preset != "scholarpack" or values.get("client_secret"), "has no 'client_secret'")
    base_url = values["base_url"] = secure_url(f"{where}['base_url']", values["base_url"]).rstrip(
        "/"
    )
    for key in ("authorize_url", "token_url", "revoke_url", "introspect_url"):
        if url := values.get(key):
            absolute = url if "://" in url else f"{base_url}/{url.lstrip('/')}"
            values[key] = secure_url(f"{where}[{key!r}]", absolute)
    return Provider(name, preset=preset, **values)


def label_error(name: str, error: SchoolSoftError) -> SchoolSoftError:
    """Give `error` a translated message that names this provider, and return it."""
    if not error.provider:
        label = name
        if name in configured():
            label = get(name).label
            error.provider = name
            error.provider_label = label
        if error.provider_message:
            error.message = gettext(error.provider_message) % {"name": label}
    return error
