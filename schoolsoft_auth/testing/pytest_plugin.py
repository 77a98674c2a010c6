"""The `schoolsoft` fixture. Only pytest imports this module, so pytest stays optional."""

from collections.abc import Iterator

import pytest

from .helpers import SiteSandbox, running


@pytest.fixture
def schoolsoft(db: None) -> Iterator[SiteSandbox]:
    """Yield a new SchoolSoft sandbox, with the settings pointed at it. This needs pytest-django."""
    with running() as sandbox:
        yield sandbox
