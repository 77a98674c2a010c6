"""Read a guardian's children on request, with an access token that may need a refresh."""

from ..accounts import profile
from ..exceptions import ProtocolError, WrongRole
from ..models import SchoolSoftAccount
from ..redaction import hide_locals
from . import doubt
from .client import TokenClient
from .loaders import GrantLoader


@hide_locals
def read_children(loader: GrantLoader[SchoolSoftAccount]) -> None:
    """Fetch and store the guardian's children, and give the loader the updated account.

    If SchoolSoft refuses the access token, refresh it once. Raise ProtocolError if it refuses the
    new one too.
    """
    tokens = TokenClient(loader)
    rejected = None
    for _attempt in range(2):
        account = tokens.get_grant(rejected)
        try:
            with loader.in_request():
                profile.update_profile(account)
        except WrongRole as error:  # The guardians' endpoint answers a dead token in this way too.
            doubt.update(account, was_accepted=False)
            rejected = account
            cause = str(error)
        else:
            doubt.update(account, was_accepted=True)
            loader.load()
            return
    raise ProtocolError(f"SchoolSoft refused a token that it had just given. {cause}")
