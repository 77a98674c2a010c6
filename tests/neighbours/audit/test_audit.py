"""django-auditlog and django-easy-audit log no secret, even when they track every model."""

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
def test_no_secret_is_logged(grant_case, schoolsoft, deleted):
    stale, pickled = grant_case.grant(), pickle.loads(pickle.dumps(grant_case.grant()))
    grant_case.client().refresh()
    grant_case.reauthorize()
    for grant in (stale, pickled, pickled):
        grant.last_error += "edited"
        grant.save()
        assert grant_case.client().refresh()
    grant_case.grant().disconnect()
    grant_case.user.refresh_from_db()
    grant_case.reauthorize()
    (grant_case.grant() if deleted == "the row" else grant_case.user).delete()
    auditlog, easy_audit = logged(grant_case.model)
    assert {entry["action"] for entry in auditlog} == {0, 1, 2}
    assert {entry["event_type"] for entry in easy_audit} == {1, 2, 3}
    text = repr([auditlog, easy_audit])
    assert [secret for secret in grant_case.server.secrets if secret[-20:] in text] == []
    assert grant_case.server.spent_twice == 0


def test_no_child_is_logged(schoolsoft):
    for _ in range(2):
        account = client_for(schoolsoft.sign_in(username="guardian")).account
        schoolsoft.sibling.last_name = "Renamed"
    account.delete()
    assert all(logged(type(account)))
    assert "class_name" not in repr(logged(type(account)))
