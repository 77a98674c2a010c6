"""Found by pytest through an entry point. Nothing else imports it, so pytest stays optional."""

from collections.abc import Iterator

import pytest

from .helpers import SiteSandbox, running


@pytest.fixture
def schoolsoft(db: None) -> Iterator[SiteSandbox]:
    """A new SchoolSoft sandbox, with the settings pointed at it. Needs pytest-django."""
    with running() as sandbox:
        yield sandbox
