"""The comparisons of the site with the model. The walk makes them after every step."""

import copy
import re
from urllib.parse import urljoin, urlsplit

from django.contrib.auth.models import User
from django.db import transaction
from django.urls import is_valid_path

from schoolsoft_auth.models import SchoolSoftAccount

from .model import NEW_TOKEN

ACCOUNT, CONNECT = "/accounts/account/", "/accounts/connect/"
LOGIN, DISCONNECT = "/accounts/login/", "/accounts/disconnect/"


def check_users(model):
    """Check that each person stays one Django user, and that there are no other users."""
    stored = set(SchoolSoftAccount.objects.values_list("role", "subject", "user"))
    expected = {(p.role, str(p.id), account.user) for p, account in model.accounts.items()}
    assert stored == expected, "The accounts belong to the wrong users."
    assert set(User.objects.values_list("pk", flat=True)) == set(model.last_login)


def check_tokens(model, sandbox, seen_tokens):
    """Check that no refresh token is lost, spent twice, shared, or erased without good reason."""
    assert sandbox.spent_twice == 0, "A refresh token was spent twice."
    for row in SchoolSoftAccount.objects.all():
        account = model.accounts[model.person_of(row.user_id)]
        assert bool(row.refresh_token) == bool(account.token), f"{row}: wrongly erased or kept."
        assert bool(row.access_token) == bool(account.token), f"{row}: wrongly erased or kept."
        if account.token is NEW_TOKEN:
            assert row.refresh_token not in seen_tokens, f"{row}: the new token was not stored."
            seen_tokens.add(row.refresh_token)
            account.token = row.refresh_token
        assert row.refresh_token == account.token, f"{row}: the token changed without a refresh."


def check_groups(model):
    """Check that the groups come and go with the grant."""
    stored = set(User.groups.through.objects.values_list("user", "group__name"))
    expected = {(a.user, name) for a in model.accounts.values() for name in a.groups}
    assert stored == expected, "The users are in the wrong groups."


def peek(browser, path):
    """Return the page that the browser would get, and leave its cookies and session unchanged.

    A real request deletes an ended session, which would hide a bug that revives it later.
    """
    cookies = copy.deepcopy(browser.cookies)
    with transaction.atomic():
        page = browser.get(path, follow=True)
        transaction.set_rollback(True)
    browser.cookies = cookies
    return page


def check_sessions(model, browsers):
    """Check who is signed in at each browser."""
    for name, browser in browsers.items():
        user = int(peek(browser, "/user/").content or 0) or None
        assert user == model.signed_in_user(name), f"The wrong user is signed in at {name}."


def check_page(response, helpful=None):
    """Check that a page is no dead end, and that it has a link or a form for the path `helpful`.

    The caller has followed the redirects. Django's test client raises an exception if they loop.
    """
    assert response.status_code in (200, 400, 403, 503)
    here, html = response.request["PATH_INFO"], response.content.decode()
    targets = re.findall(r'<(?:a|form)\b[^>]*?\s(?:href|action)="([^"]*)"', html)
    targets += re.findall(r"<form\b(?![^>]*\saction=)()", html)  # Such a form posts to this page.
    paths = {urlsplit(urljoin(here, target)).path for target in targets}
    assert paths and all(map(is_valid_path, paths)), f"{here} is a dead end: {paths}."
    assert helpful is None or helpful in paths, f"{here} does not offer {helpful}."


def check_account_page(model, name, browser):
    """Check that the account page offers the steps that help this browser's user."""
    page, account = peek(browser, ACCOUNT), model.accounts.get(model.person_at(name))
    if name not in model.sessions:
        check_page(page, LOGIN)
        return
    if account:
        check_page(page, DISCONNECT)
    if account and (account.doubted_at or not account.token):
        check_page(page, LOGIN)
    if not (account and account.token):
        check_page(page, CONNECT)
