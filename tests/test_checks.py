import pytest
from cryptography.fernet import Fernet
from django.core import checks
from django.db import connection
from django.urls import include, path

from schoolsoft_auth.checks import AUTH_MIDDLEWARE, BACKEND, MIDDLEWARE
from schoolsoft_auth.views import LoginView

LOOPWISE = {"preset": "loopwise", "base_url": "https://sample.example", "client_id": "id"}


class OwnLoginView(LoginView):
    """A site's own subclass in front of ours is no clash."""


class UsersElsewhere:
    def db_for_write(self, model, **hints):
        return "replica" if model._meta.app_label == "auth" else None


urlpatterns = [
    path("användare/login/", OwnLoginView.as_view()),
    path("användare/logout/", lambda request: None),
    path("användare/", include("schoolsoft_auth.urls")),
    path("användare/", include("django.contrib.auth.urls")),
]


def check_messages(**options):
    messages = checks.run_checks(tags=["schoolsoft_auth"], **options)
    assert all(message.hint for message in messages)
    return {message.id.partition(".")[2]: f"{message.msg} {message.hint}" for message in messages}


def test_the_readmes_settings_pass():
    assert check_messages() == {}


@pytest.mark.parametrize(
    ("name", "value", "number", "words"),
    [
        ("SCHOOLSOFT_SCHOOLS", None, "E001", "missing"),
        ("SCHOOLSOFT_SCHOOLS", "engelska", "E001", "such as ['engelska']"),
        ("SCHOOLSOFT_SCHOOLS", ["Engelska skolan"], "E001", "'Engelska skolan'"),
        ("SCHOOLSOFT_SCHOOLS", {18: "x"}, "E001", "18"),
        ("SCHOOLSOFT_ROLES", ["teacher"], "E002", "teacher"),
        ("SCHOOLSOFT_LOGIN_METHODS", [], "E003", "[]"),
        ("SCHOOLSOFT_GROUPS", {"student": "Pupils"}, "E004", "is a string"),
        ("SCHOOLSOFT_REDIRECT_URI", "login", "E005", "absolute"),
        ("SCHOOLSOFT_BASE_URL", "http://sms.schoolsoft.se", "E006", "https"),
        ("SCHOOLSOFT_BASE_URL", "http://127.0.0.1.example.com", "E006", "https"),
        ("SCHOOLSOFT_BASE_URL", "https://a:b@example.com", "E006", "user name"),
        ("SCHOOLSOFT_BASE_URL", "https://example.com:port", "E006", "https"),
        ("SCHOOLSOFT_BASE_URL", "https://example.com/?x", "E006", "query"),
        ("SCHOOLSOFT_DIALECT", "xml", "E007", "xml"),
        ("SCHOOLSOFT_ENCRYPTION_KEYS", [Fernet.generate_key(), "short"], "E008", "position 2"),
        ("SCHOOLSOFT_ENCRYPTION_KEYS", "one string", "E008", "list"),
        ("SCHOOLSOFT_TIMEOUT", "10", "E009", "'10'"),
        ("SCHOOLSOFT_TIMEOUT", 0, "E009", "0"),
        ("SCHOOLSOFT_REFRESH_MARGIN", -1, "E010", "-1"),
        ("SCHOOLSOFT_THROTTLE", {"acount": 5}, "E011", "acount"),
        ("SCHOOLSOFT_THROTTLE", {"account": 0}, "E011", "0"),
        ("SCHOOLSOFT_THROTTLE", 5, "E011", "mapping"),
        ("SCHOOLSOFT_GROUPS", ["Pupils"], "E004", "mapping"),
        ("SCHOOLSOFT_ROLES", [1], "E002", "list of strings"),
        ("AUTHENTICATION_BACKENDS", ["django.contrib.auth.backends.ModelBackend"], "E012", BACKEND),
        ("MIDDLEWARE", [AUTH_MIDDLEWARE], "E013", MIDDLEWARE),
        ("MIDDLEWARE", [MIDDLEWARE, AUTH_MIDDLEWARE], "E014", "follow"),
        (
            "AUTHENTICATION_BACKENDS",
            [BACKEND, "django.contrib.auth.backends.ModelBackend"],
            "W001",
            "last",
        ),
        ("SCHOOLSOFT_TIMOUT", 5, "W002", "mean SCHOOLSOFT_TIMEOUT"),
        ("SCHOOLSOFT_OTHER_FORMS", "False", "W009", "'False'"),
        ("ROOT_URLCONF", __name__, "W010", "app's /användare/logout/."),
        ("TEMPLATES", [], "W011", "DjangoTemplates"),
        ("DATABASE_ROUTERS", [f"{__name__}.UsersElsewhere"], "W012", "different databases"),
        ("SCHOOLSOFT_GROUPS", {"guardians": ["A"]}, "W013", "mean 'guardian'"),
        ("SCHOOLSOFT_GROUPS", {"sandbax:1": ["A"]}, "W013", "'sandbax:1'"),
        ("SESSION_COOKIE_SAMESITE", "Strict", "W004", "Lax"),
        ("SCHOOLSOFT_OAUTH2_PROVIDERS", ["loopwise"], "E001", "mapping"),
    ],
)
def test_each_mistake_is_named(settings, name, value, number, words):
    setattr(settings, name, value)
    assert list(check_messages()) == [number]
    assert words in check_messages()[number]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"preset": "other"}, "unknown preset"),
        ({"preset": None}, "no 'authorize_url'"),
        ({"base_url": None}, "no 'base_url'"),
        ({"client_id": ""}, "no 'client_id'"),
        ({"client_id": 1}, "a string"),
        ({"secret": "x"}, "unknown key 'secret'"),
        ({"scopes": "read"}, "list of strings"),
        ({"client_auth": "jwt"}, "client_auth"),
        ({"token_url": "http://sample.example/token"}, "https"),
        ({"preset": "scholarpack"}, "no 'client_secret'"),
    ],
)
def test_each_mistake_in_a_provider_is_named(settings, change, words):
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"good": LOOPWISE, "bad": LOOPWISE | change}
    assert "['bad']" in check_messages()["E002"]
    assert words in check_messages()["E002"]


