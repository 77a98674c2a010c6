"""What a job needs: the usable accounts, the role's word in a path, and PATCH."""

from datetime import timedelta

import pytest
from asgiref.sync import async_to_sync
from django.utils import timezone

from schoolsoft_auth.client import client_for
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import refuse_refresh


@pytest.mark.parametrize(
    ("minutes", "can_refresh", "is_usable"),
    [(5, True, True), (5, False, True), (-5, True, True), (-5, False, False)],
)
def test_usable_has_tokens_that_work_or_can_be_renewed(schoolsoft, minutes, can_refresh, is_usable):
    schoolsoft.gives_refresh_tokens = can_refresh
    schoolsoft.sign_in()
    SchoolSoftAccount.objects.update(expires_at=timezone.now() + timedelta(minutes=minutes))
    assert SchoolSoftAccount.objects.usable().exists() == is_usable


def test_usable_leaves_out_ended_grants_and_inactive_users(schoolsoft):
    refuse_refresh(schoolsoft, schoolsoft.sign_in(username="sibling"))
    schoolsoft.sign_in(username="guardian").schoolsoft_account.disconnect()
    inactive = schoolsoft.sign_in(username=schoolsoft.add("inactive"))
    inactive.is_active = False
    inactive.save()
    user = schoolsoft.sign_in()
    assert [account.user for account in SchoolSoftAccount.objects.usable()] == [user]
    assert SchoolSoftAccount.objects.filter(school="sandbox").usable().count() == 1


def test_usable_works_for_both_kinds_of_grant(grant_case):
    model = grant_case.model
    assert model.objects.usable().count() == 1
    model.objects.get().disconnect()
    assert model.objects.usable().count() == 0


@pytest.mark.parametrize(("username", "word"), [("student", "student"), ("guardian", "parent")])
def test_path_role_is_the_word_in_schoolsofts_paths(schoolsoft, username, word):
    assert schoolsoft.sign_in(username=username).schoolsoft_account.path_role == word


@pytest.mark.parametrize("kind", ["api", "web"])
def test_patch_and_apatch_send_their_body(schoolsoft, student, kind):
    schoolsoft.answer("note", {})
    client = getattr(client_for(student), kind)
    client.patch("note", json={"read": True})
    async_to_sync(client.apatch)("note", {"read": "no"})
    sent = [(call.method, call.json or call.form) for call in schoolsoft.calls]
    assert sent == [("PATCH", {"read": True}), ("PATCH", {"read": "no"})]
