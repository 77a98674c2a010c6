"""One test for each private or undocumented part of a library that the app relies on.

If one of these fails after an upgrade, the library has changed that hook. Each test's docstring
names the hook, the module that uses it and the reason. docs/architecture.md has the fallbacks.
"""

import http.client
import io
import logging
import pickle
import ssl
import sys
import time

import django
import pytest
import trustme
from asgiref.sync import async_to_sync
from django.conf.urls.i18n import i18n_patterns
from django.contrib import admin
from django.contrib.auth import BACKEND_SESSION_KEY
from django.contrib.auth.models import User
from django.contrib.sessions.models import Session
from django.core import checks
from django.core.exceptions import FieldError
from django.core.management import call_command
from django.db import connection, connections, models, transaction
from django.db.models.signals import post_save
from django.dispatch import Signal
from django.http import HttpResponse
from django.test import Client
from django.urls import path
from django.utils.crypto import get_random_string
from django.views import View
from django.views.debug import SafeExceptionReporterFilter
from django.views.decorators.cache import cache_page
from django.views.decorators.csrf import csrf_exempt

from schoolsoft_auth.accounts import users
from schoolsoft_auth.accounts.session_backend import load_user
from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import TimedOut, Unavailable
from schoolsoft_auth.fields import EncryptedTextField
from schoolsoft_auth.http import adapter, transport
from schoolsoft_auth.management.doctor.site import database_problem
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.signals import token_refreshed
from schoolsoft_auth.signin import policies
from schoolsoft_auth.storage.connections import ConnectionState, in_transaction
from schoolsoft_auth.testing import Sandbox
from schoolsoft_auth.views import NonAtomicMixin

from ..site import urls
from ..tools import LUNCH, log_in, who

pytestmark = pytest.mark.urls(__name__)


class ForbiddenView(NonAtomicMixin, View):
    def post(self, request):
        return HttpResponse("The view's own page.", status=403)


accounts = SchoolSoftAccount.objects
urlpatterns = [
    path("cached/", cache_page(60)(lambda request: HttpResponse(request.schoolsoft.token()))),
    path("cached-time/", cache_page(60)(lambda request: HttpResponse(time.monotonic_ns()))),
    path("protected/", ForbiddenView.as_view()),
    path("exempt/", csrf_exempt(ForbiddenView.as_view())),
    *urls.urlpatterns,
    *i18n_patterns(path("office/", (admin.site.get_urls(), "admin", "office"))),
    # The app's own logout view hides this one, which a system check must notice.
    path("accounts/logout/", lambda request: HttpResponse()),
]


def load_user_early(get_response):
    return lambda request: (bool(request.user), get_response(request))[1]


def aload_user_early(get_response):
    return lambda request: (async_to_sync(request.auser)(), get_response(request))[1]


def authenticate_without_session(get_response):
    def middleware(request):
        request.user = User(username="remote")
        return get_response(request)

    return middleware


def add_middleware_before_ours(settings, middleware):
    *others, ours = settings.MIDDLEWARE
    settings.MIDDLEWARE = [*others, f"{__name__}.{middleware.__name__}", ours]


def check_ids():
    return {message.id for message in checks.run_checks(tags=["schoolsoft_auth"])}


def get_school_list(sandbox, **options):
    request = transport.prepare("GET", f"{sandbox.url}/internal/rest-api/login/schoollist")
    return transport.send(request, **{"timeout": 10, **options})


# Django's queries and database connections


def test_precompiled_user_query_loads_the_user_and_account(student, local_user):
    """Hook: `Query.get_compiler()`.

    Used in `storage/queries` to compile the user's query once.
    """
    assert (load_user(student.pk), load_user(local_user.pk)) == (student, local_user)
    assert load_user(student.pk)._schoolsoft_school == "sandbox"


def test_precompiled_account_query_converts_values_as_the_orm_does(student):
    """Hook: `get_db_converters()`, `Field.get_col()`, `ops.quote_name()`.

    Used in `storage/queries` to load an account from a raw row.
    """

    def values(account):
        found = [getattr(account, field.attname) for field in account._meta.fields]
        return [(type(value), value) for value in found]

    assert values(SchoolSoftAccount.for_user(student)) == values(accounts.get())


