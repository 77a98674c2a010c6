"""The app works with Channels, django-unfold, django-hijack, vcrpy and requests-mock."""

import pytest
import requests_mock
import vcr
from asgiref.sync import async_to_sync
from channels.auth import AuthMiddlewareStack

from schoolsoft_auth.client import client_for

from ...tools import LUNCH, refuse_refresh, who


def on_a_socket(client):
    async def consumer(scope, receive, send):
        return str(scope["user"])

    cookie = f"sessionid={client.cookies['sessionid'].value}".encode()
    scope = {"type": "websocket", "headers": [(b"cookie", cookie)]}
    return async_to_sync(AuthMiddlewareStack(consumer).__call__)(scope, None, None)


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("user_fixture", ["student", "linked"])
@pytest.mark.parametrize("how", ["is refused", "is disconnected", "is not allowed"])
def test_channels_sees_an_ended_session_as_anonymous(
    request, client, schoolsoft, settings, user_fixture, how
):
    user = request.getfixturevalue(user_fixture)
    assert on_a_socket(client) == user.username
    if how == "is refused":
        refuse_refresh(schoolsoft, user)
    elif how == "is disconnected":
        client_for(user).account.disconnect()
    else:
        settings.SCHOOLSOFT_SCHOOLS = ["example"]
    assert on_a_socket(client) == "AnonymousUser"


def test_the_admin_under_a_theme(admin_client, schoolsoft):
    account, page = (
        schoolsoft.sign_in().schoolsoft_account,
        "/admin/schoolsoft_auth/schoolsoftaccount/",
    )
    for url in (page, f"{page}{account.pk}/change/"):
        text = admin_client.get(url).text
        assert all(words in text for words in ("unfold", "Sample Student"))
    admin_client.post(page, {"action": "refresh_now", "_selected_action": account.pk})
    assert schoolsoft.steps() == ["refresh"]


def test_the_recipe_refuses_to_impersonate_a_pupil(admin_client, schoolsoft, local_user):
    for user, name in [(schoolsoft.sign_in(), "admin"), (local_user, "local")]:
        admin_client.post("/hijack/acquire/", {"user_pk": user.pk})
        assert who(admin_client) == name


def test_a_cassette_works_and_holds_the_secrets(schoolsoft, student, tmp_path):
    token = client_for(student).account.refresh_token
    with vcr.use_cassette(str(tmp_path / "cassette.yaml")):
        assert client_for(student).refresh()
    assert token in (tmp_path / "cassette.yaml").read_text()
    assert client_for(student).refresh()


def test_requests_mock_does_not_intercept_us(schoolsoft, student):
    with requests_mock.Mocker():
        assert client_for(student).api.get(LUNCH).ok
