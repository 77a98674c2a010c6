"""A cache that fails or hangs stalls nothing. tests/neighbours/memcached/ has a real Memcached."""

import socket
import time

import pytest
from django.core import checks
from django.core.cache.backends.locmem import LocMemCache
from django.test import Client

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import Unavailable
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.storage import cache

from ..tools import LESSONS, background, errors, log_in, open_circuit_breaker, python

REDIS = "django.core.cache.backends.redis.RedisCache"


class WatchedCache(LocMemCache):
    """Calls `on_operation` before every operation, since all of them build a key."""

    on_operation = staticmethod(lambda: None)

    def make_and_validate_key(self, *args, **kwargs):
        self.on_operation()
        return super().make_and_validate_key(*args, **kwargs)


class ReadOnlyCache(LocMemCache):
    def add(self, *args, **kwargs):
        raise OSError


class FullCache(LocMemCache):
    """Stores nothing new, and raises no error."""

    def add(self, *args, **kwargs):
        return False


class SilentCache(LocMemCache):
    """Hides a time-out, as django-redis does with IGNORE_EXCEPTIONS."""

    waits = 0

    def get_many(self, *args, **kwargs):
        SilentCache.waits += 1
        time.sleep(1)
        return {}


def use(settings, backend, **config):
    path = backend if isinstance(backend, str) else f"{__name__}.{backend.__name__}"
    settings.CACHES = {"default": {"BACKEND": path, **config}}


@pytest.fixture
def count_waits(settings):
    """Use a Redis that never answers. Return a function that counts the connections made to it."""
    with socket.create_server(("127.0.0.1", 0), backlog=100) as server:
        server.setblocking(False)
        url, accepted = f"redis://127.0.0.1:{server.getsockname()[1]}", []
        use(settings, REDIS, LOCATION=url, OPTIONS={"socket_timeout": 0.1})

        def count():
            while True:
                try:
                    accepted.append(server.accept()[0].close())
                except BlockingIOError:
                    return len(accepted)

        yield count


def test_a_cache_that_hangs_is_waited_for_once_in_30_seconds(
    client, schoolsoft, count_waits, settings, monkeypatch
):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    assert log_in(client, school="sandbox").status_code == 302
    assert log_in(client, school="sandbox").status_code == 302
    assert client.get("/lessons/").status_code == 200
    assert (count_waits(), schoolsoft.steps().count("schools")) == (1, 1)
    clock = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 31)
    assert [client.get("/lessons/").status_code for _ in range(3)] == [200] * 3
    assert count_waits() == 2


def test_so_is_one_that_hides_its_time_outs(client, schoolsoft, settings):
    use(settings, SilentCache)
    SilentCache.waits = 0
    assert (log_in(client).status_code, SilentCache.waits) == (302, 1)


@pytest.mark.parametrize("fault", ["hangs", "refuses", "is full", "is read-only"])
def test_the_throttle_goes_on_counting(request, schoolsoft, settings, fault):
    if fault == "hangs":
        request.getfixturevalue("count_waits")
    elif fault == "refuses":
        use(settings, REDIS, LOCATION="redis://127.0.0.1:9")
    elif fault == "is full":
        use(settings, FullCache)
    else:
        use(settings, ReadOnlyCache)
    codes = [errors(log_in(Client(), password="wrong"))[0] for _ in range(8)]
    assert codes == ["invalid_credentials"] * 5 + ["throttled"] * 3


@pytest.mark.parametrize("fails", ["after the first three", "during the first three"])
def test_wrong_passwords_from_before_and_during_a_failure_add_up(
    schoolsoft, settings, monkeypatch, caplog, fails
):
    def fail():
        raise OSError

    use(settings, WatchedCache, KEY_PREFIX=fails[:3])
    codes = []
    for number in range(8):
        is_down = (number < 3) == fails.startswith("during")
        monkeypatch.setattr(WatchedCache, "on_operation", staticmethod(fail if is_down else bool))
        codes += errors(log_in(Client(), password="wrong"))
    assert codes == ["invalid_credentials"] * 5 + ["throttled"] * 3
    assert caplog.text.count("The cache failed") <= 1