def test_orm_runs_on_a_second_connection_inside_the_block(local_user):
    """Hook: `connections.create_connection()`, assigning `connections[alias]`.

    Used in `storage/connections` to run the ORM on a second connection.
    """
    # The user is not committed, so only the test's own connection can see them.
    with ConnectionState.capture("default").second_connection():
        assert not User.objects.exists()
    assert User.objects.exists()


def test_second_connection_autocommits_and_bypasses_the_pool(db, monkeypatch):
    """Hook: `connection.settings_dict`.

    Used in `storage/connections` to make that connection autocommit, outside the pool.
    """
    configured = connections.settings["default"]
    monkeypatch.setitem(configured, "AUTOCOMMIT", False)
    monkeypatch.setitem(configured, "OPTIONS", {**configured["OPTIONS"], "pool": True})
    with ConnectionState.capture("default").second_connection():
        assert connection.get_autocommit()
        assert getattr(connection, "pool", None) is None


@pytest.mark.django_db(transaction=True)
def test_open_transaction_is_detected():
    """Hook: `connection.in_atomic_block`, `.connection`.

    Used in `storage/connections` to detect a transaction.
    """
    connection.close()
    assert not in_transaction("default")
    assert connection.connection is None
    with transaction.atomic():
        assert in_transaction("default")
    assert not in_transaction("default")


def test_key_rotation_rewrites_every_row_with_raw_sql(schoolsoft, student, settings):
    """Hook: `connection.features`, `_meta.local_fields`.

    Used in `schoolsoft_rotate_keys` to skip locked rows.
    """
    schoolsoft.sign_in(username="sibling")
    tokens = set(accounts.values_list("access_token"))
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = ["A" * 43 + "="]
    call_command("schoolsoft_rotate_keys", stdout=io.StringIO())
    # Only the new key can decrypt anything after this.
    settings.SECRET_KEY = "another"
    assert set(accounts.values_list("access_token")) == tokens


def test_unapplied_migration_is_reported(db):
    """Hook: `MigrationExecutor`.

    Used in `management/doctor/site` to report unapplied migrations.
    """
    assert database_problem() == ""
    with connection.cursor() as cursor:
        cursor.execute("DELETE FROM django_migrations WHERE app = 'schoolsoft_oauth2'")
    assert "Migrations wait for schoolsoft_oauth2" in database_problem()


# Django's models and fields


def test_pickled_account_has_no_tokens_and_reloads_them(student):
    """Hook: `Model.__getstate__()`.

    Used in `saving` to keep tokens out of pickles.
    """
    account = accounts.get()
    pickled = pickle.dumps(account)
    assert account.access_token.encode() not in pickled
    assert pickle.loads(pickled).access_token == account.access_token


def test_token_deleted_from_the_instance_dict_is_deferred_during_save(student):
    """Hook: deferring a field by deleting it from `__dict__`.

    Used in `saving` to hide a new token from signal receivers.
    """
    seen = []

    def audit(instance, **kwargs):
        seen.append(("access_token" in instance.get_deferred_fields(), instance.access_token))

    stale = accounts.get()
    accounts.update(access_token="newer")
    post_save.connect(audit, SchoolSoftAccount)
    try:
        stale.save()
    finally:
        post_save.disconnect(audit, SchoolSoftAccount)
    assert seen == [(True, "newer")]


def test_encrypted_field_can_be_copied_from_a_column_or_subquery(student):
    """Hook: `Col`, `sql.Query`.

    Used in `fields` to allow copying between encrypted columns.
    """
    token = accounts.get().access_token
    query = accounts.values("access_token")
    for source in (models.F("access_token"), models.Subquery(query), query):
        accounts.update(refresh_token="")
        accounts.update(refresh_token=source)
        assert accounts.get().refresh_token == token
    with pytest.raises(FieldError, match="is encrypted"):
        accounts.update(refresh_token=models.F("state"))


def test_encrypted_field_accepts_only_an_empty_database_default():
    """Hook: `DatabaseDefault`.

    Used in `fields` to allow an empty `db_default`.
    """
    empty = EncryptedTextField(db_default=models.Value(""))
    plain = EncryptedTextField(db_default=models.Value("plain"))
    empty.get_db_prep_save(empty.get_default(), connection)
    with pytest.raises(FieldError, match="is encrypted"):
        plain.get_db_prep_save(plain.get_default(), connection)


