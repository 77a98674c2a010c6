"""Respect the site's other login rules: lock-outs, second factors and admin login pages."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

from django.apps import apps
from django.contrib import auth
from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.auth.signals import user_login_failed
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest
from django.urls import Resolver404, ResolverMatch, get_script_prefix, resolve
from django.utils import translation
from django.utils.module_loading import import_string

from ..accounts.session_backend import SessionBackend
from ..exceptions import Blocked, InvalidCredentials
from . import flow

# For each supported app, the function that returns whether a user has a second factor.
SECOND_FACTORS = {
    "allauth.mfa": "allauth.mfa.utils.is_mfa_enabled",
    "django_otp": "django_otp.user_has_device",
}
# Words that have the letters "admin" in them by chance, as in "badminton" and "uploadminutes".
NOT_ADMIN = re.compile(r"badminton|adminute")


def has_second_factor(user: AbstractBaseUser) -> bool:
    """Return whether the user has a second factor in allauth.mfa or django-otp, if installed."""
    installed = [f"{app.name}." for app in apps.get_app_configs()]
    return any(
        any(name.startswith(f"{app}.") for name in installed) and import_string(function)(user)
        for app, function in SECOND_FACTORS.items()
    )


@contextmanager
def respect_lockouts(request: HttpRequest | None, username: str) -> Iterator[None]:
    """Apply the site's lock-out rules to a password sign-in, as Django's authenticate() does.

    Raise Blocked on entry if another backend has locked the user out. Send `user_login_failed`
    after a lock-out or a wrong password, so that packages such as django-axes can count it.
    """
    username = flow.normalize_username(username)
    try:
        _check_other_backends(request, username)
        yield
    except (Blocked, InvalidCredentials):
        credentials = {"username": username}
        user_login_failed.send("schoolsoft_auth.forms", credentials=credentials, request=request)
        raise


def _check_other_backends(request: HttpRequest | None, username: str) -> None:
    """Raise Blocked if another authentication backend raises PermissionDenied for this username.

    The backends are not given the password, and any user that they return is ignored.
    """
    for backend in auth.get_backends():
        if not isinstance(backend, SessionBackend):
            try:
                # Ignore a backend that expects other credentials, or that fails on password=None.
                with suppress(TypeError, AttributeError, ValueError):
                    backend.authenticate(request, username=username, password=None)
            except PermissionDenied:
                raise Blocked from None


def is_admin_login(request: HttpRequest | None) -> bool:
    """Return whether the request is for an admin site, or its `next` URL points to one."""
    if _is_admin(getattr(request, "resolver_match", None)):
        return True
    if not isinstance(request, HttpRequest):
        return False
    view = getattr(request.resolver_match, "func", None)
    names = {auth.REDIRECT_FIELD_NAME, view_option(view, "redirect_field_name", None)}
    targets = (data.get(name) for data in (request.GET, request.POST) for name in names)
    return any(_leads_into_admin(request, target) for target in targets if target)


def view_option(view: object, name: str, default: Any) -> Any:
    """Return an option of a class-based view's function, from as_view() or else from its class."""
    of_class = getattr(getattr(view, "view_class", None), name, default)
    return getattr(view, "view_initkwargs", {}).get(name, of_class)


def _leads_into_admin(request: HttpRequest, target: str) -> bool:
    try:
        path = unquote(urlsplit(urljoin(request.path, target[:2048])).path)
    except ValueError:
        return False
    page = PurePosixPath("/", path.removeprefix(get_script_prefix()))
    language = translation.get_language_from_path(f"{page}/") or translation.get_language()
    with translation.override(language):
        # Check the parent paths too. _is_admin() looks for "admin" in a URL's name or namespace,
        # and some admin pages have it in neither.
        for folder in (page, *page.parents):
            with suppress(Resolver404):
                urlconf = getattr(request, "urlconf", None)
                if _is_admin(resolve(f"{folder}/".replace("//", "/"), urlconf)):
                    return True
    return False


def _is_admin(match: ResolverMatch | None) -> bool:
    """Return whether the URL has "admin" in its name or namespace, other than in NOT_ADMIN.

    Matching only at the edges of words would miss names such as "siteadministration", and would
    send an administrator's password to SchoolSoft.
    """
    if match is None:
        return False
    names = f"{match.app_name} {match.namespace} {match.url_name}".lower()
    return "admin" in NOT_ADMIN.sub(" ", names)
