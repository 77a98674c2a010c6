"""Calls and overrides of sign_in() and finish() work as written against either release."""

from urllib.parse import parse_qs, urlsplit

import pytest
from django.contrib.auth import authenticate
from django.test import Client

from schoolsoft_auth.backends import STRANGER, Attempt, SchoolSoftBackend, Visitor
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.schools import School

from ..tools import log_in, refuse_refresh, start, who

LOCAL = {"local_password": "local-password"}
STUDENT = {"username": "student", "password": "sandbox"}
# The last argument that each override below has been given, in order.
seen = []


class LinkToBackend(SchoolSoftBackend):
    """An override written against release 253d508."""

    def sign_in(self, request, attempt, username, password, link_to=None):
        seen.append(link_to)
        return super().sign_in(request, attempt, username, password, link_to=link_to)

    def finish(self, request, attempt, code, link_to=None):
        seen.append(link_to)
        return super().finish(request, attempt, code, link_to)

    def user_has_second_factor(self, user):
        return user.first_name == "Protected"


class VisitorBackend(SchoolSoftBackend):
    """An override written against release 488c6f1."""

    def sign_in(self, request, attempt, username, password, visitor=STRANGER):
        seen.append(visitor.user if visitor.connects else None)
        return super().sign_in(request, attempt, username, password, visitor=visitor)

    def finish(self, request, attempt, code, who=STRANGER):
        seen.append(who.user if who.connects else None)
        return super().finish(request, attempt, code, who)

    user_has_second_factor = LinkToBackend.user_has_second_factor


class PassThroughBackend(VisitorBackend):
    def sign_in(self, *args, **kwargs):
        return super().sign_in(*args, **kwargs)


class KwargsBackend(SchoolSoftBackend):
    def sign_in(self, request, attempt, username, password, **kwargs):
        seen.append(kwargs.get("link_to"))
        return super().sign_in(request, attempt, username, password, **kwargs)

    def finish(self, request, attempt, code, **kwargs):
        seen.append(kwargs.get("link_to"))
        return super().finish(request, attempt, code, **kwargs)

    user_has_second_factor = LinkToBackend.user_has_second_factor


class KwargsOverVisitorBackend(VisitorBackend):
    def sign_in(self, request, attempt, username, password, **kwargs):
        return super().sign_in(request, attempt, username, password, **kwargs)

    def finish(self, request, attempt, code, **kwargs):
        return super().finish(request, attempt, code, **kwargs)


class KeywordVisitorBackend(SchoolSoftBackend):
    def sign_in(self, request, attempt, username, password, *, visitor=None):
        seen.append(visitor.user if visitor and visitor.connects else None)
        return super().sign_in(request, attempt, username, password, visitor=visitor)

    def finish(self, request, attempt, code, *, visitor=None):
        seen.append(visitor.user if visitor and visitor.connects else None)
        return super().finish(request, attempt, code, visitor=visitor)

    user_has_second_factor = LinkToBackend.user_has_second_factor


class KeywordLinkToBackend(SchoolSoftBackend):
    def sign_in(self, request, attempt, username, password, *, link_to=None):
        seen.append(link_to)
        return super().sign_in(request, attempt, username, password, link_to=link_to)

    def finish(self, *args, link_to=None):
        seen.append(link_to)
        return super().finish(*args, link_to=link_to)

    user_has_second_factor = LinkToBackend.user_has_second_factor


class FourArgumentBackend(SchoolSoftBackend):
    """This signature served authenticate() in both releases, and the JSON routes in 253d508."""

    def sign_in(self, request, attempt, username, password):
        return super().sign_in(request, attempt, username, password)


@pytest.fixture(
    params=[
        LinkToBackend,
        VisitorBackend,
        PassThroughBackend,
        KwargsBackend,
        KwargsOverVisitorBackend,
        KeywordVisitorBackend,
        KeywordLinkToBackend,
    ]
)
def override(request, settings):
    seen.clear()
    local = settings.AUTHENTICATION_BACKENDS[0]
    settings.AUTHENTICATION_BACKENDS = [local, f"{__name__}.{request.param.__name__}"]


