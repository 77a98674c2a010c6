import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth import aauthenticate, authenticate
from django.contrib.auth.models import Permission, User

from schoolsoft_auth import signals
from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import (
    ProtocolError,
    ReauthenticationRequired,
    Unavailable,
)
from schoolsoft_auth.models import SchoolSoftAccount

from .manual import code_in
from .tools import BACKEND, errors, log_in, who

STUDENT = {"username": "student", "password": "sandbox"}
sync_and_async = pytest.mark.parametrize(
    "check", [authenticate, async_to_sync(aauthenticate)], ids=["sync", "async"]
)


@sync_and_async
def test_authenticate_needs_no_request(schoolsoft, dialect, check):
    assert check(**STUDENT).schoolsoft_account.subject == "1001"
    assert check(username="student", password="wrong") is None
    assert check(**STUDENT, school="example") is None
    assert check(token="for another backend") is None


@sync_and_async
@pytest.mark.parametrize(("fault", "error"), [(503, Unavailable), ("html", ProtocolError)])
def test_an_outage_is_raised_not_returned(schoolsoft, check, fault, error):
    schoolsoft.fail(how=fault)
    with pytest.raises(error):
        check(**STUDENT)


@sync_and_async
def test_a_local_password_is_never_accepted(schoolsoft, settings, local_user, check):
    settings.AUTHENTICATION_BACKENDS = [BACKEND]
    assert check(username="local", password="local-password") is None


@pytest.mark.parametrize("schools", [["*"], ["sandbox", "example"]])
def test_authenticate_needs_a_school_when_several_are_allowed(schoolsoft, settings, schools):
    settings.SCHOOLSOFT_SCHOOLS = schools
    assert authenticate(**STUDENT) is None
    assert not schoolsoft.calls
    assert authenticate(**STUDENT, school="sandbox")


def test_djangos_login_view_serves_local_and_schoolsoft_users(client, schoolsoft, local_user):
    client.post("/stock/", STUDENT)
    assert who(client) == "sandbox-student-1001"
    client.post("/stock/", {"username": "local", "password": "local-password"})
    assert who(client) == "local"
    schoolsoft.outage()
    assert client.post("/stock/", STUDENT).status_code == 503


@pytest.mark.parametrize("name", ["local", "Local", " local "])
def test_a_mistyped_local_password_stays_local(client, schoolsoft, local_user, name):
    assert client.post("/stock/", {"username": name, "password": "typo"}).status_code == 200
    assert not schoolsoft.calls


def test_nothing_is_sent_from_the_admins_login_page(client, schoolsoft):
    assert client.post("/admin/login/", STUDENT).status_code == 200
    assert not schoolsoft.calls


def test_permissions_work(schoolsoft, settings):
    settings.AUTHENTICATION_BACKENDS = [BACKEND]
    user = authenticate(**STUDENT)
    user.user_permissions.add(Permission.objects.get(codename="view_user"))
    assert user.has_perm("auth.view_user")


def test_one_method_matches_a_roster_and_refuses_the_rest(client, schoolsoft, settings, local_user):
    settings.AUTHENTICATION_BACKENDS = ["tests.site.backends.RosterBackend"]
    refused = log_in(client, "sibling")
    assert errors(refused) == ["not_allowed"]
    assert "Ask the &lt;office&gt;." in refused.text
    log_in(client)
    assert who(client) == "local"
    assert User.objects.get().email == "local@example.com"


def test_connect_refresh_and_disconnect_send_signals_despite_a_broken_receiver(schoolsoft):
    seen = []

    def receiver(signal, sender, account, user, **details):
        assert (sender, account.user) == (SchoolSoftAccount, user)
        seen.append((signal, details))

    def broken(**kwargs):
        raise ZeroDivisionError

    for signal in (
        signals.account_connected,
        signals.token_refreshed,
        signals.account_disconnected,
    ):
        signal.connect(broken)
        signal.connect(receiver)
    client = client_for(schoolsoft.sign_in())
    client.refresh()
    client.account.disconnect()
    schoolsoft.sign_in()
    schoolsoft.revoke_tokens()
    for _ in range(2):
        with pytest.raises(ReauthenticationRequired):
            client.refresh()
    for signal in (
        signals.account_connected,
        signals.token_refreshed,
        signals.account_disconnected,
    ):
        signal.disconnect(broken)
        signal.disconnect(receiver)
    assert seen == [
        (signals.account_connected, {"request": None, "created": True}),
        (signals.token_refreshed, {}),
        (signals.account_disconnected, {"reason": "disconnected", "forgotten": False}),
        (signals.account_connected, {"request": None, "created": False}),
        (signals.account_disconnected, {"reason": "dead", "forgotten": False}),
    ]


def test_an_inactive_user_is_refused_and_no_token_stored(schoolsoft, student):
    User.objects.update(is_active=False)
    assert authenticate(**STUDENT) is None
    assert SchoolSoftAccount.objects.get().revision == student.schoolsoft_account.revision


@pytest.mark.parametrize("own", [["shop.EmailBackend", "shop.OtherBackend"], ("shop.Backend",)])
def test_the_readme_adds_the_backend_after_the_sites_own(own):
    site = {"INSTALLED_APPS": [], "MIDDLEWARE": [], "AUTHENTICATION_BACKENDS": own}
    exec(code_in("README.md")[0], site)
    assert site["AUTHENTICATION_BACKENDS"] == [*own, BACKEND]


def test_the_readme_keeps_djangos_default_backend_in_a_new_site():
    site = {"INSTALLED_APPS": [], "MIDDLEWARE": []}
    exec(code_in("README.md")[0], site)
    assert site["AUTHENTICATION_BACKENDS"] == ["django.contrib.auth.backends.ModelBackend", BACKEND]
