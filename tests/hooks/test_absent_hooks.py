"""If a dependency drops a private hook, the app gets slower or less polished, but calls work."""

import http.client
import io
import sys
from functools import partialmethod

import pytest
from django.db import connections, transaction
from django.db.models import Field
from django.http import HttpResponse
from django.test import Client
from django.urls import path
from django.views.decorators.cache import cache_page
from urllib3.connectionpool import HTTPConnectionPool, HTTPSConnectionPool

from schoolsoft_auth import signals
from schoolsoft_auth.client import client_for
from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.exceptions import ProtocolError
from schoolsoft_auth.http import transport
from schoolsoft_auth.storage import queries
from schoolsoft_auth.tokens import page_cache

from ..http.tools import final, interim
from ..site import urls
from ..tools import log_in, run

urlpatterns = [
    path("cached/", cache_page(60)(schoolsoft_required(lambda r: HttpResponse(r.user)))),
    *urls.urlpatterns,
]


@pytest.fixture(autouse=True)
def _forget_what_was_cached():
    def clear():
        for function in (queries._compile_by_pk, queries._compile_by_user, transport._get_adapter):
            function.cache_clear()

    clear()
    yield
    clear()


def test_the_orm_is_used_if_the_queries_cannot_be_precompiled(client, student, monkeypatch, caplog):
    def only_for_django(original):
        def method(*args, **kwargs):
            if sys._getframe(1).f_globals["__name__"] == queries.__name__:
                raise AttributeError
            return original(*args, **kwargs)

        return method

    query = type(type(student).objects.all().query)
    monkeypatch.setattr(query, "get_compiler", only_for_django(query.get_compiler))
    monkeypatch.setattr(Field, "get_col", only_for_django(Field.get_col))
    queries._compile_by_pk.cache_clear(), queries._compile_by_user.cache_clear()
    assert [client.get("/lessons/").status_code for _ in range(2)] == [200, 200]
    assert caplog.text.count("using the slower ORM") == 2


@pytest.mark.django_db(transaction=True)
def test_a_refresh_works_without_second_connections(student, monkeypatch):
    class Handler(type(connections)):
        def __getitem__(self, alias):
            if not hasattr(self._connections, alias):
                self[alias] = original.create_connection(self, alias)
            return super().__getitem__(alias)

        @property
        def create_connection(self):
            raise AttributeError

    original = type(connections)
    monkeypatch.setattr(connections, "__class__", Handler)
    with transaction.atomic():
        assert client_for(student).refresh()
    assert run("schoolsoft_refresh", "--older-than=0", "--workers=2")[1].startswith("1 refreshed")


def remove_urllib3_hook(monkeypatch):
    def ignore_our_class(pool, new_connection):
        vars(pool).pop("ConnectionCls", None)
        return new_connection(pool)

    for pool_class in (HTTPConnectionPool, HTTPSConnectionPool):
        replacement = partialmethod(ignore_our_class, pool_class._new_conn)
        monkeypatch.setattr(pool_class, "_new_conn", replacement)
    transport._get_adapter.cache_clear()


def test_a_sign_in_works_if_urllib3_ignores_our_connection_class(
    client, schoolsoft, monkeypatch, caplog
):
    remove_urllib3_hook(monkeypatch)
    assert log_in(client).status_code == 302
    assert client.get("/lessons/").status_code == 200
    assert caplog.text.count("tracing tools can see queries") == 1


@pytest.mark.parametrize(
    ("method", "body"),
    [("DELETE", b""), ("delete", b""), ("POST", b""), ("PUT", b"body"), ("GET", b"body")],
)
def test_a_write_is_sent_once_with_its_query_if_urllib3_ignores_our_connection_class(
    schoolsoft, student, monkeypatch, method, body
):
    remove_urllib3_hook(monkeypatch)
    schoolsoft.answer("messages", {})
    schoolsoft.calls.clear()
    for _ in range(2):
        data = io.BytesIO(body) if body else None
        assert client_for(student).api.request(method, "messages", params={"id": 5}, data=data).ok
    assert [(call.query, call.body) for call in schoolsoft.calls] == [({"id": "5"}, body)] * 2


def test_an_interim_reply_closes_the_connection_if_urllib3_ignores_our_connection_class(
    scripted,
    monkeypatch,
):
    remove_urllib3_hook(monkeypatch)
    scripted.answer_once(lambda write, target: write(interim(103) + final(target)))
    with pytest.raises(ProtocolError, match="answered 103"):
        scripted.ask("/first")
    assert scripted.ask("/second") == "/second"
    assert len(scripted.sockets) == 2


@pytest.mark.parametrize("first_call", ["sign-in", "refresh", "read"])
def test_tracers_see_no_query_from_a_first_call_or_a_later_write(
    schoolsoft, student, client, monkeypatch, first_call
):
    def trace(self, method, url, *args, **kwargs):
        seen.append(url)
        putrequest(self, method, url, *args, **kwargs)

    seen = []
    putrequest = http.client.HTTPConnection.putrequest
    monkeypatch.setattr(http.client.HTTPConnection, "putrequest", trace)
    schoolsoft.answer("messages", {})
    transport._get_adapter.cache_clear()
    if first_call == "sign-in":
        assert log_in(Client()).status_code == 302
    elif first_call == "refresh":
        client_for(student).refresh()
    else:
        client_for(student).api.get("messages", params={"id": 4})
    client_for(student).api.delete("messages", params={"id": 5})
    assert schoolsoft.calls[-1].query == {"id": "5"}
    assert len(seen) > 1
    assert [url for url in seen if "?" in url] == []


@pytest.mark.urls(__name__)
def test_a_cached_page_stays_private_if_djangos_flag_is_renamed(schoolsoft, monkeypatch):
    monkeypatch.setattr(page_cache, "CACHE_FLAG", "_renamed")
    for name in ("student", "sibling"):
        user = schoolsoft.sign_in(browser := Client(), name)
        assert browser.get("/cached/").text == user.username


def test_a_signal_is_sent_without_savepoints_if_its_receivers_cannot_be_listed(
    student, monkeypatch
):
    class Signal:
        def has_listeners(self, sender):
            return True

        def send_robust(self, sender, user, **kwargs):
            seen.append(user)

    seen = []
    monkeypatch.setattr(signals, "sessions_ended", Signal())
    student.schoolsoft_account.delete()
    assert seen == [student]
