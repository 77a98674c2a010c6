"""The guide's code blocks. This must not import Django, because the settings import it."""

import atexit
import shutil
import sys
import tempfile
from pathlib import Path

from ...manual import code_in

PAGE = "docs/how-to/phone-apps.md"
# This fails if the page gains a block that the site does not use.
SETTINGS, AUTH, MODELS, URLS = code_in(PAGE)


def create_app():
    """Paste the blocks into a new app, `phone`, for Django to import as it would a site's."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    app = Path(folder, "phone")
    app.mkdir()
    for name, code in {"__init__.py": "", "auth.py": AUTH, "models.py": MODELS}.items():
        (app / name).write_text(code)
    sys.path.append(folder)
