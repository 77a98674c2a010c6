"""PKCE (RFC 7636) and the OAuth `state` parameter."""

import base64
import hashlib
import hmac
import secrets
from dataclasses import dataclass, field


def _random() -> str:
    return secrets.token_urlsafe(32)


@dataclass(frozen=True)
class PKCE:
    """The random `state` and PKCE code verifier for one authorization request."""

    state: str = field(default_factory=_random, repr=False)
    verifier: str = field(default_factory=_random, repr=False)

    @property
    def parameters(self) -> dict[str, str]:
        """The state and the code challenge to send in the authorization request."""
        digest = hashlib.sha256(self.verifier.encode()).digest()
        return {
            "state": self.state,
            "code_challenge": base64.urlsafe_b64encode(digest).rstrip(b"=").decode(),
            "code_challenge_method": "S256",
        }

    def state_matches(self, state: object) -> bool:
        """Return whether `state` is the one that was sent, comparing them in constant time."""
        return isinstance(state, str) and state.isascii() and hmac.compare_digest(self.state, state)
