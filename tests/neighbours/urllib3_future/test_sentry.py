import pytest

from ..sentry.test_sentry import *  # noqa: F403
from ..sentry.test_sentry import Sentry


@pytest.fixture(autouse=True)
def _expect_no_http_spans(monkeypatch):
    """Sentry traces calls in http.client, which urllib3-future does not use."""
    monkeypatch.setattr(Sentry, "also_records", ())
