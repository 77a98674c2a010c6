"""Helpers that use the admin's pages as a browser would."""

import html
import re

from django.contrib.auth.models import Permission, User
from django.test import Client

from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import ago

PAGE = "/admin/schoolsoft_auth/schoolsoftaccount/"


def page_of(grant_case):
    return f"/admin/{grant_case.model._meta.app_label}/{grant_case.model._meta.model_name}/"


def act(browser, page, action, grants, **fields):
    data = {"action": action, "_selected_action": [grant.pk for grant in grants], **fields}
    return browser.post(page, data, follow=True)


def hidden_fields(response):
    fields = {}
    for name, value in re.findall(r'type="hidden" name="(\w+)" value="(.*?)"', response.text):
        fields.setdefault(name, []).append(html.unescape(value))
    return fields


def confirm(browser, response):
    """Send the form of a confirmation page."""
    return browser.post(response.wsgi_request.get_full_path(), hidden_fields(response), follow=True)


def press(browser, response, action):
    """Press one of a detail page's buttons."""
    [url] = re.findall(rf'value="{action}" formaction="(.*?)"', response.text)
    return browser.post(url, hidden_fields(response) | {"action": action}, follow=True)


def said(response):
    return [str(message) for message in response.context["messages"]]


def staff_client(*codenames):
    user = User.objects.create_user("staff", is_staff=True)
    user.user_permissions.set(Permission.objects.filter(codename__in=codenames))
    browser = Client()
    browser.force_login(user)
    return browser


def add_accounts(count, first_name="Sample", **fields):
    """Add accounts with tokens that the sandbox never issued, and so refuses."""
    start = User.objects.count()
    names = [f"pupil{number:04}" for number in range(start, start + count)]
    User.objects.bulk_create(
        User(username=name, first_name=first_name, last_name=name.title()) for name in names
    )
    defaults = {"school": "sandbox", "org_id": 1, "access_token": "a", "refresh_token": "r"}
    values = defaults | {"expires_at": ago(hours=1)} | fields
    SchoolSoftAccount.objects.bulk_create(
        SchoolSoftAccount(user=user, subject=user.pk, **values)
        for user in User.objects.filter(username__in=names).order_by("username")
    )
    added = SchoolSoftAccount.objects.filter(user__username__in=names)
    return list(added.order_by("user__username"))