def test_guardians_with_only_password_sign_in_get_a_warning(settings):
    settings.SCHOOLSOFT_ROLES, settings.SCHOOLSOFT_LOGIN_METHODS = ["guardian"], ["password"]
    assert list(check_messages()) == ["W003"]


def test_deployment_checks_warn_about_the_cache_keys_and_sqlite(settings, atomic_requests):
    settings.CACHES = {"default": {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"}}
    sqlite = {"W007"} if connection.vendor == "sqlite" else set()
    assert set(check_messages(include_deployment_checks=True)) == {"W005", "W006", *sqlite}
    settings.SCHOOLSOFT_THROTTLE, settings.SCHOOLSOFT_ENCRYPTION_KEYS = (
        None,
        [Fernet.generate_key()],
    )
    assert set(check_messages(include_deployment_checks=True)) == sqlite


@pytest.mark.parametrize(
    ("backend", "entries", "warned"),
    [
        ("filebased.FileBasedCache", 10**6, True),
        ("db.DatabaseCache", 300, True),
        ("db.DatabaseCache", 10**6, False),
    ],
)
def test_shared_caches_that_cannot_hold_the_throttle(settings, tmp_path, backend, entries, warned):
    cache = {"BACKEND": f"django.core.cache.backends.{backend}", "LOCATION": str(tmp_path)}
    settings.CACHES = {"default": cache | {"OPTIONS": {"MAX_ENTRIES": entries}}}
    assert ("W005" in check_messages(include_deployment_checks=True)) == warned


def test_a_database_cache_that_can_lose_its_writes(settings, request):
    cache = {"BACKEND": "django.core.cache.backends.db.DatabaseCache", "LOCATION": "any"}
    settings.CACHES = {"default": cache}
    assert ("W014" in check_messages()) == (connection.vendor == "sqlite")
    request.getfixturevalue("atomic_requests")
    assert "W014" in check_messages()


def test_with_every_school_allowed_only_a_misspelt_role_is_suspect(settings):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    settings.SCHOOLSOFT_GROUPS = {"anywhere:1": ["A"], "*": ["B"], "parents": ["C"]}
    assert "'parents'" in check_messages()["W013"]
    del settings.SCHOOLSOFT_GROUPS["parents"]
    assert check_messages() == {}


@pytest.mark.parametrize("app", ["schoolsoft_auth", "schoolsoft_auth.oauth2"])
@pytest.mark.parametrize("is_nested", [True, False])
def test_urls_inside_a_namespace_are_named(settings, app, is_nested):
    ours = [path("accounts/", include(f"{app}.urls", namespace="any"))]

    class URLconf:
        urlpatterns = [path("", include((ours, "site") if is_nested else ours))]

    settings.ROOT_URLCONF = URLconf
    assert list(check_messages()) == ["W019"] * is_nested


@pytest.mark.parametrize(
    ("url", "is_warned"),
    [
        ("http://127.0.0.1:9/sandbox/", True),
        ("https://sms.schoolsoft.se/engelska/jsp/Login.jsp", True),
        ("http://127.0.0.1:9/proxy", False),
    ],
)
def test_a_base_url_with_a_slug_is_named(settings, url, is_warned):
    settings.SCHOOLSOFT_BASE_URL = url
    assert ("SCHOOLSOFT_BASE_URL" in check_messages().get("W020", "")) == is_warned
