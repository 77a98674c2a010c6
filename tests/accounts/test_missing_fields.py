"""One missing field in SchoolSoft's reply erases nothing that is stored."""

import pickle

import pytest
from django.test import Client

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ProtocolError
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.testing.http_server import redirect

from ..tools import ago, errors, groups_of, log_in, run, who


def row():
    return SchoolSoftAccount.objects.values().get()


def children_of(user):
    return [(child.student_id, child.org_id) for child in client_for(user).children]


@pytest.mark.parametrize("organization", [None, {}, {"id": None, "name": "Sample"}])
def test_a_pupil_with_no_school_is_a_fault_where_the_school_decides(
    client, schoolsoft, settings, caplog, organization
):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1"]
    settings.SCHOOLSOFT_GROUPS = {"sandbox:1": ["One"]}
    user = schoolsoft.sign_in(client)
    before = row()
    body = schoolsoft.student.as_session() | {"organization": organization}
    schoolsoft.fail("identity", 200, body=body)
    assert errors(log_in(Client())) == ["protocol_error"]
    assert (row(), who(client), groups_of(user)) == (before, user.username, {"One"})
    assert "SchoolSoft named no school" in caplog.text


@pytest.mark.parametrize("organization", [None, {"id": 1}])
def test_a_pupil_keeps_the_stored_school_where_the_whole_tenant_is_allowed(
    schoolsoft, settings, organization
):
    settings.SCHOOLSOFT_GROUPS = {"sandbox:1": ["One"]}
    user = schoolsoft.sign_in()
    body = schoolsoft.student.as_session() | {"organization": organization}
    schoolsoft.fail("identity", 200, body=body)
    assert log_in(Client()).status_code == 302
    assert (row()["org_id"], row()["school_name"]) == (1, "Sandbox School")
    assert groups_of(user) == {"One"}


def test_a_new_school_with_no_name_does_not_get_the_old_schools(schoolsoft, student):
    body = schoolsoft.student.as_session() | {"organization": {"id": 2}}
    schoolsoft.fail("identity", 200, body=body)
    log_in(Client())
    assert (row()["org_id"], row()["school_name"]) == (2, "")


INCOMPLETE = [
    {"schools": [{"orgId": None}]},
    {"schools": None},
    {"studentId": None},
]


def spoil_first_child(schoolsoft, changes):
    body = schoolsoft.guardian.as_parent()
    body["children"][0] |= changes
    schoolsoft.fail("identity", 200, body=body)


@pytest.mark.parametrize("changes", INCOMPLETE, ids=str)
def test_a_siblings_incomplete_record_does_not_stop_a_first_sign_in(schoolsoft, caplog, changes):
    spoil_first_child(schoolsoft, changes)
    assert children_of(schoolsoft.sign_in(username="guardian")) == [(1002, 2)]
    assert [record.levelname for record in caplog.records] == ["WARNING"]


@pytest.mark.parametrize("by_cron", [False, True])
@pytest.mark.parametrize("changes", INCOMPLETE, ids=str)
def test_an_incomplete_record_removes_no_stored_child(schoolsoft, changes, by_cron):
    user = schoolsoft.sign_in(username="guardian")
    schoolsoft.sibling.org_id = 3
    spoil_first_child(schoolsoft, changes)
    if by_cron:
        SchoolSoftAccount.objects.update(facts_at=None)
        assert run("schoolsoft_refresh")[0]
    else:
        schoolsoft.sign_in(username="guardian")
    assert children_of(user) == [(1001, 1), (1002, 3)]


def test_a_child_who_has_left_is_removed_although_a_sibling_has_no_school(schoolsoft):
    schoolsoft.guardian.children.append(schoolsoft.add("third"))
    user = schoolsoft.sign_in(username="guardian")
    schoolsoft.guardian.children.pop()
    spoil_first_child(schoolsoft, {"schools": None})
    schoolsoft.sign_in(username="guardian")
    assert children_of(user) == [(1001, 1), (1002, 2)]


@pytest.mark.parametrize("changes", INCOMPLETE, ids=str)
def test_it_is_a_fault_if_no_readable_child_is_at_an_allowed_school(
    client, schoolsoft, settings, changes
):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1"]
    user = schoolsoft.sign_in(client, "guardian")
    SchoolSoftAccount.objects.update(facts_at=ago(days=1))
    before = row()
    spoil_first_child(schoolsoft, changes)
    with pytest.raises(ProtocolError, match="complete record"):
        schoolsoft.sign_in(username="guardian")
    assert "not read again" in run("schoolsoft_refresh")[1]
    assert (row(), who(client)) == (before, user.username)


def test_a_childs_missing_names_keep_their_stored_values(schoolsoft):
    user = schoolsoft.sign_in(username="guardian")
    before = client_for(user).children
    spoil_first_child(schoolsoft, {"firstName": None, "schools": [{"orgId": 1}]})
    schoolsoft.sign_in(username="guardian")
    assert client_for(user).children == before


@pytest.mark.parametrize(
    "location", ["/sandbox/react/?error=other", "/sandbox/#/start?a=b&error=other", "Login.jsp"]
)
def test_a_refusal_at_the_cookie_step_can_set_a_session_cookie(schoolsoft, monkeypatch, location):
    user = schoolsoft.sign_in(username="guardian")
    reply = redirect(location, headers=[("Set-Cookie", "JSESSIONID=anonymous; Path=/")])
    monkeypatch.setattr(schoolsoft, "_cookies_by_headers", lambda slug, call: reply)
    with pytest.raises(ProtocolError, match="an error or a login page"):
        client_for(user).cookies()
    assert row()["cookies_json"] == ""


def test_a_new_refresh_token_is_stored_although_the_access_token_is_missing(
    grant_case, monkeypatch
):
    def without_access_token(*arguments):
        reply = issue(*arguments)
        del reply.data["access_token"]
        return reply

    grant_case.grant().row.update(doubted_at=ago(days=8), refreshed_at=ago(days=9))
    issue = grant_case.server._token
    with monkeypatch.context() as patch:
        patch.setattr(grant_case.server, "_token", without_access_token)
        for _ in range(2):
            with pytest.raises(ProtocolError) as caught:
                grant_case.client().refresh()
    assert grant_case.grant().refresh_token.encode() not in pickle.dumps(caught.value)
    assert grant_case.client().refresh()
    assert grant_case.server.spent_twice == 0


@pytest.mark.parametrize(
    ("state", "is_kept"),
    [({}, True), ({"last_error": "TimedOut"}, False), ({"lease_until": 1}, False)],
)
def test_a_sign_in_with_no_refresh_token_keeps_one_that_cannot_be_spent(
    schoolsoft, student, state, is_kept
):
    before = row()["refresh_token"]
    SchoolSoftAccount.objects.update(**state)
    schoolsoft.gives_refresh_tokens = False
    schoolsoft.sign_in()
    assert row()["refresh_token"] == (before if is_kept else "")
