from contextlib import contextmanager

import elasticapm
import pytest

from ..reporting import CALLS, servers, test_the_tool_sees_our_calls_and_no_secret  # noqa: F401
from .memory import Memory


class Elastic:
    also_records = (*CALLS, "status_code")

    @contextmanager
    def job(self):
        client = elasticapm.get_client()
        client.begin_transaction("job")
        try:
            yield
        except Exception:
            client.capture_exception()
        client.end_transaction("job")

    def recorded(self):
        return "\n".join(Memory.events)


@pytest.fixture
def tool():
    Memory.events.clear()
    return Elastic()
