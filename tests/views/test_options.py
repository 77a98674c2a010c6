"""Every option of Django's LoginView and LogoutView counts, wherever a site mounts our views."""

import html
import re

import pytest
from django.contrib import messages
from django.contrib.auth.forms import AuthenticationForm
from django.test import Client
from django.urls import path

from schoolsoft_auth import views
from schoolsoft_auth.forms import ConnectForm

from ..site import urls
from ..tools import connect, log_in, who

pytestmark = pytest.mark.urls(__name__)
OPTIONS = {
    "next_page": "/who/",
    "redirect_field_name": "goto",
    "success_url_allowed_hosts": {"friend.example"},
    "extra_context": {"signed_in_as": "Extra"},
}
PASSWORD = {"username": "student", "password": "sandbox", "local_password": "local-password"}


class OwnConnectForm(ConnectForm):
    """A site's own form."""


class Greeting(views.LoginView):
    def form_valid(self, form):
        self.request.session["greeted"] = form.get_user().pk
        return super().form_valid(form)

    def form_invalid(self, form):
        self.request.session["typed"] = form.cleaned_data.get("username")
        return super().form_invalid(form)

    def get_success_url(self):
        return f"/who/?{self.request.user.schoolsoft_account.role}"

    def get_redirect_url(self):
        return self.kwargs.get("to", "")


class OwnStart(views.StartView):
    def form_valid(self, form):
        self.request.session["started"] = True
        return super().form_valid(form)


def goodbye(request):
    messages.info(request, "Goodbye")
    return views.LogoutView.as_view(next_page="/accounts/login/")(request)


urlpatterns = [
    path("own/login/", views.LoginView.as_view(**OPTIONS)),
    path("own/connect/", views.ConnectView.as_view(authentication_form=OwnConnectForm, **OPTIONS)),
    path("own/logout/", views.LogoutView.as_view(**OPTIONS)),
    path("own/disconnect/", views.DisconnectView.as_view(**OPTIONS)),
    path("own/start/", views.StartView.as_view(**OPTIONS)),
    path("own/django/", views.LoginView.as_view(authentication_form=AuthenticationForm)),
    path("own/initial/", views.LoginView.as_view(initial={"username": "sample"}, prefix="a")),
    path("own/greeting/", Greeting.as_view()),
    path("own/prefix/", views.ConnectView.as_view(prefix="a", form_class=AuthenticationForm)),
    path("own/admin/", views.LoginView.as_view(authentication_form=AuthenticationForm, **OPTIONS)),
    path("own/goodbye/", goodbye),
    path("accounts/start/", OwnStart.as_view()),
    *urls.urlpatterns,
]
TARGETS = [("", "/who/"), ("https://friend.example/a",) * 2, ("https://other.example/", "/who/")]


def submit(client, page, by="password", **fields):
    """Send the page's form as a browser would, by one of its two buttons."""
    hidden = re.findall(r'type="hidden" name="(.*?)" value="(.*?)"', page.text)
    fields = {name: html.unescape(value) for name, value in hidden} | fields
    action = re.search(r'formaction="(.*?)"' if by == "browser" else r' action="(.*?)"', page.text)
    if by == "browser":
        fields["method"] = "browser"
    return client.post(action[1] if action else page.wsgi_request.get_full_path(), fields)


def link(page, label):
    return html.unescape(re.search(rf'href="([^"]*)">{label}', page.text)[1])


@pytest.mark.parametrize(("asked", "target"), TARGETS)
@pytest.mark.parametrize("by", ["password", "browser"])
@pytest.mark.parametrize("view", ["login", "connect"])
def test_both_buttons_obey_the_options(client, schoolsoft, local_user, view, by, asked, target):
    if view == "connect":
        client.force_login(local_user)
    page = client.get(f"/own/{view}/", {"goto": asked})
    assert page.context["signed_in_as"] == "Extra"
    assert isinstance(page.context["form"], OwnConnectForm) == (view == "connect")
    reply = submit(client, page, by, **PASSWORD)
    if by == "browser":
        reply = client.get(schoolsoft.approve(reply["Location"]))
    assert reply["Location"] == target
    assert who(client) == ("local" if view == "connect" else "sandbox-student-1001")


@pytest.mark.parametrize(("asked", "target"), TARGETS)
@pytest.mark.parametrize("view", ["logout", "disconnect"])
def test_the_ways_out_obey_the_options(client, student, view, asked, target):
    page = client.get(f"/own/{view}/", {"goto": asked})
    assert "Extra" in page.text
    assert (submit(client, page)["Location"], who(client)) == (target, "AnonymousUser")


@pytest.mark.parametrize("detour", ["search", "cancel", "stale page"])
def test_a_detour_leads_back_to_the_same_view(client, schoolsoft, settings, detour):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    page = client.get("/own/login/", {"goto": "https://friend.example/a"})
    if detour == "search":
        back = link(client.get(link(page, "Find your school")), "Sandbox School")
    elif detour == "cancel":
        url = submit(client, page, "browser", school="sandbox")["Location"]
        state = re.search("state=([^&]*)", url)[1]
        back = link(client.get("/accounts/callback/", {"state": state}), "Try again")
    else:
        back = link(submit(Client(enforce_csrf_checks=True), page), "Try again")
    reply = submit(client, client.get(back), school="sandbox", **PASSWORD)
    assert reply["Location"] == "https://friend.example/a"


