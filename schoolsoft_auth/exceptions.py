"""The app's exceptions. This module does not import Django.

`str(error)` is meant for the log. It quotes a reply only through http/explaining.py, because a
reply can echo a secret. `error.title` and `error.message` are shown to the user, and
`error.summary` in the admin. Those three are translated at the point where they are displayed.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import requests


def gettext_noop(message: str) -> str:
    """Return `message` unchanged. This marks it for makemessages without importing Django."""
    return message


class SchoolSoftError(Exception):
    """The base class of the app's exceptions. The middleware turns them into responses."""

    code = "error"
    status = 500
    title = gettext_noop("That did not work")
    message = gettext_noop("Something went wrong. Try again.")
    summary = gettext_noop("Failed")
    template_name = "schoolsoft_auth/error.html"
    # If True, a browser is redirected to the login page instead of being shown the template.
    redirects_to_login = False
    # The name and label of the OAuth 2.0 provider that failed. Both are empty for SchoolSoft.
    provider = provider_label = ""
    # SchoolSoft's own explanation, which the login form quotes. It is empty if there is none.
    schoolsoft_says = ""
    # This replaces `message` if the error comes from an OAuth 2.0 provider instead of SchoolSoft.
    # %(name)s stands for the provider's label.
    provider_message = ""
    # The value of the Retry-After header on a 503 or 429 response, in seconds.
    retry_after = 60
    # If True, the error page leads with a link to sign in again.
    signing_in_may_help = False
    # logs.log_failure() logs the error at `log_level`, if that is set. It then sets `is_logged`, so
    # that the same error is not logged twice.
    log_level: int | None = None
    is_logged = False

    def because(self, cause: str) -> Self:
        """Make `cause` the error's text for the log, and return the error. `message` is kept."""
        self.args = (cause,)
        return self


class InvalidCredentials(SchoolSoftError):
    """SchoolSoft refused the username or the password. This is never raised for an outage."""

    code = "invalid_credentials"
    status = 401
    message = gettext_noop("Wrong username or password. Use the ones you have for SchoolSoft.")


class UnknownUser(InvalidCredentials):
    """SchoolSoft has no active student with this username at this school."""

    code = "unknown_user"
    message = gettext_noop(
        "SchoolSoft has no active student with that username. Check the username and the school."
    )


class UnexplainedRefusal(InvalidCredentials):
    """The password was refused without SchoolSoft's own error message, perhaps by a gateway."""

    message = gettext_noop(
        "SchoolSoft did not accept the sign-in. Check your username and password. If they are "
        "right, tell the site's administrator."
    )


class WrongLocalPassword(InvalidCredentials):
    """The user mistyped their password for this site on the form that connects SchoolSoft."""

    code = "wrong_local_password"
    message = gettext_noop("That is not your password on this site.")


class NotAllowed(SchoolSoftError):
    """The site does not let this person in. If a message is given, it is shown to them."""

    code = "not_allowed"
    status = 403
    title = gettext_noop("No access")
    message = gettext_noop("Your account cannot use this site. Ask the site's administrator.")

    def __init__(self, message: str = "") -> None:
        self.message = message or self.message
        super().__init__(self.message)


class SchoolNotAllowed(NotAllowed):
    """The person's school is not in SCHOOLSOFT_SCHOOLS."""

    code = "school_not_allowed"
    message = gettext_noop(
        "That school is not allowed on this site. If it should be, ask the site's administrator."
    )


class NoAllowedChild(SchoolNotAllowed):
    """None of a guardian's children is at a school in SCHOOLSOFT_SCHOOLS."""

    message = gettext_noop("None of your children is at a school that uses this site.")
    # Offer to sign in again, because that fetches an up-to-date list of children.
    signing_in_may_help = True


class WrongRole(NotAllowed):
    """The person lacks the role that they chose, or SCHOOLSOFT_ROLES does not list that role."""

    code = "wrong_role"
    message = gettext_noop(
        "That did not work with your account. Check whether you chose student or guardian, and "
        "that you can sign in to SchoolSoft itself."
    )


