"""The Delete and Disconnect pages say who is concerned, and the answer concerns nobody else."""

import re

import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import User
from django.utils.html import strip_tags

from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.signals import account_disconnected

from ..tools import ago
from .tools import PAGE, act, add_accounts, confirm, page_of, said

accounts = SchoolSoftAccount.objects


@pytest.mark.parametrize("is_bulk", [False, True])
def test_delete_names_the_person_and_warns_but_stores_no_name(grant_case, admin_client, is_bulk):
    User.objects.filter(pk=grant_case.user.pk).update(first_name="<Åsa>")
    grant = grant_case.grant()
    if is_bulk:
        page = act(admin_client, page_of(grant_case), "delete_selected", [grant], index=0)
    else:
        page = admin_client.get(f"{page_of(grant_case)}{grant.pk}/delete/")
    [warning] = said(page)
    is_account = grant_case.model is SchoolSoftAccount
    assert warning.startswith("<Åsa> Student (")
    assert ("creates a new user" if is_account else "revokes nothing") in warning
    assert "<li>&lt;Åsa&gt; Student (" in page.text
    assert "<Åsa>" not in page.text
    [done] = said(confirm(admin_client, page))
    assert "deleted" in done
    assert not grant_case.model.objects.exists()
    assert LogEntry.objects.get().object_repr == str(grant)


def test_a_bulk_delete_puts_each_name_beside_its_own_account(schoolsoft, admin_client):
    chosen = add_accounts(3, "Bo") + add_accounts(2, "Anna")
    page = act(admin_client, PAGE, "delete_selected", chosen, index=0)
    assert "and 2 others: Deleting" in said(page)[0]
    for account in chosen:
        person = f"{account.user.get_full_name()} ({account.subject})"
        assert f"{person}, SchoolSoft account: {account}" in strip_tags(page.text)


@pytest.mark.parametrize("before", [None, {"state": "disconnected"}, {}])
def test_a_newcomer_who_takes_a_leavers_place_is_left_alone(schoolsoft, admin_client, before):
    """The newcomer has no account at first, or a disconnected one, or one outside the filter."""
    if before is not None:
        schoolsoft.sign_in().schoolsoft_account.row.update(expires_at=ago(hours=1), **before)
    leaver, stayer = add_accounts(2, expires_at=ago(hours=-1))
    page = act(
        admin_client, f"{PAGE}?status=valid", "disconnect", [leaver], index=0, select_across=1
    )
    leaver.row.update(expires_at=ago(hours=1))
    schoolsoft.sign_in()
    assert said(confirm(admin_client, page)) == [
        "Left alone, because the list changed after you were asked: 1 SchoolSoft account.",
        "Disconnected 1 account.",
    ]
    assert list(accounts.exclude(state="active")) == [stayer]


def test_the_disconnect_page_tells_namesakes_apart(schoolsoft, admin_client):
    for name in ("student", schoolsoft.add("namesake").username):
        schoolsoft.sign_in(username=name)
    page = act(admin_client, PAGE, "disconnect", accounts.all(), index=0)
    assert "Sample Student (1001), Sample Student (1004)" in page.text


def test_the_disconnect_page_has_the_breadcrumbs_of_djangos_own_pages(student, admin_client):
    def breadcrumbs(action):
        page = act(admin_client, PAGE, action, accounts.all(), index=0)
        return re.search(r'<(\w+) class="breadcrumbs">.*?</\1>', page.text, re.DOTALL)[0]

    expected = breadcrumbs("delete_selected").replace("Delete multiple objects", "Disconnect")
    assert breadcrumbs("disconnect") == expected


def test_a_disconnected_user_who_signs_in_during_the_action_is_left_alone(schoolsoft, admin_client):
    def sign_in_again(**kwargs):
        account_disconnected.disconnect(sign_in_again)
        schoolsoft.sign_in()

    returning = schoolsoft.sign_in().schoolsoft_account
    returning.disconnect()
    page = act(admin_client, PAGE, "disconnect", add_accounts(1, "A"), index=0, select_across=1)
    account_disconnected.connect(sign_in_again)
    assert said(confirm(admin_client, page)) == ["Disconnected 1 account."]
    assert returning.row.get().is_active
