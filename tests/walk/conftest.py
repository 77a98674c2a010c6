import time
from datetime import datetime
from types import SimpleNamespace

import pytest
from django.utils import timezone


@pytest.fixture
def clock(monkeypatch):
    """Stop the clock at `clock.now`, a Unix timestamp that the test can increase.

    Both time.time() and timezone.now() read it, and so the sandbox's tokens and cookies expire too.
    """
    clock = SimpleNamespace(now=float(int(time.time())))

    class AnyDatetime(type):
        def __instancecheck__(cls, value):
            return isinstance(value, datetime)

    class StoppedDatetime(datetime, metaclass=AnyDatetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.fromtimestamp(clock.now, tz)

    monkeypatch.setattr(time, "time", lambda: clock.now)
    # Replace the class that timezone.now() calls, because model fields hold the function itself.
    monkeypatch.setattr(timezone, "datetime", StoppedDatetime)
    return clock
