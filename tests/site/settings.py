"""The site that the tests run. DATABASE_URL and CACHE_URL choose its database and cache."""

import os
import tempfile

import environ

env = environ.Env()
_name = f"test_schoolsoft_{os.getpid()}"
# SQLite uses files, so that other processes and the live server's threads can open connections.
_file = os.path.join(tempfile.gettempdir(), f"{_name}.sqlite3")
_database = env.db("DATABASE_URL", "sqlite://:memory:")
if "sqlite" in _database["ENGINE"]:
    _name = _database["NAME"] = _file
    # The last of these fails code that expects an order without asking for one.
    _pragmas = ["synchronous=OFF", "journal_mode=MEMORY", "reverse_unordered_selects=ON"]
    _database["OPTIONS"] = {"init_command": ";".join(f"PRAGMA {each}" for each in _pragmas)}
    if env.bool("ATOMIC_REQUESTS", False):
        _database["OPTIONS"]["transaction_mode"] = "IMMEDIATE"
_database["NAME"] = env.str("TEST_DATABASE", _database["NAME"])
_database["ATOMIC_REQUESTS"] = env.bool("ATOMIC_REQUESTS", False)
DATABASES = {
    "default": {**_database, "TEST": {"NAME": _name}},
    # Some tests route reads to this replica. It stays empty, to simulate replication lag.
    "replica": {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": f"{_file}.replica",
        "OPTIONS": {"init_command": "PRAGMA synchronous=OFF"},
        "TEST": {"NAME": f"{_file}.replica", "MIGRATE": False},
    },
}
CACHES = {"default": env.cache("CACHE_URL", "locmemcache://")}
if "redis" in CACHES["default"]["BACKEND"]:
    CACHES["default"]["OPTIONS"] = {"socket_timeout": 10}

SECRET_KEY = "for tests only"
ALLOWED_HOSTS = ["*"]
ROOT_URLCONF = "tests.site.urls"
STATIC_URL = "/static/"
TIME_ZONE = "Europe/Stockholm"
LOGIN_REDIRECT_URL = "/plain/"
MAILERS = {"default": {"BACKEND": "django.core.mail.backends.locmem.EmailBackend"}}
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "schoolsoft_auth",
    "schoolsoft_auth.oauth2",
]
AUTHENTICATION_BACKENDS = [
    "django.contrib.auth.backends.ModelBackend",
    "schoolsoft_auth.backends.SchoolSoftBackend",
]
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.locale.LocaleMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "schoolsoft_auth.middleware.SchoolSoftMiddleware",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]

SCHOOLSOFT_SCHOOLS = ["sandbox"]
# Nothing listens on this port, so a test that forgets the sandbox cannot reach the real service.
SCHOOLSOFT_BASE_URL = "http://127.0.0.1:9"
