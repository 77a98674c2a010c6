"""What can go wrong.

`str(error)` is for the log and never holds text from a reply, which may echo a secret.
`error.title` and `error.message` are for the person, and `error.summary` for the admin's list.
They are translated where they are shown.
"""

import requests


def gettext_noop(message: str) -> str:
    """Mark a message for makemessages. The wire imports this module, so Django cannot."""
    return message


class SchoolSoftError(Exception):
    code = "error"
    status = 500
    title = gettext_noop("That did not work")
    message = gettext_noop("Something went wrong. Try again.")
    summary = gettext_noop("Failed")
    template_name = "schoolsoft_auth/error.html"
    # For the errors of an OAuth 2.0 connection: the provider's name in the settings, and its label.
    provider = provider_label = ""
    # Seconds, for a 503 or a 429.
    retry_after = 60


class InvalidCredentials(SchoolSoftError):
    """The username and password were refused. An outage never looks like this."""

    code = "invalid_credentials"
    status = 401
    message = gettext_noop("Wrong username or password. Use the ones you have for SchoolSoft.")


class UnknownUser(InvalidCredentials):
    code = "unknown_user"
    message = gettext_noop(
        "SchoolSoft has no active student with that username. Check the username and the school."
    )


class WrongLocalPassword(InvalidCredentials):
    code = "wrong_local_password"
    message = gettext_noop("That is not your password on this site.")


class NotAllowed(SchoolSoftError):
    """This site does not let the person in. The argument, if any, is shown to them."""

    code = "not_allowed"
    status = 403
    title = gettext_noop("No access")
    message = gettext_noop("Your account cannot use this site. Ask the site's administrator.")

    def __init__(self, message: str = "") -> None:
        self.message = message or self.message
        super().__init__(self.message)


class SchoolNotAllowed(NotAllowed):
    code = "school_not_allowed"
    message = gettext_noop(
        "That school is not allowed on this site. If it should be, ask the site's administrator."
    )


class WrongRole(NotAllowed):
    code = "wrong_role"
    message = gettext_noop(
        "That did not work with your account. Check whether you chose student or guardian, and "
        "that you can sign in to SchoolSoft itself."
    )


class Inactive(NotAllowed):
    code = "inactive"
    message = gettext_noop("Your account on this site is inactive. Ask the site's administrator.")


class SecondFactorRequired(NotAllowed):
    code = "second_factor_required"
    message = gettext_noop(
        "Your account on this site has two-step verification, so SchoolSoft cannot sign you in. "
        "Use this site's own sign-in page instead."
    )


class Blocked(NotAllowed):
    """Another authentication backend has locked this name or address out."""

    code = "blocked"
    message = gettext_noop(
        "This site has blocked signing in for now. Wait a while, or ask the site's administrator."
    )


class Throttled(SchoolSoftError):
    code = "throttled"
    status = 429
    title = gettext_noop("Too many tries")
    message = gettext_noop("Too many wrong passwords. Wait a few minutes, then try again.")
    retry_after = 300


class Unavailable(SchoolSoftError):
    """An outage, a time-out or a 429. It says nothing about a password or a token."""

    code = "unavailable"
    status = 503
    title = gettext_noop("Not available right now")
    message = gettext_noop("SchoolSoft is not answering. Try again in a minute.")
    summary = gettext_noop("Not answering")


class TimedOut(Unavailable):
    """The one failure that costs a worker its time."""

    summary = gettext_noop("Timed out")


class ProtocolError(SchoolSoftError):
    """A reply that makes no sense. It says nothing about a password or a token."""

    code = "protocol_error"
    status = 503
    title = Unavailable.title
    message = gettext_noop("SchoolSoft is not answering as expected. Try again in a minute.")
    summary = gettext_noop("Odd answer")


class ClientRefused(ProtocolError):
    code = "client_refused"
    summary = gettext_noop("Site refused")
    message = gettext_noop(
        "SchoolSoft does not accept this way of signing in from this site. You have done nothing "
        "wrong; tell the site's administrator."
    )


class RouteMissing(ProtocolError):
    """The route or the method does not exist, so nothing was tried."""


class RouteNotImplemented(RouteMissing, Unavailable):
    """A 501: a missing route where there is another to try, otherwise an outage."""


class TokenRejected(ProtocolError):
    """An access token that looked valid gave no cookies."""

    summary = gettext_noop("No cookies")


class NotJSON(ProtocolError, requests.JSONDecodeError):
    """`response.json()` met something else, such as a maintenance page."""


class SignInExpired(SchoolSoftError):
    """The second half of a sign-in has no living first half."""

    code = "sign_in_expired"
    status = 400
    title = gettext_noop("The sign-in was not finished")
    message = gettext_noop(
        "The sign-in was cancelled, took too long, or began in another browser. Try again."
    )


class ReauthenticationRequired(SchoolSoftError):
    code = "reauthentication_required"
    status = 401
    message = gettext_noop("Sign in with SchoolSoft to continue.")
    summary = gettext_noop("Token refused")
    template_name = ""  # No page of its own: the person is sent to sign in.


class Doubt(SchoolSoftError):
    """A refresh failed in a way that may, or may not, mean that the token is dead."""

    summary = gettext_noop("Unclear answer")


class UnclearRefusal(Doubt, ReauthenticationRequired):
    """It looks like a refusal, but a gateway could have sent it."""


class UnclearReply(Doubt, ProtocolError):
    message = gettext_noop(
        "SchoolSoft did not renew your sign-in. Sign in again, or try again in a minute."
    )
    title = gettext_noop("Sign in again")
    signing_in_may_help = True


def by_name(name: str) -> type[SchoolSoftError]:
    """Return the class that a stored `last_error` names."""
    classes = [SchoolSoftError]
    for cls in classes:
        if cls.__name__ == name:
            return cls
        classes += cls.__subclasses__()
    return Unavailable