def test_encrypted_field_can_only_be_compared_with_an_empty_string(student):
    """Hook: `Lookup.get_prep_lookup()`.

    Used in `fields` to refuse a comparison that cannot match.
    """
    assert accounts.exclude(access_token="").count() == 1
    with pytest.raises(FieldError, match="can only be compared"):
        accounts.filter(access_token="token")


def test_subject_column_distinguishes_accented_letters(student):
    """Hook: `Field.db_parameters()`.

    Used in `fields` to set a binary collation on MariaDB.
    """
    accounts.update(subject="åsa")
    assert [accounts.filter(subject=name).count() for name in ("åsa", "asa")] == [1, 0]


def test_signal_is_sent_with_the_concrete_model_as_sender(student):
    """Hook: `_meta.concrete_model`.

    Used in `signals` to choose the sender.
    """
    senders = []

    def receive(sender, **kwargs):
        senders.append(sender)

    token_refreshed.connect(receive, SchoolSoftAccount)
    try:
        client_for(student).refresh()
    finally:
        token_refreshed.disconnect(receive, SchoolSoftAccount)
    assert senders == [SchoolSoftAccount]


def test_profile_value_that_another_user_has_is_not_copied(student, local_user):
    """Hook: `_meta.constraints`, `_meta.unique_together`.

    Used in `accounts/users` to check that a unique value is free.
    """
    field = User._meta.get_field("username")
    assert not users._set_if_valid(student, field, local_user.username)
    assert users._set_if_valid(student, field, "unused")


def test_required_user_fields_are_told_from_those_that_fill_themselves(monkeypatch):
    """Hook: `_meta.concrete_fields`, `Field.db_returning`, `empty_strings_allowed`,
    `has_db_default()`.

    Used in `accounts/users` to find required user fields.
    """
    birthday = models.DateField(name="birthday")
    others = [
        models.TextField(name="notes"),
        models.IntegerField(name="points", default=0),
        models.IntegerField(name="level", db_default=1),
        models.GeneratedField(
            name="double",
            expression=models.F("points") * 2,
            output_field=models.IntegerField(),
            db_persist=True,
            unique=True,
        ),
    ]
    monkeypatch.setattr(
        User._meta, "concrete_fields", (*User._meta.concrete_fields, birthday, *others)
    )
    assert users.unfillable_fields() == ["birthday"]


# Django's requests, sessions and middleware


@pytest.mark.parametrize("middleware", [load_user_early, aload_user_early])
def test_ended_session_is_rejected_if_earlier_middleware_loaded_its_user(
    linked, client, settings, middleware
):
    """Hook: `request._cached_user`, `_acached_user`.

    Used in `accounts/sessions` to notice that earlier middleware loaded the user.
    """
    add_middleware_before_ours(settings, middleware)
    # A test client loads the middleware once, so this needs a new one.
    browser = Client()
    browser.cookies = client.cookies
    assert browser.get("/free/").status_code == 200
    accounts.update(session_stamp="newer")
    assert browser.get("/free/").status_code == 302


def test_request_user_is_not_one_lazy_object_inside_another(student, client):
    """Hook: `SimpleLazyObject._wrapped`.

    Used in `accounts/sessions` to avoid nested lazy objects.
    """
    assert type(client.get("/who/").wsgi_request.user._wrapped) is User


def test_session_is_verified_only_if_the_user_came_from_it(
    linked, client, settings, django_assert_num_queries
):
    """Hook: `session.accessed`.

    Used in `accounts/sessions` to skip the check if the user is not from the session.
    """
    add_middleware_before_ours(settings, authenticate_without_session)
    browser = Client()
    browser.cookies = client.cookies
    accounts.update(session_stamp="newer")
    with django_assert_num_queries(0):
        assert who(browser) == "remote"
    assert who(client) == "AnonymousUser"


def test_callback_fails_cleanly_if_its_session_is_deleted_meanwhile(schoolsoft, client, settings):
    """Hook: the session's `UpdateError`.

    Used in `signin/pending` to handle a session deleted during a callback.
    """
    # This engine still reads the session from the cache after its row is gone.
    settings.SESSION_ENGINE = "django.contrib.sessions.backends.cached_db"
    callback = schoolsoft.approve(client.post("/accounts/start/")["Location"])
    Session.objects.all().delete()
    page = client.get(callback)
    assert page.status_code == 400
    assert 'href="/accounts/login/' in page.text


