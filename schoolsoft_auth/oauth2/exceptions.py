"""The exceptions for the error codes of RFC 6749 and RFC 7009.

None of them contains text from the provider, which could echo a secret.
"""

from ..exceptions import (
    NotAllowed,
    ProtocolError,
    ReauthenticationRequired,
    RevocationFailed,
    SchoolSoftError,
    Unavailable,
    UnclearReply,
    gettext_noop,
)

__all__ = [
    "AccessDenied",
    "ConnectionRequired",
    "InvalidClient",
    "InvalidScope",
    "Misconfigured",
    "NotSupported",
    "RevocationFailed",
]


class ConnectionRequired(ReauthenticationRequired):
    """The user has not connected this provider, or the provider has answered `invalid_grant`."""

    code = "connection_required"
    message = gettext_noop("Connect this site to the other system to continue.")
    provider_message = gettext_noop("Connect this site to %(name)s to continue.")
    template_name = "schoolsoft_oauth2/connect.html"
    redirects_to_login = False


class UnclearConnection(UnclearReply):
    """A refresh got a reply that RFC 6749 does not define, so the tokens may or may not work."""

    provider_message = gettext_noop(
        "%(name)s did not renew the connection. Connect again, or try again later."
    )
    template_name = ConnectionRequired.template_name


class AccessDenied(NotAllowed):
    """The user declined on the provider's consent page."""

    code = "access_denied"
    message = gettext_noop("You did not give this site access, so nothing was connected.")


class ProviderRemoved(NotAllowed):
    """The connection's provider is no longer in SCHOOLSOFT_OAUTH2_PROVIDERS."""

    message = gettext_noop("This site no longer connects to that system.")


class Misconfigured(ProtocolError):
    """The provider refused the request because of the site's settings. The tokens are kept."""

    # The provider's error code, such as "invalid_request".
    oauth_code = ""
    summary = gettext_noop("Site refused")
    message = gettext_noop(
        "The other system does not accept this site's settings. Tell the site's administrator."
    )
    provider_message = gettext_noop(
        "%(name)s does not accept this site's settings. You have done nothing wrong; "
        "tell the site's administrator."
    )


class InvalidClient(Misconfigured):
    """The provider refused the site's `client_id`, `client_secret` or `client_auth`."""


class UnsupportedTokenType(Misconfigured):
    """The provider does not support revocation for this type of token."""


class InvalidScope(Misconfigured):
    """The provider refused the requested scopes.

    A refresh can ask only for scopes that the user has already granted.
    """


class NotSupported(SchoolSoftError):
    """The provider has no endpoint for the requested operation."""


BY_CODE: dict[str, type[SchoolSoftError]] = {
    "access_denied": AccessDenied,
    "invalid_client": InvalidClient,
    "invalid_grant": ConnectionRequired,
    "invalid_request": Misconfigured,
    "invalid_scope": InvalidScope,
    "server_error": Unavailable,
    "temporarily_unavailable": Unavailable,
    "unauthorized_client": InvalidClient,
    "unsupported_grant_type": Misconfigured,
    "unsupported_response_type": Misconfigured,
    "unsupported_token_type": UnsupportedTokenType,
}


def error_for_code(code: object, detail: str = "The callback has an error.") -> SchoolSoftError:
    """Return the exception for an OAuth 2.0 error code, or ProtocolError for an unknown code.

    `detail` says where the code came from. It is for the log.
    """
    if not isinstance(code, str) or code not in BY_CODE:
        return ProtocolError(f"{detail} The error code is not standard.")
    error = BY_CODE[code]().because(f"{detail} The provider says {code}.")
    if isinstance(error, Misconfigured):
        error.oauth_code = code
    return error
