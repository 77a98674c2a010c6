"""If a dependency drops a private hook, the app gets slower or less polished, but calls work."""

import sys

import pytest
from django.db import connections, transaction
from django.db.models import Field
from django.http import HttpResponse
from django.test import Client
from django.urls import path
from django.views.decorators.cache import cache_page
from urllib3.connectionpool import HTTPConnectionPool

from schoolsoft_auth.client import client_for
from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.http import transport
from schoolsoft_auth.storage import queries
from schoolsoft_auth.tokens import page_cache

from .site import urls
from .tools import log_in, run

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


def test_a_sign_in_works_if_urllib3_ignores_our_connection_class(
    client, schoolsoft, monkeypatch, caplog
):
    def ignore_our_class(pool):
        vars(pool).pop("ConnectionCls", None)
        return new_connection(pool)

    new_connection = HTTPConnectionPool._new_conn
    monkeypatch.setattr(HTTPConnectionPool, "_new_conn", ignore_our_class)
    assert log_in(client).status_code == 302
    assert client.get("/lessons/").status_code == 200
    assert caplog.text.count("tracing tools can see queries") == 1


@pytest.mark.urls(__name__)
def test_a_cached_page_stays_private_if_djangos_flag_is_renamed(schoolsoft, monkeypatch):
    monkeypatch.setattr(page_cache, "CACHE_FLAG", "_renamed")
    for name in ("student", "sibling"):
        user = schoolsoft.sign_in(browser := Client(), name)
        assert browser.get("/cached/").text == user.username
