import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Permission, User
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext

from schoolsoft_auth.models import SchoolSoftAccount

from .tools import ago

PAGE = "/admin/schoolsoft_auth/schoolsoftaccount/"


def page_of(kind):
    return f"/admin/{kind.model._meta.app_label}/{kind.model._meta.model_name}/"


def act(browser, page, action, grants):
    data = {"action": action, "_selected_action": [grant.pk for grant in grants]}
    return browser.post(page, data, follow=True)


@pytest.fixture
def one_of_each(schoolsoft):
    changes = {
        "valid": {"expires_at": ago(seconds=-770)},
        "expiring": {"expires_at": ago(seconds=-50)},
        "expired": {"expires_at": ago(hours=3), "last_error": "Unavailable", "school": "other"},
        "needs_sign_in": {"expires_at": ago(hours=4), "refresh_token": ""},
        "disconnected": {"expires_at": ago(hours=5), "state": "disconnected"},
    }
    for status, values in changes.items():
        schoolsoft.add(status, first_name=f"<{status}>")
        schoolsoft.sign_in(username=status).schoolsoft_account.row.update(**values)
    return list(changes)


def listed(admin_client, **query):
    return [account.status for account in admin_client.get(PAGE, query).context["cl"].result_list]


def test_the_list_reads_at_a_glance(admin_client, one_of_each):
    text = admin_client.get(PAGE).text
    for words in ("in 12\xa0minutes", "in under a minute", "3\xa0hours ago", "Expired, renewable"):
        assert words in text
    assert 'Try again in a minute.">Unavailable</abbr>' in text
    assert "<valid>" not in text


def test_sort_filter_and_search(admin_client, one_of_each):
    assert listed(admin_client, o="-5") == one_of_each
    for status in one_of_each:
        assert listed(admin_client, status=status) == [status]
    assert (
        listed(admin_client, school="other") == listed(admin_client, q="<expired>") == ["expired"]
    )


def test_the_list_costs_the_same_for_any_number_of_rows(admin_client, schoolsoft):
    counts = set()
    for number in range(3):
        schoolsoft.add(f"sample{number}")
        schoolsoft.sign_in(username=f"sample{number}")
        with CaptureQueriesContext(connection) as queries:
            admin_client.get(PAGE)
        counts.add(len(queries))
    assert len(counts) == 1


def test_the_actions_work_and_are_logged(kind, admin_client):
    before = kind.grant()
    assert "Refreshed 1 token" in act(admin_client, page_of(kind), "refresh_now", [before]).text
    assert kind.grant().access_token != before.access_token
    kind.server.fail(times=1)
    assert "is not answering" in act(admin_client, page_of(kind), "refresh_now", [before]).text
    act(admin_client, page_of(kind), "disconnect", [before])
    assert kind.grant().status == "disconnected"
    log = [entry.change_message[:7] for entry in LogEntry.objects.order_by("pk")]
    assert log == ["Refresh", "Failed:", "Disconn"]


def test_an_outage_stops_a_long_refresh_early(admin_client, schoolsoft, one_of_each):
    SchoolSoftAccount.objects.update(state="active", school="sandbox", refresh_token="x")
    schoolsoft.outage()
    assert "Stopped" in act(admin_client, PAGE, "refresh_now", SchoolSoftAccount.objects.all()).text
    assert len(schoolsoft.calls) == 3


@pytest.mark.parametrize("action", ["refresh_now", "disconnect"])
def test_the_actions_need_the_change_permission(kind, action):
    viewer = User.objects.create_user("viewer", is_staff=True)
    viewer.user_permissions.add(
        Permission.objects.get(codename=f"view_{kind.model._meta.model_name}")
    )
    (browser := Client()).force_login(viewer)
    before = kind.grant()
    assert act(browser, page_of(kind), action, [before]).status_code == 200
    assert kind.grant().revision == before.revision


def test_nothing_can_be_added_edited_or_probed(kind, admin_client):
    before, page = kind.grant(), page_of(kind)
    assert admin_client.get(f"{page}add/").status_code == 403
    admin_client.post(
        f"{page}{before.pk}/change/", {"access_token": "x", "subject": "1", "provider": "x"}
    )
    assert (kind.grant().access_token, str(kind.grant())) == (before.access_token, str(before))
    assert admin_client.get(page, {"access_token__startswith": "g"})["Location"].endswith("?e=1")
