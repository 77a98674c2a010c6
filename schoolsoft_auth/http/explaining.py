"""Describe a server's reply for the log, without repeating a secret that the server has echoed."""

import base64
import html
import io
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any
from urllib.parse import quote, quote_plus

import requests

from .parsing import decode_json, lookup
from .transport import describe_reply, hide_file_name

# The fields of a JSON error whose text may be quoted. Any other field could hold personal data.
TEXT_FIELDS = ("userMessage", "error", "error_description", "message", "title", "detail")
MAX_WORDS = 200
# Only this much of a message is read, because it can be megabytes long.
MAX_READ = 1000
MAX_NAMES = 400
MAX_SEARCHED = 2**16
# Text is withheld if it shares this many consecutive characters with a secret. Looking for the
# whole secret is not enough, because a server may cut it short or encode a part of it.
OVERLAP = 6
# A field name or a path segment that does not look like this could be an id or a token.
PLAIN_NAME = re.compile(r"[A-Za-z_][A-Za-z_.-]{0,30}[0-9]{0,2}")


class Explanation:
    """What can safely be said about a response. `str()` gives all of it, in a few sentences.

    `secrets` are the tokens and header values that were sent; very short ones are ignored. `typed`
    are the username and the password, which are looked for however short they are.
    """

    def __init__(
        self, response: requests.Response, secrets: Iterable[str], typed: Iterable[str] = ()
    ) -> None:
        self.response = response
        self._secrets = [*typed, *(secret for secret in secrets if len(secret) >= OVERLAP)]

    def __str__(self) -> str:
        parts = [describe_reply(self.response)]
        if self.response.is_redirect:
            parts.append(f"It redirects to {self.location}.")
        if self.words:
            parts.append(f"It says: “{self.words}”.")
        elif self._text(TEXT_FIELDS):
            parts.append("Its words are withheld, because they may repeat a secret.")
        if self.field_names:
            parts.append(f"Its fields: {self.field_names}.")
        return " ".join(parts)

    @cached_property
    def body(self) -> Any:
        """The decoded JSON, or None if the body is not JSON or is streamed."""
        # A streamed body has no size limit, so it is not read.
        is_read = isinstance(self.response.raw, io.BytesIO)
        return decode_json(self.response.content) if is_read else None

    @property
    def words(self) -> str:
        """The server's own error text on one line, or "" if there is none that is safe to show."""
        return self._quote(TEXT_FIELDS)

    @property
    def words_for_visitor(self) -> str:
        """The same as `words`, but only the `userMessage` if the reply has one."""
        return self._quote(["userMessage"]) or self.words

    @property
    def field_names(self) -> str:
        """The names, but never the values, of the JSON fields, as in "user(id, email), type"."""
        return self._names_in(self.body, depth=3)[:MAX_NAMES]

    @property
    def location(self) -> str:
        """The address that the response redirects to, without its query or anything private."""
        address = re.sub(r"(?i)(\?|;|%3B)[^#]*", "", self.response.headers.get("Location", ""))
        already_logged = (self.response.request.url or "").partition("?")[0].split("/")
        return re.sub(
            r"[^/#]+",
            lambda segment: segment[0] if segment[0] in already_logged else self.mask(segment[0]),
            hide_file_name(address[:MAX_WORDS]),
        )

    def mask(self, name: str) -> str:
        """Return `name`, or "?" if it could be an id or a secret."""
        is_plain = name == "..." or PLAIN_NAME.fullmatch(name)
        return name if is_plain and not _repeats(name, self._forms) else "?"

    def _quote(self, names: Iterable[str]) -> str:
        # Check more than is shown, so that the cut cannot hide the start of a secret.
        checked = self._text(names, 2 * MAX_READ)[: 2 * MAX_WORDS]
        if not checked or _repeats(checked, self._forms | _forms_of(self._issued_secrets())):
            return ""
        return self._text(names)[:MAX_WORDS]

    def _issued_secrets(self) -> list[str]:
        """Return the reply's own cookies and, if it is a success, whatever may be a new token."""
        found = [cookie.value or "" for cookie in self.response.cookies]
        if self.response.status_code < 300 and isinstance(self.body, dict):
            data = [value for name, value in self.body.items() if name != "userMessage"]
            found += re.findall(r"[\w.~+/=-]{16,}", json.dumps(data)[:MAX_SEARCHED])
        return [secret for secret in found if len(secret) >= OVERLAP]

    def _text(self, names: Iterable[str], length: int = MAX_READ) -> str:
        if self.response.status_code < 300:
            names = ["userMessage"]  # In a successful reply, the other fields may hold data.
        values = (lookup(self.body, name) for name in names)
        texts = (value[:length] for value in values if value and isinstance(value, str))
        return one_line("; ".join(texts)[:length])

    def _names_in(self, value: Any, depth: int) -> str:
        if isinstance(value, list) and value:
            value = value[0]
        if not isinstance(value, dict) or depth == 0:
            return ""
        names = []
        for name in list(value)[:20]:
            inner = self._names_in(value[name], depth - 1)
            names.append(f"{self.mask(name)}({inner})" if inner else self.mask(name))
        return ", ".join(names)

    @cached_property
    def _forms(self) -> set[str]:
        return _forms_of(self._secrets)


def _repeats(text: str, forms: Iterable[str]) -> bool:
    """Return whether `text` contains one of the forms, or OVERLAP consecutive characters of one."""
    # Entities have too many spellings to list among the forms, so also search with them decoded.
    text = f"{text} {one_line(html.unescape(html.unescape(text)))}".casefold()
    pieces = [text[start : start + OVERLAP] for start in range(len(text) - OVERLAP + 1)]
    return any(form in text or any(piece in form for piece in pieces) for form in forms)


def _forms_of(secrets: Iterable[str]) -> set[str]:
    forms = (form for secret in secrets for form in _encodings(secret))
    return {one_line(form).casefold() for form in forms} - {""}


def _encodings(secret: str) -> Iterator[str]:
    """Yield `secret` in each form that a server is likely to echo it in."""
    yield from (secret, unicodedata.normalize("NFD", secret), html.escape(secret))
    yield json.dumps(secret)[1:-1]
    for errors in ("xmlcharrefreplace", "replace", "backslashreplace"):
        yield secret.encode("ascii", errors).decode()
    ascii_part = secret.encode("ascii", "ignore").decode()
    if len(ascii_part) >= OVERLAP:  # A shorter one would be found in almost any text.
        yield ascii_part
    for encoding in ("utf-8", "latin-1"):
        data = secret.encode(encoding, errors="replace")
        escaped = quote(data, safe="")
        yield from (escaped, quote(escaped), quote_plus(data), data.hex())
        yield from (data.decode("latin-1"), data.decode(errors="replace"))
        # The Base64 form depends on where the secret begins in the text that was encoded.
        for start in range(3):
            if len(data) - start >= 3:
                yield base64.b64encode(data[start:]).decode().rstrip("=")


def one_line(text: str) -> str:
    """Return `text` with one space in place of each run of spaces and invisible characters."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return " ".join(printable.split())
