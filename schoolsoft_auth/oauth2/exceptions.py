"""The error codes of RFC 6749 and RFC 7009. None of them holds the provider's own text.

`Provider.explain()` puts its name into their messages.
"""

from ..exceptions import (
    NotAllowed,
    ProtocolError,
    ReauthenticationRequired,
    SchoolSoftError,
    Unavailable,
    UnclearReply,
    gettext_noop,
)


class ConnectionRequired(ReauthenticationRequired):
    """There is no connection, or the provider has answered `invalid_grant`."""

    code = "connection_required"
    message = gettext_noop("Connect this site to %(name)s to continue.")
    template_name = "schoolsoft_oauth2/connect.html"


class UnclearConnection(UnclearReply):
    """A refresh got an answer that is in no standard."""

    message = gettext_noop(
        "%(name)s did not renew the connection. Connect again, or try again later."
    )
    template_name = ConnectionRequired.template_name


class AccessDenied(NotAllowed):
    code = "access_denied"
    message = gettext_noop("You did not give this site access, so nothing was connected.")


class Misconfigured(ProtocolError):
    """The provider refuses this site's request. The user's tokens are kept."""

    summary = gettext_noop("Site refused")
    message = gettext_noop(
        "%(name)s does not accept this site's settings. You have done nothing wrong; "
        "tell the site's administrator."
    )


class InvalidClient(Misconfigured):
    """Check `client_id`, `client_secret` and `client_auth`."""


class UnsupportedTokenType(Misconfigured):
    """The provider cannot revoke that kind of token."""


class InvalidScope(Misconfigured):
    """Check `scopes`. A refresh can only ask for fewer than were granted."""


class NotSupported(SchoolSoftError):
    """The provider has no endpoint for this."""


class RevocationFailed(Unavailable):
    """The tokens are erased here, but the provider may still honour them."""

    summary = gettext_noop("Not revoked")
    message = gettext_noop(
        "This site has erased its access, but %(name)s did not confirm it. "
        "Remove this site there too."
    )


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


def for_code(code: object) -> SchoolSoftError:
    if not isinstance(code, str) or code not in BY_CODE:
        return ProtocolError("The provider answered with an error that is not standard.")
    if code == "access_denied":
        return AccessDenied()
    return BY_CODE[code](f"The provider answered {code}.")
