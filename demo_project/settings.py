"""The demo's settings. They can be changed in the environment or in .env; see .env.example."""

import json
import os
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import environ
from django.core.exceptions import ImproperlyConfigured
from django.core.management.utils import get_random_secret_key

from . import dotenv

BASE_DIR = Path(__file__).resolve().parent.parent
env = environ.Env()
env.ENVIRON = _values = dotenv.read(Path(env.str("ENV_FILE", BASE_DIR / ".env"))) | os.environ

DATA_DIR = Path(env.str("DEMO_DIR", BASE_DIR / ".demo"))
DATA_DIR.mkdir(mode=0o700, exist_ok=True)
if not (DATA_DIR / "secret_key").exists():
    (DATA_DIR / "secret_key").write_text(get_random_secret_key())

# Avoid env.str() here, because it treats a value that starts with $ as another variable's name.
SECRET_KEY = _values.get("SECRET_KEY") or (DATA_DIR / "secret_key").read_text()
DEBUG = env.bool("DEBUG", False)
ALLOWED_HOSTS = dotenv.split(env.str("ALLOWED_HOSTS", "127.0.0.1,localhost"))
if "DATABASE_URL" in _values:
    DATABASES = {"default": env.db("DATABASE_URL")}
else:
    DATABASES = {
        "default": {"ENGINE": "django.db.backends.sqlite3", "NAME": DATA_DIR / "db.sqlite3"}
    }
CACHES = {"default": env.cache("CACHE_URL", "locmemcache://")}

# Unless a real school is configured, the demo uses the sandbox servers on localhost.
_schools = dotenv.split(env.str("SCHOOLSOFT_SCHOOLS", "sandbox").lower())
USES_SANDBOX = {school.partition(":")[0] for school in _schools} == {"sandbox"}
SCHOOLSOFT_ROLES = ["student", "guardian"]
SCHOOLSOFT_BASE_URL = "https://sms.schoolsoft.se"
SCHOOLSOFT_OAUTH2_PROVIDERS: dict[str, Any] = {}
if USES_SANDBOX:
    SCHOOLSOFT_SCHOOLS = ["sandbox"]
    SCHOOLSOFT_BASE_URL = env.str("SANDBOX_URL", "http://127.0.0.1:8765")
    if "OAUTH2_SANDBOX" in _values:  # `make demo` sets this.
        SCHOOLSOFT_OAUTH2_PROVIDERS["loopwise"] = json.loads(_values["OAUTH2_SANDBOX"])

# Turn every SCHOOLSOFT_* variable into a setting, so that the system checks catch misspelled names.
_READERS: dict[str, Any] = {
    **dict.fromkeys(["SCHOOLS", "ROLES", "LOGIN_METHODS", "ENCRYPTION_KEYS"], dotenv.split),
    **dict.fromkeys(["TIMEOUT", "REFRESH_MARGIN"], float),
    "OTHER_FORMS": lambda text: json.loads(text.lower()),
    **dict.fromkeys(["GROUPS", "THROTTLE", "OAUTH2_PROVIDERS"], json.loads),
}
for _name, _text in _values.items():
    if _name.startswith("SCHOOLSOFT_"):
        try:
            globals()[_name] = _READERS.get(_name.removeprefix("SCHOOLSOFT_"), str)(_text)
        except ValueError as error:
            _why = f" as JSON ({error})" if isinstance(error, json.JSONDecodeError) else ""
            raise ImproperlyConfigured(f"{_name} cannot be read{_why}. See .env.example.") from None
if USES_SANDBOX and urlsplit(SCHOOLSOFT_BASE_URL).hostname not in ("127.0.0.1", "localhost", "::1"):
    raise ImproperlyConfigured(
        "SCHOOLSOFT_BASE_URL is no sandbox, so name a school in SCHOOLSOFT_SCHOOLS."
    )

INSTALLED_APPS = [
    "demo_project",
    "schoolsoft_auth",
    "schoolsoft_auth.oauth2",
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
]
AUTHENTICATION_BACKENDS = [
    "django.contrib.auth.backends.ModelBackend",
    "schoolsoft_auth.backends.SchoolSoftBackend",
]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "demo_project.security.content_security_policy",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.locale.LocaleMiddleware",
    "django.middleware.common.CommonMiddleware",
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
                "demo_project.views.sandbox_notice",
            ]
        },
    }
]
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"console": {"class": "logging.StreamHandler"}},
    "root": {"handlers": ["console"], "level": "WARNING"},
}

ROOT_URLCONF = "demo_project.urls"
WSGI_APPLICATION = "demo_project.wsgi.application"
STATIC_URL = "static/"
LOGIN_URL = "schoolsoft_auth:login"
LOGIN_REDIRECT_URL = "week"
LANGUAGE_CODE = "en"
LANGUAGES = [("en", "English"), ("sv", "Svenska")]
TIME_ZONE = "Europe/Stockholm"
