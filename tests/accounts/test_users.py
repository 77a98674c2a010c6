"""Each test builds a small site of its own, since a process can have only one user model."""

import re
import textwrap

import pytest
from django.contrib.auth.models import User
from django.db.models import Q

from schoolsoft_auth import signals
from schoolsoft_auth.exceptions import NotAllowed

from ..tools import python

SETTINGS = """
SECRET_KEY = "for tests only"
CONTRIB = ("auth", "contenttypes", "sessions", "staticfiles")
INSTALLED_APPS = [f"django.contrib.{name}" for name in CONTRIB]
INSTALLED_APPS += ["schoolsoft_auth", "people"]
AUTH_USER_MODEL = "people.Person"
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "db"}}
STATIC_URL, STATIC_ROOT = "/static/", "static"
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
"""
OURS = """
AUTHENTICATION_BACKENDS = ["schoolsoft_auth.backends.SchoolSoftBackend"]
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "schoolsoft_auth.middleware.SchoolSoftMiddleware",
]
SCHOOLSOFT_SCHOOLS, SCHOOLSOFT_BASE_URL = ["sandbox"], "http://127.0.0.1:9"
"""
ADMIN = """
INSTALLED_APPS += ["django.contrib.admin"]
SILENCED_SYSTEM_CHECKS = [f"admin.E{number}" for number in range(400, 420)]
"""
MODEL = """
import uuid
from django.contrib.auth.base_user import AbstractBaseUser, BaseUserManager
from django.db.models import *
from django.db.models import functions

class Person(AbstractBaseUser):
    objects = BaseUserManager()
"""
SIGN_IN = """
import sys, django
django.setup()
from django.core.management import call_command
call_command("makemigrations", "people", verbosity=0, skip_checks=False)
call_command("makemigrations", "--check", verbosity=0)
call_command("migrate", verbosity=0)
import schoolsoft_auth.urls
from django.db import connection
from schoolsoft_auth.backends import SchoolSoftBackend
from schoolsoft_auth.client import client_for
from schoolsoft_auth.testing.helpers import running
with running() as sandbox:
    sandbox.sibling.email = sandbox.student.email
    users = [sandbox.sign_in(None, name) for name in ("student", "sibling", "guardian", "student")]
    assert len(set(users)) == 3
    for user in users:
        user.full_clean()
        assert client_for(user).refresh()
        assert SchoolSoftBackend().get_user(user.pk) == user
call_command("schoolsoft_refresh", "--forget-after=1", "--dry-run")
assert not {"schoolsoft_auth.oauth2", "schoolsoft_auth.api"} & set(sys.modules)
assert not [name for name in connection.introspection.table_names() if "oauth2" in name]
"""


@pytest.fixture
def site(tmp_path):
    def site(fields, *arguments, settings=SETTINGS + OURS):
        (tmp_path / "people").mkdir()
        (tmp_path / "people/__init__.py").touch()
        (tmp_path / "people/models.py").write_text(
            MODEL + textwrap.indent("\n".join(fields), "    ")
        )
        (tmp_path / "own.py").write_text(settings)
        return python(*arguments, cwd=tmp_path, DJANGO_SETTINGS_MODULE="own")

    return site


SHORT_NAME = ["handle = CharField(max_length=8, unique=True)", "USERNAME_FIELD = 'handle'"]


@pytest.mark.parametrize(
    "fields",
    [
        SHORT_NAME,
        [
            "id = UUIDField(primary_key=True, default=uuid.uuid4)",
            "email = EmailField(unique=True)",
            "USERNAME_FIELD = 'email'",
        ],
        [
            *SHORT_NAME,
            "mail = EmailField(unique=True)",
            "EMAIL_FIELD = 'mail'",
            "first_name = CharField(max_length=3)",
        ],
        *(
            [
                *SHORT_NAME,
                "email = CharField(max_length=100, blank=True)",
                "class Meta:",
                f"    constraints = [UniqueConstraint({arguments}, name='one_address')]",
            ]
            for arguments in (
                "functions.Lower('email')",
                "functions.Lower('email').desc(), condition=~Q(email='')",
                "functions.Lower('email'), condition=Q(last_login=None) | ~Q(handle='')",
                "Case(When(~Q(handle=''), then='handle'))",
            )
        ),
    ],
    ids=[
        "short name",
        "uuid and address",
        "unique address",
        "lower",
        "not if empty",
        "conditional",
        "case",
    ],
)
def test_a_custom_user_model_works_and_optional_apps_are_not_loaded(site, fields):
    if "Case(" in fields[-1] and not hasattr(Q, "replace_expressions"):
        pytest.skip("full_clean() cannot validate such a constraint in Django 5.2.0")
    result = site(fields, "-c", SIGN_IN)
    assert result.returncode == 0, result.stderr


def test_one_name_field_is_filled_and_shown(site):
    fields = [
        *SHORT_NAME,
        "name = CharField(max_length=50)",
        "first_name = last_name = None",
        "def get_full_name(self): return f'{self.first_name} {self.last_name}'",
    ]
    show = """
from django.contrib import admin
account = users[0].schoolsoft_account
print(users[0].name, admin.site.get_model_admin(type(account)).person(account))
"""
    with_admin = SETTINGS + OURS + ADMIN
    result = site(fields, "-c", SIGN_IN + show, settings=with_admin)
    assert re.search("Sample Student <span.*>Sample Student<", result.stdout), result.stderr


def test_a_field_that_cannot_be_filled_names_the_method_to_override(site):
    text = site([*SHORT_NAME, "born = DateField()"], "-m", "django", "check").stderr
    assert all(words in text for words in ("schoolsoft_auth.E015", "born", "get_or_create_user()"))


def test_providers_without_the_oauth2_app_get_a_warning(site):
    settings = SETTINGS + OURS + "SCHOOLSOFT_OAUTH2_PROVIDERS = {'a': {}}"
    assert (
        "schoolsoft_auth.W008"
        in site(SHORT_NAME, "-m", "django", "check", settings=settings).stderr
    )


def test_collectstatic_needs_none_of_our_settings(site, tmp_path):
    assert site(SHORT_NAME, "-m", "django", "collectstatic", settings=SETTINGS).returncode == 0
    assert (tmp_path / "static/schoolsoft_auth/pages.css").exists()


@pytest.mark.parametrize("username", ["student", "guardian"])
def test_a_user_who_starts_inactive_is_kept_until_activated(schoolsoft, monkeypatch, username):
    def receiver(signal, created=None, **kwargs):
        seen.append((signal, created))

    seen = []
    monkeypatch.setitem(vars(User._meta.get_field("is_active")), "_get_default", lambda: False)
    for _ in range(2):
        with pytest.raises(NotAllowed, match="inactive"):
            schoolsoft.sign_in(username=username)
    user = User.objects.get()
    account = user.schoolsoft_account
    assert (user.first_name, account.refresh_token, account.children) == ("Sample", "", [])
    User.objects.update(is_active=True)
    for signal in (signals.account_connected, signals.sessions_ended):
        signal.connect(receiver)
    assert schoolsoft.sign_in(username=username) == user
    assert seen == [(signals.account_connected, True)]
    for signal in (signals.account_connected, signals.sessions_ended):
        signal.disconnect(receiver)