def test_pending_sign_ins_fit_in_a_signed_cookie_session(schoolsoft, client, settings):
    """Hook: `session.encode()`.

    Used in `signin/pending` to keep a cookie session small enough.
    """
    settings.SESSION_ENGINE = "django.contrib.sessions.backends.signed_cookies"
    for _ in range(8):
        client.post("/accounts/start/", {"next": f"/{get_random_string(1000)}/"})
    assert 1000 < len(client.cookies["sessionid"].value) < 4096


def test_sign_in_records_the_backend_that_django_loads(schoolsoft, client):
    """Hook: `auth.load_backend()`, `BACKEND_SESSION_KEY`.

    Used in `backends`, `accounts/` to find a session's backend.
    """
    log_in(client)
    assert client.session[BACKEND_SESSION_KEY] == "schoolsoft_auth.backends.SchoolSoftBackend"


def test_cache_page_skips_a_response_that_used_credentials(schoolsoft, student, client):
    """Hook: `request._cache_update_cache`.

    Used in `tokens/page_cache` to stop `cache_page` from storing a response.
    """
    assert client.get("/cached-time/").text == client.get("/cached-time/").text
    sibling = Client()
    schoolsoft.sign_in(sibling, "sibling")
    assert client.get("/cached/").text != sibling.get("/cached/").text


def test_only_a_csrf_failure_gets_the_csrf_failure_page(db, client):
    """Hook: `request.csrf_processing_done`, `view.csrf_exempt`.

    Used in `middleware` to recognise a CSRF failure.
    """
    strict = Client(enforce_csrf_checks=True)
    assert "schoolsoft_auth/stale.html" in [t.name for t in strict.post("/protected/").templates]
    assert client.post("/protected/").text == "The view's own page."
    assert strict.post("/exempt/").text == "The view's own page."


def test_csrf_failure_page_keeps_only_a_safe_next_url(schoolsoft):
    """Hook: `RedirectURLMixin`.

    Used in `responses`, `views/` to validate `next`.
    """
    browser = Client(enforce_csrf_checks=True)
    assert "lessons" in log_in(browser, next="/lessons/").text
    assert "lessons" not in log_in(browser, next="https://other.example/lessons/").text


@pytest.mark.skipif(django.VERSION < (6,), reason="Django has this middleware from 6.0")
def test_pages_carry_the_nonce_of_djangos_content_security_policy(db, client, settings):
    """Hook: `request._csp_nonce`.

    Used in `templatetags/` to add Django 6's nonce without a context processor.
    """
    from django.utils.csp import CSP

    settings.SECURE_CSP = {"script-src": [CSP.NONCE]}
    middleware = "django.middleware.csp.ContentSecurityPolicyMiddleware"
    settings.MIDDLEWARE = [middleware, *settings.MIDDLEWARE]
    page = client.get("/accounts/login/")
    nonce = page["Content-Security-Policy"].removeprefix("script-src 'nonce-").removesuffix("'")
    assert f'pages.js" nonce="{nonce}"' in page.text


def test_error_reports_hide_passwords_posted_to_any_view(client):
    """Hook: `request.sensitive_post_parameters`.

    Used in `middleware` to hide passwords before a view runs.
    """
    request = client.post("/free/", {"password": "secret", "name": "shown"}).wsgi_request
    reported = SafeExceptionReporterFilter().get_post_parameters(request)
    assert (reported["name"], "secret" in reported["password"]) == ("shown", False)


# Django's system checks and admin


def test_admin_is_recognised_under_another_languages_prefix(rf):
    """Hook: `get_language_from_path()`.

    Used in `signin/policies` to recognise an admin URL with a language prefix.
    """
    assert policies.is_admin_login(rf.get("/accounts/login/", {"next": "/sv/office/"}))
    assert not policies.is_admin_login(rf.get("/accounts/login/", {"next": "/sv/other/"}))


def test_check_finds_a_view_hidden_behind_the_apps_url():
    """Hook: `get_resolver().reverse_dict`.

    Used in `checks` to find views that the app's URLs hide.
    """
    assert "schoolsoft_auth.W010" in check_ids()