@pytest.mark.parametrize("back", ["//other.example/own/login/?a", "/who/?a", "javascript:a?b"])
def test_the_search_leads_back_only_to_a_login_page(client, schoolsoft, back):
    page = client.get("/accounts/schools/", {"back": back})
    assert link(page, "Back").startswith("/accounts/login/")


@pytest.mark.parametrize("username", ["local", "student"])
def test_djangos_own_form_signs_in(client, schoolsoft, local_user, username):
    password = "local-password" if username == "local" else "sandbox"
    page = client.get("/own/django/")
    assert '<label for="">' not in page.text
    assert submit(client, page, username=username, password="wrong").status_code == 200
    assert submit(client, page, username=username, password=password).status_code == 302
    assert username in who(client)


@pytest.mark.parametrize("url", ["/own/django/", "/own/greeting/", "/own/initial/"])
def test_the_browser_button_works_with_a_sites_own_form_or_subclass(client, schoolsoft, url):
    reply = submit(client, client.get(url), "browser")
    client.get(schoolsoft.approve(reply["Location"]))
    assert (who(client), client.session["started"]) == ("sandbox-student-1001", True)


def test_a_subclasss_methods_are_not_called_without_what_they_expect(client, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    assert client.post("/own/greeting/", {"method": "browser"}).context["form"].errors["school"]
    assert Client(enforce_csrf_checks=True).post("/own/greeting/").status_code == 403


def test_djangos_own_form_has_only_what_it_can_do(client, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    settings.SCHOOLSOFT_ROLES = ["guardian"]
    page = client.get("/own/django/").text
    assert ('name="password"' in page, "by-browser" in page) == (True, False)


def test_a_way_into_the_admin_is_seen_under_any_field_name(client, schoolsoft):
    client.post("/own/admin/?goto=/admin/", {"username": "amdin", "password": "secret"})
    assert schoolsoft.calls == []


def test_connecting_needs_the_local_password_with_any_form(client, schoolsoft, local_user):
    client.force_login(local_user)
    fields = {f"a-{name}": value for name, value in PASSWORD.items()}
    page = client.post("/own/prefix/", fields | {"a-local_password": "wrong"})
    assert list(page.context["form"].errors) == ["local_password"]
    assert page.wsgi_request.POST["a-local_password"] == "********"
    assert client.post("/own/prefix/", fields)["Location"] == "/plain/"


def test_another_hosts_login_page_is_a_place_to_go(client, schoolsoft):
    target = "https://friend.example/accounts/login/"
    assert client.post("/own/login/", PASSWORD | {"goto": target})["Location"] == target


def test_a_guardian_who_signs_out_gets_the_guardians_form(client, schoolsoft):
    schoolsoft.sign_in(client, "guardian")
    client.post("/accounts/logout/")
    assert client.get("/accounts/login/").context["form"]["role"].value() == "guardian"


def test_initial_values_and_a_prefix_count(client, schoolsoft):
    page = client.get("/own/initial/")
    assert page.context["form"]["username"].value() == "sample"
    assert submit(client, page, **{"a-username": "student", "a-password": "sandbox"}).url


@pytest.mark.parametrize("url", ["/accounts/start/", "/own/start/", "/own/login/"])
def test_a_wrong_school_gives_a_page_whose_password_form_works(client, schoolsoft, settings, url):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    page = client.post(url, {"school": "other", "method": "browser"})
    assert page.context["form"].errors["school"]
    submit(client, page, school="sandbox", **PASSWORD)
    assert who(client) == "sandbox-student-1001"


@pytest.mark.parametrize(
    "page", ["/accounts/logout/", "/own/logout/?a", "/accounts/login/", "/accounts/callback/"]
)
def test_a_way_in_or_out_is_no_place_to_go_after_signing_in(client, schoolsoft, page):
    assert log_in(client, next=page)["Location"] == "/plain/"


def test_the_page_after_a_disconnect_is_none_either(client, student):
    client.post("/accounts/disconnect/")
    page = client.get("/accounts/login/?next=/accounts/disconnect/")
    assert submit(client, page, **PASSWORD)["Location"] == "/plain/"


@pytest.mark.parametrize(
    ("home", "asked", "onward"),
    [
        ("/lunch/", "/token/", "/accounts/account/"),
        ("/unmarked/token/", "/unmarked/token/", "/accounts/account/"),
        ("/free/", "/lunch/", "/free/"),
        ("/lunch/", "/own/login/", "/who/"),
    ],
)
def test_continue_does_not_lead_back_to_the_login_page(
    admin_client, schoolsoft, settings, home, asked, onward
):
    settings.LOGIN_REDIRECT_URL = home
    assert link(admin_client.get(asked, follow=True), "Continue") == onward


@pytest.mark.parametrize("leaves_by", ["signing out", "being replaced"])
@pytest.mark.parametrize("what", ["SchoolSoft", "Loopwise"])
def test_the_next_person_does_not_read_that_an_account_is_connected(
    client, schoolsoft, provider, local_user, what, leaves_by
):
    client.force_login(local_user)
    if what == "SchoolSoft":
        client.post("/accounts/connect/", PASSWORD)
    else:
        connect(client, provider)
    assert client.cookies["messages"].value
    if leaves_by == "signing out":
        page = client.post("/own/goodbye/", follow=True)
    else:
        page = client.get(log_in(client, "sibling", next="/accounts/account/")["Location"])
    expected = ["Goodbye"] * (leaves_by == "signing out")
    assert [str(message) for message in page.context["messages"]] == expected
