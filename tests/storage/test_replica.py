import pickle

import pytest
from django.contrib.auth.models import Group, User

from schoolsoft_auth.backends import SchoolSoftBackend
from schoolsoft_auth.client import client_for

from ..tools import log_in, refuse_refresh, run, start

pytestmark = pytest.mark.django_db(databases=["default", "replica"])


class ReadsFromTheReplica:
    def db_for_read(self, model, **hints):
        return "default" if model._meta.app_label == "sessions" else "replica"

    def db_for_write(self, model, **hints):
        return "default"

    def allow_relation(self, *objects, **hints):
        return True


def test_nothing_about_access_is_read_from_a_replica(client, schoolsoft, settings):
    settings.DATABASE_ROUTERS = [ReadsFromTheReplica()]
    log_in(client)
    user = User.objects.using("default").get()
    assert [client.get(url).status_code for url in ("/plain/", "/token/")] == [200, 200]
    assert client_for(user).refresh()
    refuse_refresh(schoolsoft, user)
    log_in(client)
    assert client.get("/token/").status_code == 200


@pytest.fixture
def lagging(settings, schoolsoft):
    settings.DATABASE_ROUTERS = [ReadsFromTheReplica()]
    settings.SCHOOLSOFT_GROUPS = {"guardian": ["Guardians"], "sandbox:3": ["Three"]}


@pytest.mark.parametrize("is_suspended", [False, True])
@pytest.mark.parametrize("page", ["account", "login", "logout", "disconnect"])
def test_no_page_depends_on_the_replica(client, schoolsoft, lagging, settings, page, is_suspended):
    client.get(schoolsoft.approve(start(client, role="guardian"), "guardian"))
    if is_suspended:
        settings.SCHOOLSOFT_SCHOOLS = ["example"]
    assert client.get(f"/accounts/{page}/").status_code == 200
    assert "is disconnected" in client.post("/accounts/disconnect/", follow=True).text


def test_a_childs_move_and_cron_do_not_depend_on_it(client, schoolsoft, lagging, settings):
    schoolsoft.sign_in(client, "guardian")
    schoolsoft.student.org_id = 3
    assert client.get("/cookies/").status_code == 200
    names = Group.objects.using("default").filter(user__isnull=False).values_list("name", flat=True)
    assert sorted(names.all()) == ["Guardians", "Three"]
    settings.SCHOOLSOFT_SCHOOLS = ["example"]
    assert (run("schoolsoft_refresh")[0], list(names.all())) == (True, [])


def test_the_admin_does_not_depend_on_it(client, schoolsoft, lagging):
    user = schoolsoft.sign_in(client)
    User.objects.using("default").update(is_staff=True, is_superuser=True)
    url = "/admin/schoolsoft_auth/schoolsoftaccount/"
    for page in (url, f"{url}{user.schoolsoft_account.pk}/change/"):
        assert "Sample Student" in client.get(page).text.partition('id="content"')[2]


def test_a_new_local_users_password_is_not_forwarded(schoolsoft, local_user, lagging):
    assert (SchoolSoftBackend().authenticate(None, "local", "typo"), schoolsoft.calls) == (None, [])


def test_a_deferred_token_is_loaded_from_the_primary(schoolsoft, lagging):
    account = client_for(schoolsoft.sign_in()).account
    assert pickle.loads(pickle.dumps(account)).refresh_token == account.refresh_token