class AlreadyConnected(NotAllowed):
    """The Django user already has a SchoolSoft account, and a user can have only one."""

    message = gettext_noop("Your account here is already connected to a SchoolSoft account.")


class Inactive(NotAllowed):
    """The Django user has `is_active` set to False."""

    code = "inactive"
    message = gettext_noop("Your account on this site is inactive. Ask the site's administrator.")


class SecondFactorRequired(NotAllowed):
    """The Django user has a second factor, which signing in with SchoolSoft would bypass."""

    code = "second_factor_required"
    message = gettext_noop(
        "Your account on this site has two-step verification, so SchoolSoft cannot sign you in. "
        "Use this site's own sign-in page instead."
    )


class Blocked(NotAllowed):
    """Another authentication backend, such as django-axes, has locked out this user or address."""

    code = "blocked"
    message = gettext_noop(
        "This site has blocked signing in for now. Wait a while, or ask the site's administrator."
    )


class AccessRefused(NotAllowed):
    """The server does not let this person have the data or the file. Waiting will not help."""

    message = gettext_noop("SchoolSoft does not let this site show you that.")
    provider_message = gettext_noop("%(name)s does not let this site show you that.")


class Throttled(SchoolSoftError):
    """There have been too many wrong passwords for this username or from this IP address."""

    code = "throttled"
    status = 429
    title = gettext_noop("Too many tries")
    message = gettext_noop("Too many wrong passwords. Wait a few minutes, then try again.")
    retry_after = 300


class Unavailable(SchoolSoftError):
    """The server is down, timed out or answered 429. The password or token may well be valid."""

    code = "unavailable"
    status = 503
    title = gettext_noop("Not available right now")
    message = gettext_noop("SchoolSoft is not answering. Try again in a minute.")
    provider_message = gettext_noop("%(name)s is not answering. Try again in a minute.")
    summary = gettext_noop("Not answering")


class TimedOut(Unavailable):
    """The server did not answer in time. Several of these in a row open the circuit breaker."""

    summary = gettext_noop("Timed out")


class RateLimited(Unavailable):
    """The server answered 429. `retry_after` is the number of seconds that it asked us to wait."""

    message = gettext_noop("SchoolSoft is busy, and has asked this site to wait.")
    provider_message = gettext_noop("%(name)s is busy, and has asked this site to wait.")
    summary = gettext_noop("Too many calls")


class RevocationFailed(Unavailable):
    """The site has erased its tokens, but the OAuth 2.0 provider did not confirm revoking them."""

    summary = gettext_noop("Not revoked")
    message = gettext_noop("This site has erased its access, but the other system did not confirm.")
    provider_message = gettext_noop(
        "This site has erased its access, but %(name)s did not confirm it. "
        "Remove this site there too."
    )


class ProtocolError(SchoolSoftError):
    """The server's reply could not be understood. The password or token may well be valid."""

    code = "protocol_error"
    status = 503
    title = Unavailable.title
    message = gettext_noop("SchoolSoft is not answering as expected. Try again in a minute.")
    provider_message = gettext_noop("%(name)s is not answering as expected. Try again in a minute.")
    summary = gettext_noop("Odd answer")


class ClientRefused(ProtocolError):
    """SchoolSoft refused the client id or the redirect URI that this site sent."""

    code = "client_refused"
    summary = gettext_noop("Site refused")
    message = gettext_noop(
        "SchoolSoft does not accept this way of signing in from this site. You have done nothing "
        "wrong; tell the site's administrator."
    )


class OverrideFailed(ProtocolError):
    """The site's SCHOOLSOFT_PROTOCOL class made a mistake, so the request was not sent."""

    summary = gettext_noop("Error in the site")


class RouteMissing(ProtocolError):
    """The server has no such endpoint, so it has not checked any password or token."""


