import pytest
from django.contrib.auth.models import User

from schoolsoft_auth.client import client_for

from ..tools import log_in, refuse_refresh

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
