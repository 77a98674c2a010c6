from contextlib import contextmanager

import pytest
import sentry_sdk
from sentry_sdk.transport import Transport

from ..reporting import CALLS, servers, test_the_tool_sees_our_calls_and_no_secret  # noqa: F401


class Sentry(Transport):
    also_records = (*CALLS, "http.client", "http.response.status_code")

    def __init__(self):
        super().__init__()
        self.items = []

    def capture_envelope(self, envelope):
        self.items += [item.get_bytes().decode() for item in envelope.items]

    @contextmanager
    def job(self):
        start = getattr(sentry_sdk, "start_transaction", sentry_sdk.start_span)
        with start(name="job"):
            try:
                yield
            except Exception:
                sentry_sdk.capture_exception()

    def recorded(self):
        sentry_sdk.flush()
        return "\n".join(self.items)


@pytest.fixture
def tool(settings):
    assert sentry_sdk.VERSION.startswith("2.") == hasattr(settings, "OLD_SENTRY")
    sentry_sdk.init(
        "http://sample@127.0.0.1:9/1",
        transport=(transport := Sentry()),
        traces_sample_rate=1,
    )
    yield transport
    sentry_sdk.get_client().close()