def test_the_circuit_breaker_stays_open_while_the_cache_refuses(
    schoolsoft, student, settings, monkeypatch
):
    use(settings, REDIS, LOCATION="redis://127.0.0.1:9")
    monkeypatch.setattr(cache, "SLOW_ERROR", 10)  # A busy machine must not make it count as hung.
    open_circuit_breaker(schoolsoft, settings)
    clock = time.monotonic
    for seconds in (0, 6, 12):
        monkeypatch.setattr(time, "monotonic", lambda seconds=seconds: clock() + seconds)
        with pytest.raises(Unavailable, match="Not tried"):
            client_for(student).web.get(LESSONS)


def test_an_open_circuit_breaker_stays_open_when_the_cache_goes_down(
    schoolsoft, student, settings, monkeypatch
):
    def refuse():
        raise ConnectionRefusedError

    use(settings, WatchedCache, KEY_PREFIX="goes-down")
    open_circuit_breaker(schoolsoft, settings)
    monkeypatch.setattr(WatchedCache, "on_operation", staticmethod(refuse))
    with pytest.raises(Unavailable, match="Not tried"):
        client_for(student).web.get(LESSONS)


def test_right_passwords_use_up_nothing_in_a_read_only_cache(schoolsoft, settings):
    use(settings, ReadOnlyCache)
    settings.SCHOOLSOFT_THROTTLE = {"account": 1}
    assert [log_in(Client()).status_code for _ in range(3)] == [302] * 3


def test_a_slow_import_of_the_cache_client_is_not_taken_for_a_hang():
    script = f"""if True:
        import sys, time
        from django.conf import settings
        from schoolsoft_auth.storage import cache

        class SlowImport:
            def find_spec(self, name, *args):
                if name == "redis":
                    time.monotonic = lambda: 100

        settings.configure(CACHES=dict(default=dict(BACKEND={REDIS!r}, LOCATION="redis://127.0.0.1:9")))
        sys.meta_path.insert(0, SlowImport())
        time.monotonic = lambda: 1
        cache.shared().get("key")
        print(time.monotonic(), cache.shared().last_error, cache.shared().is_skipped)"""
    assert python("-c", script).stdout == "100 ConnectionError False\n"


def test_the_circuit_breaker_works_while_the_cache_hangs(
    schoolsoft, student, count_waits, settings
):
    open_circuit_breaker(schoolsoft, settings)
    with pytest.raises(Unavailable, match="Not tried"):
        client_for(student).web.get(LESSONS)


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("fault", [None, 503, "drip_headers"])
def test_the_cache_is_not_used_while_the_refresh_lock_is_held(
    schoolsoft, student, settings, monkeypatch, fault
):
    locks = []

    def read_the_lock():
        with background() as begin:
            locks.append(begin(lambda: SchoolSoftAccount.objects.get().lease_until).result())

    use(settings, WatchedCache)
    monkeypatch.setattr(WatchedCache, "on_operation", staticmethod(read_the_lock))
    schoolsoft.expire_token(student)
    SchoolSoftAccount.objects.update(cookies_json="")
    if fault is None:
        assert client_for(student).cookies()
    else:
        settings.SCHOOLSOFT_TIMEOUT = 0.3
        schoolsoft.fail("refresh", fault)
        with pytest.raises(Unavailable):
            client_for(student).cookies()
    assert set(locks) == {0}


@pytest.mark.parametrize(
    ("config", "warns"),
    [
        ({"LOCATION": "redis://127.0.0.1:9"}, True),
        ({"LOCATION": ["redis://127.0.0.1:9"], "OPTIONS": {"socket_timeout": None}}, True),
        ({"LOCATION": "redis://127.0.0.1:9", "OPTIONS": {"socket_timeout": 1}}, False),
        ({"LOCATION": "redis://127.0.0.1:9/0?socket_timeout=1"}, False),
    ],
)
def test_a_check_warns_of_a_cache_with_no_time_out(settings, config, warns):
    use(settings, REDIS, **config)
    found = checks.run_checks(tags=["schoolsoft_auth"])
    assert ("schoolsoft_auth.W015" in [message.id for message in found]) == warns
