import pytest

from ..chromium import Chromium


@pytest.fixture(scope="session")
def chromium():
    with Chromium() as chromium:
        yield chromium
