"""The HTTP calls to an OAuth 2.0 provider, as RFC 6749, RFC 7009 and RFC 7662 define them."""

import base64
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote_plus, urlencode

import requests

from ..conf import conf
from ..exceptions import ProtocolError
from ..http import parsing, transport
from ..http.parsing import Tokens
from ..http.pkce import PKCE
from .exceptions import (
    AccessDenied,
    Misconfigured,
    UnclearConnection,
    UnsupportedTokenType,
    error_for_code,
)


@dataclasses.dataclass(frozen=True)
class Provider:
    """One entry of SCHOOLSOFT_OAUTH2_PROVIDERS, with a method for each of its endpoints.

    Every method that makes a call raises Unavailable during an outage, Misconfigured if the
    provider refuses the site's settings, and ProtocolError for a reply that cannot be understood.
    """

    name: str
    label: str
    base_url: str
    client_id: str
    authorize_url: str
    token_url: str
    revoke_url: str = ""
    introspect_url: str = ""
    client_secret: str = dataclasses.field(default="", repr=False)
    client_auth: str = "basic"
    scopes: Sequence[str] = ()
    # The names of extra fields in the token response to keep. They are stored unencrypted.
    extras: Sequence[str] = ()
    revoke_client_field: str = "client_id"
    preset: str = ""

    @property
    def root_url(self) -> str:
        """The provider's base URL. Its tokens may be sent only to URLs under this one."""
        return f"{self.base_url}/"

    @property
    def headers(self) -> Mapping[str, str]:
        """No headers, because those in SCHOOLSOFT_PROTOCOL are for SchoolSoft alone."""
        return {}

    @property
    def can_revoke(self) -> bool:
        """Whether the provider has an endpoint for revoking tokens."""
        return bool(self.revoke_url)

    def page_url(self, pkce: PKCE, redirect_uri: str) -> str:
        """Return the URL of the provider's consent page."""
        fields = {"response_type": "code", "client_id": self.client_id}
        fields |= {"redirect_uri": redirect_uri, **_scope_field(self.scopes), **pkce.parameters}
        separator = "&" if "?" in self.authorize_url else "?"
        return f"{self.authorize_url}{separator}{urlencode(fields)}"

    def exchange_code(self, code: str, pkce: PKCE, redirect_uri: str) -> Tokens:
        """Return tokens for an authorization code. Raise ConnectionRequired if it is refused."""
        fields = {"code": code, "redirect_uri": redirect_uri, "code_verifier": pkce.verifier}
        response = self._post(self.token_url, {"grant_type": "authorization_code", **fields})
        return self._parse_tokens(response, self.scopes)

    def refresh(self, refresh_token: str, scopes: Sequence[str] = ()) -> Tokens:
        """Return new tokens for a refresh token, limited to `scopes` if any are given.

        Raise ConnectionRequired if the token is refused. Raise UnclearConnection if the reply does
        not show whether the token still works.
        """
        fields = {"grant_type": "refresh_token", "refresh_token": refresh_token}
        new_refresh_token = ""
        try:
            response = self._post(self.token_url, fields | _scope_field(scopes))
            new_refresh_token = parsing.find_refresh_token(parsing.success_body(response))
            return self._parse_tokens(response, scopes)
        except Misconfigured as error:
            if error.oauth_code == "invalid_request":
                # Some providers answer invalid_request when the refresh token is no longer valid.
                # Make the error page offer to connect again.
                error.signing_in_may_help = True
                error.template_name = UnclearConnection.template_name
                error.provider_message = UnclearConnection.provider_message
            raise
        except (AccessDenied, ProtocolError) as error:
            raise UnclearConnection(str(error)).with_refresh_token(new_refresh_token) from None

    def revoke(self, token: str, token_type: str) -> None:
        """Ask the provider to revoke a token. `token_type` is "access_token" or "refresh_token"."""
        fields = {"token": token, "token_type_hint": token_type}
        try:
            self._post(self.revoke_url, fields, self.revoke_client_field, status_decides=True)
        except UnsupportedTokenType:
            # Ignore this error for an access token. RFC 7009 does not require a provider to support
            # revoking access tokens.
            if token_type != "access_token":
                raise

    def introspect(self, token: str) -> dict[str, Any]:
        """Return the provider's RFC 7662 description of a token."""
        body = parsing.decode_json(self._post(self.introspect_url, {"token": token}).content)
        if not isinstance(parsing.lookup(body, "active"), bool):
            raise ProtocolError("The introspection reply does not say whether the token is active.")
        return dict(body)

    def _parse_tokens(self, response: requests.Response, requested_scopes: Sequence[str]) -> Tokens:
        body = parsing.decode_json(response.content)
        if parsing.clean_text(parsing.lookup(body, "token_type")).lower() not in ("", "bearer"):
            raise ProtocolError(f"{self.name} gave a token that is not a Bearer token.")
        extras = {}
        for name in self.extras:
            value = parsing.lookup(body, name)
            if value is not None:
                extras[name] = value if isinstance(value, int) else parsing.clean_text(value)
        # RFC 6749 lets the provider omit the scope if it is the same as the requested one.
        scope = parsing.clean_text(parsing.lookup(body, "scope")) or " ".join(requested_scopes)
        # Read `expires` only if `expires_in` is missing. RFC 6749 does not define `expires`, so its
        # meaning is uncertain.
        is_standard = parsing.lookup(body, "expires_in") is not None
        tokens = parsing.parse_tokens(response, ["expires_in" if is_standard else "expires"])
        return dataclasses.replace(tokens, scope=scope, extras=extras)

    def _post(
        self,
        url: str,
        fields: dict[str, str],
        client_field: str = "client_id",
        *,
        status_decides: bool = False,
    ) -> requests.Response:
        """Post a form with the site's client credentials, and return the response.

        `client_field` names the form field for the client id. Raise the matching SchoolSoftError if
        the response is an error. With `status_decides`, a 200 is a success whatever its body says,
        as RFC 7009 requires for a revocation.
        """
        fields = dict(fields)
        credentials = {}
        if not (self.client_secret and self.client_auth == "basic_only"):
            fields[client_field] = self.client_id
        if self.client_secret and self.client_auth == "body":
            fields["client_secret"] = self.client_secret
        elif self.client_secret and self.client_auth in ("basic", "basic_only"):
            # RFC 6749 says to percent-encode the id and the secret. ScholarPack expects them raw.
            encode = str if self.preset == "scholarpack" else quote_plus
            pair = f"{encode(self.client_id)}:{encode(self.client_secret)}"
            credentials["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
        headers = {"Accept": "application/json"}
        request = transport.prepare("POST", url, data=fields, headers=headers)
        response = transport.send(request, timeout=conf.TIMEOUT, credentials=credentials)
        detail = f"At {self.name}, {transport.describe_reply(response)}"
        if transport.is_outage(response):
            raise transport.outage_error(response, detail)
        if status_decides and response.status_code == 200:
            return response
        if code := parsing.lookup(parsing.decode_json(response.content), "error"):
            raise error_for_code(code, detail)
        if response.status_code >= 300:
            raise ProtocolError(detail)
        return response


def _scope_field(scopes: Sequence[str]) -> dict[str, str]:
    return {"scope": " ".join(scopes)} if scopes else {}
