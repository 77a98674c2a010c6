"""RFC 6749, 7009 and 7662 over the shared transport."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote_plus, urlencode

import requests

from ..conf import conf
from ..exceptions import ProtocolError, Unavailable
from ..wire import parsing, transport
from ..wire.pkce import Proof
from .exceptions import (
    Misconfigured,
    UnclearConnection,
    UnsupportedTokenType,
    for_code,
)
from .providers import Provider


@dataclass(frozen=True)
class Granted:
    tokens: parsing.Tokens
    scope: str
    extras: dict[str, str | int]


def authorize_url(provider: Provider, proof: Proof, redirect_uri: str) -> str:
    fields = {
        "response_type": "code",
        "client_id": provider.client_id,
        "redirect_uri": redirect_uri,
    }
    query = urlencode(fields | _scope(provider.scopes) | proof.parameters)
    return f"{provider.authorize_url}{'&' if '?' in provider.authorize_url else '?'}{query}"


def exchange(provider: Provider, code: str, proof: Proof, redirect_uri: str) -> Granted:
    fields = {"code": code, "redirect_uri": redirect_uri, "code_verifier": proof.verifier}
    return _token(provider, {"grant_type": "authorization_code", **fields})


def refresh(provider: Provider, refresh_token: str, scopes: Sequence[str]) -> Granted:
    fields = {"grant_type": "refresh_token", "refresh_token": refresh_token}
    try:
        return _token(provider, fields | _scope(scopes))
    except Misconfigured:
        raise
    except ProtocolError as error:
        raise UnclearConnection(str(error)) from None


def revoke(provider: Provider, token: str, kind: str) -> None:
    fields = {"token": token, "token_type_hint": kind}
    try:
        _post(provider, provider.revoke_url, fields, provider.revoke_client_field)
    except UnsupportedTokenType:
        if kind != "access_token":  # RFC 7009 only requires refresh tokens to be revocable.
            raise


def introspect(provider: Provider, token: str) -> dict[str, Any]:
    body = parsing.decode(_post(provider, provider.introspect_url, {"token": token}).content)
    if not isinstance(parsing.get(body, "active"), bool):
        raise ProtocolError("The introspection reply does not say whether the token is active.")
    return dict(body)


def _scope(scopes: Sequence[str]) -> dict[str, str]:
    return {"scope": " ".join(scopes)} if scopes else {}


def _token(provider: Provider, fields: dict[str, str]) -> Granted:
    response = _post(provider, provider.token_url, fields)
    body = parsing.decode(response.content)
    if parsing.text(parsing.get(body, "token_type")).lower() not in ("", "bearer"):
        raise ProtocolError(f"{provider.name} gave a token that is not a Bearer token.")
    found = {name: parsing.get(body, name) for name in provider.extras}
    extras = {
        n: v if isinstance(v, int) else parsing.text(v) for n, v in found.items() if v is not None
    }
    return Granted(parsing.tokens(response), parsing.text(parsing.get(body, "scope")), extras)


def _post(
    provider: Provider, url: str, fields: dict[str, str], client_field: str = "client_id"
) -> requests.Response:
    fields, credentials = {**fields, client_field: provider.client_id}, {}
    if provider.client_secret and provider.client_auth == "body":
        fields["client_secret"] = provider.client_secret
    elif provider.client_secret and provider.client_auth == "basic":
        # RFC 6749 has both percent-encoded first. ScholarPack's document does not.
        encode = str if provider.preset == "scholarpack" else quote_plus
        pair = f"{encode(provider.client_id)}:{encode(provider.client_secret)}"
        credentials["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
    request = transport.prepare("POST", url, data=fields, headers={"Accept": "application/json"})
    response = transport.send(request, timeout=conf.TIMEOUT, credentials=credentials)
    detail = f"{provider.name} answered {response.status_code}."
    if transport.is_outage(response):
        raise Unavailable(detail)
    if code := parsing.get(parsing.decode(response.content), "error"):
        raise for_code(code)
    if response.status_code >= 300:
        raise ProtocolError(detail)
    return response
