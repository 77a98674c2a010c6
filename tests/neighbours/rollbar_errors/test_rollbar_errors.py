import logging
from contextlib import contextmanager

import pytest
import rollbar
from rollbar.logger import RollbarHandler

from ..reporting import servers, test_the_tool_sees_our_calls_and_no_secret  # noqa: F401


class Rollbar(list):
    also_records = ("locals",)

    @contextmanager
    def job(self):
        try:
            yield
        except Exception:
            rollbar.report_exc_info()

    def recorded(self):
        return "\n".join(self)


@pytest.fixture
def tool(monkeypatch):
    tool = Rollbar()
    monkeypatch.setattr(rollbar, "_send_payload", lambda payload, token: tool.append(payload))
    monkeypatch.setattr(logging.root, "handlers", [RollbarHandler(level=logging.ERROR)])
    return tool