class RouteNotImplemented(RouteMissing, Unavailable):
    """The server answered 501, which can mean either a missing endpoint or an outage.

    Callers try SchoolSoft's other request format if they can, and otherwise treat this as an
    outage.
    """


class TokenRejected(ProtocolError):
    """SchoolSoft refused to give session cookies for an access token that had not expired."""

    summary = gettext_noop("No cookies")
    message = gettext_noop(
        "SchoolSoft did not let this site in. Open SchoolSoft itself, because it may be waiting "
        "for you to accept new terms or change your password. Then try again."
    )


class UnknownCookies(TokenRejected):
    """The cookie step set cookies, but not the session's. SchoolSoft may have renamed that."""


class NotJSON(ProtocolError, requests.JSONDecodeError):
    """`response.json()` was called on a body that is not JSON, such as a maintenance page."""

    def __str__(self) -> str:
        return f"{self.msg}."  # Leave out "line 1 column 1", which JSONDecodeError would add.


class SignInExpired(SchoolSoftError):
    """The callback matches no pending sign-in: it expired, or began in another browser."""

    code = "sign_in_expired"
    status = 400
    title = gettext_noop("The sign-in was not finished")
    message = gettext_noop(
        "The sign-in was cancelled, took too long, or began in another browser. Try again."
    )
    # If a pending sign-in was found in the session but had expired, this holds the data saved with
    # it, such as the `next` URL.
    context: Mapping[str, Any] = MappingProxyType({})


class ReauthenticationRequired(SchoolSoftError):
    """The user has no tokens that work, so they must sign in with SchoolSoft."""

    code = "reauthentication_required"
    status = 401
    message = gettext_noop("Sign in with SchoolSoft to continue.")
    summary = gettext_noop("Token refused")
    redirects_to_login = True


class Doubt(SchoolSoftError):
    """A refresh got a reply that does not show whether the refresh token is still valid."""

    summary = gettext_noop("Unclear answer")

    def with_refresh_token(self, token: str) -> Self:
        """Attach the new refresh token from a reply that was of no other use, and return self.

        The old token is spent by then, so this one must be stored although the refresh has failed.
        """
        self._refresh_token = token
        return self

    def take_refresh_token(self) -> str:
        """Return the attached refresh token or "", and remove it so that no caller sees it."""
        return str(vars(self).pop("_refresh_token", ""))


class UnclearRefusal(Doubt, ReauthenticationRequired):
    """A refresh was refused, but not in words that are known to mean a dead token.

    The reply could come from a proxy, or ask for a newer app, so the tokens may still work.
    """


class UnclearReply(Doubt, ProtocolError):
    """A refresh got a reply that is neither new tokens nor a refusal, such as an HTML page."""

    message = gettext_noop(
        "SchoolSoft did not renew your sign-in. Sign in again, or try again in a minute."
    )
    title = gettext_noop("Sign in again")
    signing_in_may_help = True


def wrong_role_error(allowed_roles: Sequence[str]) -> WrongRole:
    """Return a WrongRole error whose message fits the roles that the site allows."""
    if "guardian" not in allowed_roles:
        return WrongRole(
            gettext_noop("Only students with an active SchoolSoft account can use this site.")
        )
    if "student" not in allowed_roles:
        return WrongRole(
            gettext_noop("Only guardians with an active SchoolSoft account can use this site.")
        )
    return WrongRole()


def class_named(name: str) -> type[SchoolSoftError]:
    """Return the SchoolSoftError subclass with this name, or Unavailable if there is none."""
    classes = [SchoolSoftError]
    for cls in classes:
        if cls.__name__ == name:
            return cls
        classes += cls.__subclasses__()
    return Unavailable


def summary_of(name: str) -> str:
    """Return the untranslated summary for a class name from the `last_error` column."""
    cls = class_named(name)
    return cls.summary if cls.__name__ == name else OverrideFailed.summary
