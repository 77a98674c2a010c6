"""Read a .env file as editors and people really write it."""

import codecs
import json
import re
from contextlib import suppress
from pathlib import Path

from django.core.exceptions import ImproperlyConfigured

LINE = re.compile(r"(?:export\s+)?(\w+)\s*=\s*(.*)", re.ASCII)
VALUE = re.compile(r"""(?:"([^"\\]*(?:\\.[^"\\]*)*)"|'([^']*)'|(.*?))(?:\s+#.*)?""")


def read(path: Path) -> dict[str, str]:
    """Return its values. django-environ would skip an odd line, and go on.

    They are not put into os.environ, which under an ASCII locale cannot hold them all.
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
        if not (match := LINE.fullmatch(line)):
            raise ImproperlyConfigured(f"Line {number} of {path} is not NAME=value in UTF-8.")
        if value := _value(match[2]):  # An empty value means the default.
            values[match[1].upper()] = value
    return values


def _value(text: str) -> str:
    """Return it without its quotes or its comment. A # in quotes or in JSON begins none."""
    if (bare := text.removeprefix('"')).startswith("{"):
        with suppress(ValueError):
            return bare[: json.JSONDecoder().raw_decode(bare)[1]]
    double, single, bare = VALUE.fullmatch(text).groups("")  # type: ignore[union-attr]
    return double.replace('\\"', '"') or single or bare


def split(text: str) -> list[str]:
    return [item for part in text.split(",") if (item := part.strip().strip("\"'[] "))]
