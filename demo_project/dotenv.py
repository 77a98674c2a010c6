"""Read a .env file as editors and people really write it."""

import codecs
import io
import re
from pathlib import Path

import environ
from django.core.exceptions import ImproperlyConfigured

LINE = re.compile(r"""(?:export\s+)?(\w+)\s*=\s*("(?:.*?)"|'.*?'|.*?)(?:\s+#.*)?""", re.ASCII)


def load(path: Path) -> None:
    """Set what the environment does not. django-environ would skip an odd line, and go on."""
    if not path.is_file():
        return
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        raise ImproperlyConfigured(f"{path} is not UTF-8. Save it again as UTF-8.") from None
    lines = []
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if not line or line.startswith("#"):
            continue
        if not (match := LINE.fullmatch(line)):
            raise ImproperlyConfigured(f"Line {number} of {path} is not NAME=value in UTF-8.")
        if match[2].strip("\"'"):  # An empty value means the default.
            lines.append(f"{match[1].upper()}={match[2]}")
    environ.Env.read_env(io.StringIO("\n".join(lines)))


def split(text: str) -> list[str]:
    return [item for part in text.split(",") if (item := part.strip().strip("\"'[] "))]
