"""Read code samples from the docs. This must not import Django, because settings import it."""

import re
from pathlib import Path
from textwrap import dedent

ROOT = Path(__file__).parent.parent


def code_in(page, heading="", language="python"):
    """Return the Python samples of a page of the manual, or of one of its sections."""
    text = (ROOT / page).read_text()
    section = text.split(f"# {heading}\n")[1].split("\n## ")[0] if heading else text
    return [dedent(code) for code in re.findall(rf"```{language}\n(.*?) *```", section, re.S)]


def recipe(heading, number=0):
    return code_in("docs/how-to/other-packages.md", heading)[number]
