"""The two one-use secrets of an authorization (RFC 7636)."""

import base64
import hashlib
import hmac
import secrets
from dataclasses import dataclass, field


def _random() -> str:
    return secrets.token_urlsafe(32)


@dataclass(frozen=True)
class Proof:
    state: str = field(default_factory=_random, repr=False)
    verifier: str = field(default_factory=_random, repr=False)

    @property
    def parameters(self) -> dict[str, str]:
        """What the authorization request carries. The verifier stays behind."""
        digest = hashlib.sha256(self.verifier.encode()).digest()
        return {
            "state": self.state,
            "code_challenge": base64.urlsafe_b64encode(digest).rstrip(b"=").decode(),
            "code_challenge_method": "S256",
        }

    def matches(self, state: object) -> bool:
        return isinstance(state, str) and state.isascii() and hmac.compare_digest(self.state, state)
