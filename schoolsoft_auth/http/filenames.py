"""Find the name of a downloaded file, and make it safe for a header and for a path."""

import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import parse_qs, unquote, urlsplit

# One parameter of a Content-Disposition header. `email.message` is not used to parse the header,
# because it prefers `filename` to `filename*`, and raises on some malformed values.
PARAMETER = re.compile(r';\s*([^\s;=]+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|([^;]*))')
# A sign that a name is percent-encoded. One escape in lower case is not enough, as in "50%de".
ESCAPE = re.compile(r"%[0-9A-F]{2}|(%[0-9a-f]{2}){2}")
MAX_BYTES = 255
MAX_EXTENSION = 10


def find_filename(disposition: str, url: str) -> str:
    """Return a safe name for the file at `url`, given its Content-Disposition header or ""."""
    for candidate in _candidates(disposition, url):
        if name := _make_safe(_decode(candidate)):
            return name
    return "download"


def _candidates(disposition: str, url: str) -> Iterator[str]:
    """Yield each name that the server gives the file, best first, decoded as Latin-1."""
    parameters = {
        name.lower(): quoted.replace('\\"', '"') or bare
        for name, quoted, bare in PARAMETER.findall(f";{disposition}")
    }
    # The value of `filename*` has the form charset'language'name.
    yield unquote(parameters.get("filename*", "").split("'", 2)[-1], "latin-1")
    yield _unquote_if_encoded(parameters.get("filename", ""))
    address = urlsplit(url)
    yield from parse_qs(address.query, encoding="latin-1").get("filename", [])
    # A Java server can add a parameter to the path, such as ";jsessionid=...".
    yield unquote(address.path.partition(";")[0], "latin-1")


def _unquote_if_encoded(name: str) -> str:
    """Return a header's `filename`, percent-decoded only if it looks encoded. Most are not."""
    if " " in name or not ESCAPE.search(name):
        return name
    if "%20" not in name:
        name = name.replace("+", " ")  # Java's URLEncoder writes a space as a plus.
    return unquote(name, "latin-1")


def _decode(name: str) -> str:
    """Return the name decoded as UTF-8 if it is valid UTF-8. SchoolSoft's encoding is not known."""
    with suppress(UnicodeError):
        return name.encode("latin-1").decode()
    return name


def _make_safe(name: str) -> str:
    """Return the name without its folders or any unsafe character. The result can be empty."""
    name = re.split(r"[/\\]", unicodedata.normalize("NFC", name))[-1]
    name = "".join(character if character.isprintable() else " " for character in name)
    name = re.sub('[:"]', "_", name).strip(". ")
    if len(name.encode()) <= MAX_BYTES:
        return name
    extension = os.path.splitext(name)[1][:MAX_EXTENSION]
    stem = name.encode()[: MAX_BYTES - len(extension.encode())]
    return stem.decode(errors="ignore") + extension
