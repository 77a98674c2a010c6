"""Encrypt and decrypt text with Fernet.

The keys are those in SCHOOLSOFT_ENCRYPTION_KEYS, followed by keys derived from SECRET_KEY and
SECRET_KEY_FALLBACKS. The first key encrypts, and all of them can decrypt.
"""

import base64
import functools

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from django.conf import settings
from django.utils.encoding import force_bytes

from ..conf import conf
from ..redaction import hide_locals


@hide_locals
def encrypt(text: str) -> str:
    """Return the ciphertext for `text`, encrypted with the newest key."""
    return MultiFernet(_keys()).encrypt(text.encode()).decode()


@hide_locals
def decrypt(ciphertext: str, *, newest_only: bool = False) -> str | None:
    """Return the plain text, or None if no key can decrypt it."""
    keys = _keys()
    try:
        return MultiFernet(keys[:1] if newest_only else keys).decrypt(ciphertext).decode()
    except (InvalidToken, ValueError):
        return None


@hide_locals
def reencrypt(ciphertext: str) -> str:
    """Decrypt `ciphertext`, and return its text encrypted with the newest key.

    Return it unchanged if it already uses that key. Raise ValueError if no key can decrypt it.
    """
    if decrypt(ciphertext, newest_only=True) is not None:
        return ciphertext
    text = decrypt(ciphertext)
    if text is None:
        raise ValueError("No key opens it.")
    return encrypt(text)


def _keys() -> list[Fernet]:
    return _build(conf.ENCRYPTION_KEYS, (settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS))


@functools.lru_cache(maxsize=4)
def _build(own: tuple[str | bytes, ...], secrets: tuple[str | bytes, ...]) -> list[Fernet]:
    return [Fernet(key) for key in (*own, *map(_derive, secrets))]


def _derive(secret: str | bytes) -> bytes:
    # Never change these parameters, or existing rows could no longer be decrypted.
    hkdf = HKDF(SHA256(), length=32, salt=None, info=b"schoolsoft_auth.fernet.v1")
    return base64.urlsafe_b64encode(hkdf.derive(force_bytes(secret)))