@pytest.fixture(params=["sign_in", "finish"])
def call(request, schoolsoft):
    """Call each method in turn, with the given last argument."""
    backend, attempt = SchoolSoftBackend(), Attempt(School("sandbox"))
    if request.param == "sign_in":
        return lambda *a, **k: backend.sign_in(None, attempt, "student", "sandbox", *a, **k)
    back = schoolsoft.approve(attempt.steps.page_url(attempt.proof, "http://testserver/"))
    code = parse_qs(urlsplit(back).query)["code"][0]
    return lambda *a, **k: backend.finish(None, attempt, code, *a, **k)


@pytest.mark.parametrize("by_name", [True, False])
@pytest.mark.parametrize("connects", [True, False])
@pytest.mark.parametrize("name", ["link_to", "visitor"])
def test_a_call_in_either_style_links_only_when_asked_to(call, local_user, name, connects, by_name):
    link_to = local_user if connects else None
    value = link_to if name == "link_to" else Visitor(local_user, connects)
    user = call(**{name: value}) if by_name else call(value)
    assert (user == local_user, SchoolSoftAccount.objects.get().is_link) == (connects, connects)


def test_a_call_in_both_styles_at_once_is_refused(call, local_user):
    with pytest.raises(TypeError, match="either link_to or visitor"):
        call(link_to=local_user, visitor=STRANGER)


def test_an_override_sees_no_link_at_an_ordinary_sign_in(override, schoolsoft):
    log_in(by_form := Client())
    (by_page := Client()).get(schoolsoft.approve(start(by_page)))
    (by_json := Client()).post("/api/login", STUDENT, content_type="application/json")
    assert {who(each) for each in (by_form, by_page, by_json)} == {authenticate(**STUDENT).username}
    assert seen == [None] * 7


@pytest.mark.parametrize("method", ["password", "browser"])
def test_an_override_sees_the_user_who_connects(override, schoolsoft, client, local_user, method):
    client.force_login(local_user)
    if method == "password":
        client.post("/accounts/connect/", LOCAL | STUDENT)
    else:
        client.get(schoolsoft.approve(client.post("/accounts/connect/", LOCAL)["Location"]))
    assert seen == [local_user] * (2 if method == "password" else 1)
    assert SchoolSoftAccount.objects.get().user == local_user


def test_a_user_with_a_second_factor_reauthorizes_their_link_through_an_override(
    override, schoolsoft, client, local_user
):
    local_user.first_name = "Protected"
    local_user.save()
    client.force_login(local_user)
    client.post("/accounts/connect/", LOCAL | STUDENT)
    refuse_refresh(schoolsoft, local_user)
    assert (log_in(Client()).status_code, log_in(client).status_code) == (200, 302)
    assert SchoolSoftAccount.objects.get().status == "valid"


def test_an_override_without_the_last_argument_still_signs_in(schoolsoft, client, settings):
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.FourArgumentBackend"]
    assert client.post("/api/login", STUDENT, content_type="application/json").status_code == 200
    assert authenticate(**STUDENT).username == who(client)


def test_an_override_without_the_last_argument_makes_no_second_user_at_connect(
    schoolsoft, client, settings, local_user
):
    local = settings.AUTHENTICATION_BACKENDS[0]
    settings.AUTHENTICATION_BACKENDS = [local, f"{__name__}.FourArgumentBackend"]
    client.force_login(local_user)
    with pytest.raises(TypeError):
        client.post("/accounts/connect/", LOCAL | STUDENT)
    assert not SchoolSoftAccount.objects.exists()


class WithholdingBackend(SchoolSoftBackend):
    """An override that treats everyone as a stranger, and has its own name for the argument."""

    def user_has_second_factor(self, user):
        return True

    def finish(self, request, attempt, code, who: Visitor):
        seen.append(who)
        return super().finish(request, attempt, code)


def test_an_override_can_withhold_the_visitor(linked, client, settings):
    settings.AUTHENTICATION_BACKENDS = [
        "django.contrib.auth.backends.ModelBackend",
        f"{__name__}.WithholdingBackend",
    ]
    client.force_login(linked)
    assert (log_in(client).status_code, seen[-1].user) == (200, linked)
    assert (authenticate(**STUDENT), seen[-1] is STRANGER) == (None, True)
