import time

import pytest
from django.contrib.auth import authenticate
from django.core.management import call_command
from django.db import connection
from django.test import Client

from schoolsoft_auth.exceptions import Throttled

from ..tools import errors, log_in, many_db_connections, run_concurrently


def mistype(client, times, username="student", **fields):
    return [errors(log_in(client, username, "wrong", **fields))[0] for _ in range(times)]


def test_five_failures_stop_further_calls_by_every_route(client, schoolsoft):
    for name, school in zip(
        ["student", " STUDENT", "ｓtudent"] * 2, ["sandbox", "sandbox:2"] * 3, strict=True
    ):
        mistype(client, 1, name, school=school)
    fields = {"username": "student", "password": "sandbox"}
    assert errors(log_in(client)) == ["throttled"]
    stock = client.post("/stock/", fields)
    assert (stock.status_code, stock["Retry-After"]) == (429, "300")
    assert client.post("/api/login", fields, content_type="application/json").status_code == 429
    with pytest.raises(Throttled):
        authenticate(**fields)
    assert len(schoolsoft.calls) == 5


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("in_database", [False, True])
@many_db_connections
def test_parallel_guesses_cannot_overshoot(schoolsoft, settings, in_database, request):
    if in_database:
        if connection.vendor == "sqlite":
            pytest.skip("SQLite's locks make the database cache drop writes")
        settings.CACHES = {
            "default": {
                "BACKEND": "django.core.cache.backends.db.DatabaseCache",
                "LOCATION": "guesses",
            }
        }
        call_command("createcachetable")
        request.addfinalizer(lambda: connection.cursor().execute("DROP TABLE guesses"))
    outcomes = run_concurrently(20, lambda _: authenticate(username="student", password="wrong"))
    assert (outcomes.count(None), len(schoolsoft.calls)) == (5, 5)
    assert sum(isinstance(outcome, Throttled) for outcome in outcomes) == 15


def test_outages_do_not_count_toward_the_throttle(client, schoolsoft):
    schoolsoft.fail(times=10)
    assert mistype(client, 10) == ["unavailable"] * 10
    assert log_in(client).status_code == 302


def test_the_throttle_resets_on_the_right_password_or_after_its_window(
    client, schoolsoft, settings
):
    mistype(client, 4)
    log_in(client)
    assert "throttled" not in mistype(client, 5)
    settings.SCHOOLSOFT_THROTTLE = {"account": 1, "window": 1}
    mistype(client, 1, "sibling")
    time.sleep(1.1)
    assert log_in(client, "sibling").status_code == 302


def test_one_of_thirty_pupils_behind_an_address_is_throttled_alone(client, schoolsoft):
    assert mistype(client, 120)[-1] == "throttled"
    for number in range(29):
        schoolsoft.add(f"sample{number}")
        assert log_in(Client(), f"sample{number}").status_code == 302


@pytest.mark.parametrize(
    ("proxies", "peer", "forwarded"),
    [
        (0, "192.0.2.1", "198.51.100.{n}"),
        (1, "10.0.0.1", "198.51.100.{n}, 192.0.2.1"),
        (1, "10.0.0.1", "192.0.2.1:500{n}"),
        (2, "10.0.0.1", "junk{n}, [2001:db8::{n}]:443, 10.0.0.{n}"),
        (0, "2001:db8::{n}", ""),
        (1, "10.0.0.1", "junk{n}"),
    ],
)
def test_a_forged_x_forwarded_for_does_not_evade_the_throttle(
    schoolsoft, settings, proxies, peer, forwarded
):
    settings.SCHOOLSOFT_THROTTLE = {"address": 2, "proxies": proxies}

    def guess(n, peer, forwarded):
        return mistype(Client(REMOTE_ADDR=peer, HTTP_X_FORWARDED_FOR=forwarded), 1, f"guess{n}")[0]

    outcomes = [guess(n, peer.format(n=n), forwarded.format(n=n)) for n in range(3)]
    assert outcomes == ["invalid_credentials", "invalid_credentials", "throttled"]
    neighbour = ("10.0.0.1", "192.0.2.9" + ", 10.0.0.2" * (proxies - 1))
    assert guess(9, *neighbour) == "invalid_credentials"


def test_a_cache_that_is_down_does_not_stop_sign_in(client, schoolsoft, settings, caplog):
    settings.CACHES = {
        "default": {
            "BACKEND": "django.core.cache.backends.redis.RedisCache",
            "LOCATION": "redis://127.0.0.1:9",
        }
    }
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    assert mistype(client, 1, school="sandbox") == ["invalid_credentials"]
    assert log_in(client, school="sandbox").status_code == 302
    assert "ConnectionError" in caplog.text


def test_none_turns_the_throttle_off(client, schoolsoft, settings):
    settings.SCHOOLSOFT_THROTTLE = None
    assert set(mistype(client, 7)) == {"invalid_credentials"}
    assert log_in(client).status_code == 302
