"""With django-auditlog and django-easy-audit watching every model."""

import pickle

import pytest
from auditlog.models import LogEntry
from easyaudit.models import CRUDEvent

from schoolsoft_auth.client import client_for

pytestmark = pytest.mark.django_db(transaction=True)


def logged(model):
    name = {"content_type__model": model._meta.model_name}
    return [list(log.objects.filter(**name).values()) for log in (LogEntry, CRUDEvent)]


@pytest.mark.parametrize("deleted", ["the row", "the user"])
def test_no_secret_is_logged(kind, schoolsoft, deleted):
    stale, pickled = kind.grant(), pickle.loads(pickle.dumps(kind.grant()))
    kind.client().refresh()
    kind.grant_again()
    for grant in (stale, pickled, pickled):
        grant.last_error += "edited"
        grant.save()
        assert kind.client().refresh()
    kind.grant().disconnect()
    kind.user.refresh_from_db()
    kind.grant_again()
    (kind.grant() if deleted == "the row" else kind.user).delete()
    auditlog, easy_audit = logged(kind.model)
    assert {entry["action"] for entry in auditlog} == {0, 1, 2}
    assert {entry["event_type"] for entry in easy_audit} == {1, 2, 3}
    text = repr([auditlog, easy_audit])
    assert [secret for secret in kind.server.secrets if secret[-20:] in text] == []
    assert kind.server.spent_twice == 0


def test_no_child_is_logged(schoolsoft):
    for _ in range(2):
        account = client_for(schoolsoft.sign_in(username="guardian")).account
        schoolsoft.sibling.last_name = "Renamed"
    account.delete()
    assert all(logged(type(account)))
    assert "class_name" not in repr(logged(type(account)))