def test_check_finds_the_database_of_a_database_cache(settings, monkeypatch):
    """Hook: `DatabaseCache.cache_model_class`.

    Used in `checks` to find the cache's database.
    """
    backend = "django.core.cache.backends.db.DatabaseCache"
    settings.CACHES = {"default": {"BACKEND": backend, "LOCATION": "cache"}}
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    assert "schoolsoft_auth.W014" in check_ids()


def test_admin_pages_show_counts_buttons_and_a_link_to_the_user(student, admin_client):
    """Hook: `render_change_form()`, the `cl`, `original` and `show_save` context,
    `admin.utils.quote()`.

    Used in `admin/` to add counts, buttons and a link.
    """
    url = "/admin/schoolsoft_auth/schoolsoftaccount/"
    assert [count for *_, count in admin_client.get(url).context["counts"]] == [1]
    page = admin_client.get(f"{url}{accounts.get().pk}/change/").text
    assert "Refresh now" in page
    assert 'name="_save"' not in page and 'name="_continue"' not in page
    assert f'href="/admin/auth/user/{student.pk}/change/"' in page


def test_admin_counts_follow_the_search_but_not_the_status_filter(student, admin_client):
    """Hook: `ChangeList.get_queryset(exclude_parameters=…)`, `get_filters_params()`, `query`,
    `multi_page`, `result_list`.

    Used in `admin/grants` to count within the search and the filters.
    """
    url = "/admin/schoolsoft_auth/schoolsoftaccount/"
    assert admin_client.get(url, {"q": "nobody"}).context["counts"] == []
    assert admin_client.get(url, {"q": "sample", "status": "expired"}).context["counts"]


def test_admin_asks_before_a_disconnect(student, admin_client):
    """Hook: overriding `response_action()`; the posted `index` and `select_across`.

    Used in `admin/actions` to ask before a disconnect.
    """
    url = "/admin/schoolsoft_auth/schoolsoftaccount/"
    data = {"action": "disconnect", "_selected_action": 0, "index": 0, "select_across": 1}
    assert "Disconnect 1 SchoolSoft account?" in admin_client.post(url, data).text


def test_admin_detail_page_keeps_the_lists_filters(student, admin_client):
    """Hook: the `_changelist_filters` parameter.

    Used in `admin/actions` to return to the filtered list.
    """
    url = "/admin/schoolsoft_auth/schoolsoftaccount/"
    link = f"{url}{accounts.get().pk}/change/?_changelist_filters=q%3Dsample"
    assert link in admin_client.get(url, {"q": "sample"}).text
    assert 'name="_changelist_filters" value="q=sample"' in admin_client.get(link).text


def test_admin_action_is_written_to_the_history(student, admin_client):
    """Hook: `ModelAdmin.log_change()`.

    Used in `admin/actions` to write the admin's history.
    """
    url = "/admin/schoolsoft_auth/schoolsoftaccount/"
    pk = accounts.get().pk
    admin_client.post(url, {"action": "refresh_now", "_selected_action": pk})
    assert "Refreshed." in admin_client.get(f"{url}{pk}/history/").text


# requests, urllib3 and http.client


@pytest.mark.parametrize("fault", ["drip", "drip_headers"])
def test_deadline_ends_a_reply_that_arrives_slowly(schoolsoft, fault):
    """Hook: `pool.ConnectionCls`, overriding `_new_conn()`, a connection's `sock`.

    Used in `http/adapter` to apply one deadline to the whole call.
    """
    # Each byte arrives within the timeout, so only the deadline for the whole call can end it.
    schoolsoft.fail(how=fault)
    with pytest.raises(TimedOut):
        get_school_list(schoolsoft, timeout=0.2)


def test_idle_connection_is_not_reused(schoolsoft, monkeypatch):
    """Hook: overriding `is_connected`.

    Used in `http/adapter` to stop the reuse of an idle connection.
    """
    get_school_list(schoolsoft)
    get_school_list(schoolsoft)
    monkeypatch.setattr(adapter, "MAX_IDLE", 0)
    get_school_list(schoolsoft)
    first, second, third = (call.connection for call in schoolsoft.calls)
    assert first == second != third


