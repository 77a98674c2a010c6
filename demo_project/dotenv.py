"""Read a .env file, accepting the encodings, quotes and comments that people commonly use."""

import codecs
import json
import re
from contextlib import suppress
from pathlib import Path

from django.core.exceptions import ImproperlyConfigured

LINE = re.compile(r"(?:export\s+)?(\w+)\s*=\s*(.*)", re.ASCII)
VALUE = re.compile(r"""(?:"([^"\\]*(?:\\.[^"\\]*)*)"|'([^']*)'|(.*?))(?:\s+#.*)?""")


def read(path: Path) -> dict[str, str]:
    """Return the file's variables. Raise ImproperlyConfigured for a line that cannot be parsed.

    django-environ's reader is not used, because it skips such lines. It also writes to os.environ,
    which cannot hold non-ASCII values under an ASCII locale.
    """
    if not path.is_file():
        return {}
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        raise ImproperlyConfigured(f"{path} is not UTF-8. Save it again as UTF-8.") from None
    values = {}
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if not line or line.startswith("#"):
            continue
        match = LINE.fullmatch(line)
        if not match:
            raise ImproperlyConfigured(f"Line {number} of {path} is not NAME=value in UTF-8.")
        if value := _value(match[2]):  # Skip an empty value, so that the default applies.
            values[match[1].upper()] = value
    return values


def _value(text: str) -> str:
    """Return a value without its quotes or trailing comment. A # inside quotes or JSON is kept."""
    bare = text.removeprefix('"')
    if bare.startswith("{"):
        with suppress(ValueError):
            return bare[: json.JSONDecoder().raw_decode(bare)[1]]
    double, single, bare = VALUE.fullmatch(text).groups("")  # type: ignore[union-attr]
    return double.replace('\\"', '"') or single or bare


def split(text: str) -> list[str]:
    """Return the items of a comma-separated value, without any quotes or brackets."""
    items = (part.strip().strip("\"'[] ") for part in text.split(","))
    return [item for item in items if item]
