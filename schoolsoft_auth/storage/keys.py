"""The encryption keys: the site's own first, then those derived from its secret keys."""

import base64
import functools

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from django.conf import settings
from django.utils.encoding import force_bytes

from ..conf import conf
from ..secrecy import confidential


@confidential
def encrypt(text: str) -> str:
    return MultiFernet(_keys()).encrypt(text.encode()).decode()


@confidential
def decrypt(ciphertext: str, *, newest_only: bool = False) -> str | None:
    """Return the text, or None if no key opens it."""
    keys = _keys()
    try:
        return MultiFernet(keys[:1] if newest_only else keys).decrypt(ciphertext).decode()
    except (InvalidToken, ValueError):
        return None


@confidential
def reencrypt(ciphertext: str) -> str:
    """Return it under the newest key: unchanged, if it is so already."""
    if decrypt(ciphertext, newest_only=True) is not None:
        return ciphertext
    if (text := decrypt(ciphertext)) is None:
        raise ValueError("No key opens it.")
    return encrypt(text)


def _keys() -> list[Fernet]:
    return _build(conf.ENCRYPTION_KEYS, (settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS))


@functools.lru_cache(maxsize=4)
def _build(own: tuple[str | bytes, ...], secrets: tuple[str | bytes, ...]) -> list[Fernet]:
    return [Fernet(key) for key in (*own, *map(_derive, secrets))]


def _derive(secret: str | bytes) -> bytes:
    # Stored rows depend on these parameters.
    hkdf = HKDF(SHA256(), length=32, salt=None, info=b"schoolsoft_auth.fernet.v1")
    return base64.urlsafe_b64encode(hkdf.derive(force_bytes(secret)))
