"""Read code samples from the docs. This must not import Django, because settings import it."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def code_in(page, heading=""):
    """Return the Python samples of a page of the manual, or of one of its sections."""
    text = (ROOT / page).read_text()
    section = text.split(f"# {heading}\n")[1].split("\n## ")[0] if heading else text
    return re.findall(r"```python\n(.*?)```", section, re.S)


def recipe(heading, number=0):
    return code_in("docs/other-packages.md", heading)[number]