def test_query_reaches_the_server_but_not_http_client(schoolsoft, student, monkeypatch):
    """Hook: overriding `request_url()`, `putrequest()` and `send()`; comparing `send` to detect a
    fake connection class.

    Used in `http/adapter` to hide the query from tracers.
    """
    seen = []
    putrequest = http.client.HTTPConnection.putrequest

    def trace(self, method, url, *args, **kwargs):
        seen.append(url)
        putrequest(self, method, url, *args, **kwargs)

    # Tracing tools such as Sentry wrap this method in the same way.
    monkeypatch.setattr(http.client.HTTPConnection, "putrequest", trace)
    client_for(student).api.get(LUNCH, params={"secret": "value"})
    assert seen == [f"/sandbox/{LUNCH}"]
    assert schoolsoft.calls[-1].query == {"secret": "value"}


@pytest.mark.parametrize("bundle", ["file", "directory"])
def test_tls_connections_load_the_ca_bundle_only_once(tmp_path, monkeypatch, bundle):
    """Hook: a connection's `ssl_context`, `ca_certs`, `ca_cert_dir`, `cert_file` and `proxy`.

    Used in `http/adapter` to load the CA bundle once.
    """
    authority = trustme.CA()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    file = tmp_path / "ca.pem"
    authority.cert_pem.write_to_path(file)
    loads = []
    load = ssl.SSLContext.load_verify_locations

    def count_and_load(self, *args, **kwargs):
        loads.append(self)
        # OpenSSL finds certificates in a directory only by hashed names, so load the file itself.
        load(self, file)

    monkeypatch.setattr(ssl.SSLContext, "load_verify_locations", count_and_load)
    monkeypatch.setattr(adapter, "MAX_IDLE", 0)
    with Sandbox(tls=context) as sandbox:
        for _ in range(2):
            assert get_school_list(sandbox, verify=str(file if bundle == "file" else tmp_path)).ok
    assert len({call.connection for call in sandbox.calls}) == 2
    assert len(loads) == 1


def test_https_proxy_is_read_from_the_environment(schoolsoft, monkeypatch):
    """Hook: `get_environ_proxies()`.

    Used in `http/transport` to read proxies from the environment.
    """
    # The sandbox plays a proxy that refuses to open a tunnel.
    monkeypatch.setenv("HTTPS_PROXY", schoolsoft.url)
    request = transport.prepare("GET", schoolsoft.url.replace("http:", "https:"))
    with pytest.raises(Unavailable, match="proxy failed"):
        transport.send(request, timeout=10)


def test_response_body_can_be_read_repeatedly_after_the_call(schoolsoft, student):
    """Hook: `Response._content`, `_content_consumed`, replacing `raw`.

    Used in `http/transport` to keep a size-limited body readable.
    """
    schoolsoft.answer("file", b"body", headers={"X-Sample": "value"})
    response = client_for(student).api.get("file")
    assert (response.status_code, response.headers["X-Sample"]) == (200, "value")
    assert response.raw.read() == b"body"
    assert b"".join(response.iter_content(2)) == response.content == b"body"


def test_streamed_request_body_is_sent_again_after_a_refresh(schoolsoft, student):
    """Hook: `rewind_body()`.

    Used in `tokens/request` to send a streamed body again.
    """
    schoolsoft.answer("upload", {})
    schoolsoft.expire_tokens()
    client_for(student).api.post("upload", data=io.BytesIO(b"body"), timeout=2)
    assert [call.body for call in schoolsoft.calls if call.step == "data"] == [b"body", b"body"]


def test_urllib3_logs_nothing_during_a_call(schoolsoft, caplog):
    """Hook: urllib3's logger names.

    Used in `http/transport` to silence messages that could hold a password.
    """
    caplog.set_level(logging.DEBUG, "urllib3")
    schoolsoft.fail(how="bad_headers")
    get_school_list(schoolsoft)
    assert [record.name for record in caplog.records if record.name.startswith("urllib3")] == []
    # This call does not reach every logger, so also look for one that has no filter.
    loggers = [
        module.log
        for name, module in list(sys.modules.items())
        if name.startswith("urllib3.") and hasattr(module, "log")
        if not name.startswith(("urllib3.contrib.", "urllib3.http2."))
    ]
    assert loggers
    assert [logger.name for logger in loggers if not logger.filters] == []


def test_a_signal_lists_its_receivers():
    """Hook: `Signal._live_receivers()`.

    Used in `signals.py` to give each receiver a savepoint, which send_robust() cannot do.
    """

    def receiver(**kwargs):
        return None

    signal = Signal()
    signal.connect(receiver)
    assert signal._live_receivers(None) == ([receiver], [])
