import html
import json
import re

import pytest
from django.contrib import admin
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Group, User
from django.db import connection, models
from django.db.models import Count
from django.test.utils import CaptureQueriesContext, isolate_apps
from django.utils import timezone
from django.utils.html import strip_tags

from schoolsoft_auth.admin import SchoolSoftAccountAdmin
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import ago, open_circuit_breaker
from .tools import PAGE, act, add_accounts, confirm, page_of, press, staff_client

COUNT = r'"\?status=(\w+)" class="[^>]*>[^<]*<b>(\d+)'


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


def test_the_list_shows_relative_expiry_times_and_statuses(admin_client, one_of_each):
    text = admin_client.get(PAGE).text
    for words in ("in 12\xa0minutes", "in under a minute", "3\xa0hours ago", "Expired, renewable"):
        assert words in text
    assert ">Not answering</span>" in text
    assert "<valid>" not in text


def test_sort_filter_and_search(admin_client, one_of_each):
    assert listed(admin_client, o="-3") == one_of_each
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


def test_the_actions_work_and_are_logged(grant_case, admin_client):
    before = grant_case.grant()
    assert (
        "Refreshed 1 token" in act(admin_client, page_of(grant_case), "refresh_now", [before]).text
    )
    assert grant_case.grant().access_token != before.access_token
    grant_case.server.fail(times=1)
    assert (
        "is not answering" in act(admin_client, page_of(grant_case), "refresh_now", [before]).text
    )
    act(admin_client, page_of(grant_case), "disconnect", [before])
    assert grant_case.grant().status == "disconnected"
    log = [entry.change_message[:7] for entry in LogEntry.objects.order_by("pk")]
    assert log == ["Refresh", "Failed:", "Disconn"]


def test_an_outage_stops_a_long_refresh_early(admin_client, schoolsoft, one_of_each):
    SchoolSoftAccount.objects.update(state="active", school="sandbox", refresh_token="x")
    schoolsoft.outage()
    assert "3 calls" in act(admin_client, PAGE, "refresh_now", SchoolSoftAccount.objects.all()).text
    assert len(schoolsoft.calls) == 3


@pytest.mark.parametrize("action", ["refresh_now", "disconnect"])
def test_the_actions_need_the_change_permission(grant_case, action):
    browser = staff_client(f"view_{grant_case.model._meta.model_name}")
    before = grant_case.grant()
    assert act(browser, page_of(grant_case), action, [before]).status_code == 200
    assert grant_case.grant().revision == before.revision
    assert "formaction" not in browser.get(f"{page_of(grant_case)}{before.pk}/change/").text


def test_nothing_can_be_added_edited_or_probed(grant_case, admin_client):
    before = grant_case.grant()
    page = page_of(grant_case)
    assert admin_client.get(f"{page}add/").status_code == 403
    admin_client.post(
        f"{page}{before.pk}/change/", {"access_token": "x", "subject": "1", "provider": "x"}
    )
    assert (grant_case.grant().access_token, str(grant_case.grant())) == (
        before.access_token,
        str(before),
    )
    assert admin_client.get(page, {"access_token__startswith": "g"})["Location"].endswith("?e=1")


def cells(page, column):
    return re.findall(rf'class="field-{column}[^>]*>(.*?)</t[dh]>', page.text)


def test_users_with_the_same_name_show_ids_and_schools_show_labels(
    admin_client, schoolsoft, settings
):
    settings.SCHOOLSOFT_SCHOOLS = {"sandbox:1": "North <b>", "sandbox": "Sample Town"}
    for name in ("student", schoolsoft.add("namesake", org_id=2).username):
        schoolsoft.sign_in(username=name)
    page = admin_client.get(PAGE, {"o": "-3"})
    assert [strip_tags(cell) for cell in cells(page, "person")] == [
        "Sample Student 1004",
        "Sample Student 1001",
    ]
    assert [strip_tags(cell) for cell in cells(page, "where")] == [
        "Sandlådeskolan Göteborg",
        "North &lt;b&gt;",
    ]
    assert all(f"?o=-3&amp;school=sandbox{end}" in page.text for end in ('"', "%3A1", "%3A2"))
    for query, count in [
        ("sandbox:2", 1),
        ("sandbox", 2),
        ("north <b>", 1),
        ("Göteborg", 1),
        ("1004", 1),
        ("a:1", 0),
    ]:
        assert len(listed(admin_client, q=query)) == count, query
    assert [len(listed(admin_client, school=s)) for s in ("sandbox:2", "sandbox", "?")] == [1, 2, 0]


def test_each_count_links_to_as_many_rows(admin_client, one_of_each, schoolsoft):
    schoolsoft.sign_in()
    schoolsoft.sign_in(username="sibling").schoolsoft_account.row.update(doubted_at=ago(seconds=-1))
    links = re.findall(COUNT, admin_client.get(PAGE).text)
    assert dict(links) == {**dict.fromkeys([*one_of_each, "in_doubt"], "1"), "valid": "2"}
    assert all(len(listed(admin_client, status=status)) == int(count) for status, count in links)


def test_a_subclass_that_hides_rows_hides_their_counts_and_schools(one_of_each, admin_user, rf):
    class OneSchool(SchoolSoftAccountAdmin):
        def get_queryset(self, request):
            return super().get_queryset(request).filter(school="other")

    request = rf.get(PAGE)
    request.user = admin_user
    text = OneSchool(SchoolSoftAccount, admin.site).changelist_view(request).render().text
    assert re.findall(COUNT, text) == [("expired", "1")]
    assert "school=sandbox" not in text


def test_the_list_warns_of_an_open_circuit_breaker(admin_client, schoolsoft, settings):
    assert "is not answering" not in admin_client.get(PAGE).text
    open_circuit_breaker(schoolsoft, settings)
    assert "sandbox is not answering" in admin_client.get(PAGE).text


def test_a_crash_is_not_blamed_on_schoolsoft(grant_case, admin_client):
    grant_case.grant().row.update(last_error="KeyError")
    assert "Error in the site" in admin_client.get(page_of(grant_case)).text


def test_the_detail_page_has_the_actions_and_a_link_to_the_user(grant_case, admin_client):
    before = grant_case.grant()
    own_page = f"{page_of(grant_case)}{before.pk}/change/"
    text = admin_client.get(own_page).text
    assert f'href="/admin/auth/user/{grant_case.user.pk}/change/"' in text
    assert ("icon-no" in text, f"{timezone.localtime(before.expires_at):%H:%M:%S}" in text) == (
        False,
        True,
    )
    page = press(admin_client, admin_client.get(own_page), "refresh_now")
    assert page.redirect_chain == [(own_page, 302)]
    assert grant_case.grant().revision != before.revision
    confirm(admin_client, press(admin_client, page, "disconnect"))
    assert (grant_case.grant().status, LogEntry.objects.count()) == ("disconnected", 2)


def test_no_title_offers_a_change(grant_case, admin_client):
    page = page_of(grant_case)
    meta = grant_case.model._meta
    titles = [
        admin_client.get(url).context["title"].lower()
        for url in (page, f"{page}{grant_case.grant().pk}/change/", f"{page}?_popup=1")
    ]
    name = meta.verbose_name.lower()
    assert titles == [f"{name}s", name, f"select {name}"]


def test_a_site_can_set_its_own_titles(student, admin_user, rf):
    request = rf.get(PAGE)
    request.user = admin_user
    model_admin = SchoolSoftAccountAdmin(SchoolSoftAccount, admin.site)
    own = {"title": "Own"}
    pages = [
        model_admin.changelist_view(request, own),
        model_admin.change_view(request, str(student.schoolsoft_account.pk), extra_context=own),
    ]
    assert [page.context_data["title"] for page in pages] == ["Own", "Own"]


def test_the_link_to_all_rows_appears_only_when_some_are_hidden(grant_case, admin_client):
    assert "1 result" not in admin_client.get(page_of(grant_case)).text
    assert ">1 total</a>" in admin_client.get(page_of(grant_case), {"status": "expired"}).text


def test_a_count_follows_its_label_so_that_no_plural_is_needed(grant_case, admin_client):
    page = admin_client.get(page_of(grant_case), headers={"Accept-Language": "sv"})
    assert "Giltig: 1" in strip_tags(page.text)


def test_a_day_is_written_as_the_language_writes_it(student, admin_client):
    day = timezone.now().replace(year=2020, month=3, day=5, hour=12)
    student.schoolsoft_account.row.update(doubted_at=day, refreshed_at=day.replace(day=4))
    assert "Oklart sedan 5 mars<" in admin_client.get(PAGE, headers={"Accept-Language": "sv"}).text


def choices(page, parameter):
    [spec] = [s for s in page.context["cl"].filter_specs if parameter in s.expected_parameters()]
    return dict(spec.lookup_choices)


def test_the_school_filter_uses_the_names_that_the_rows_show(admin_client, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = {"sandbox": "sandbox", "sandbox:4": "Labelled"}
    for number, (school, org_id, name, fetched) in enumerate(
        [
            ("sandbox", 1, "Before the renaming", ago(days=9)),
            ("sandbox", 1, "After the renaming", ago(days=1)),
            ("sandbox", 1, "Undated", None),
            ("sandbox", 1, "", ago(seconds=1)),
            ("sandbox", 2, "Namesake", None),
            ("sandbox", 3, "", None),
            ("sandbox", 4, "Stored", None),
            ("other", 1, "Namesake", None),
        ]
    ):
        user = schoolsoft.sign_in(username=schoolsoft.add(f"sample{number}").username)
        user.schoolsoft_account.row.update(
            school=school, org_id=org_id, school_name=name, facts_at=fetched
        )
    assert choices(admin_client.get(PAGE), "school") == {
        "other:1": "Namesake (other:1)",
        "sandbox": "All schools in sandbox",
        "sandbox:1": "After the renaming",
        "sandbox:2": "Namesake (sandbox:2)",
        "sandbox:3": "sandbox:3",
        "sandbox:4": "Labelled",
    }


@pytest.mark.parametrize("grant_case", ["oauth2"], indirect=True)
def test_a_provider_is_shown_by_its_label_while_it_has_one(grant_case, admin_client, settings):
    for label in ("Loopwise", "sample"):
        page = admin_client.get(page_of(grant_case), {"provider": "sample"})
        assert (cells(page, "provider"), choices(page, "provider")) == ([label], {"sample": label})
        assert cells(admin_client.get(page_of(grant_case), {"provider": "x"}), "provider") == []
        settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {}


def names(admin_client, page=PAGE, **query):
    rows = admin_client.get(page, query).context["cl"].result_list
    return [grant.user.get_full_name() for grant in rows]


@pytest.mark.parametrize(
    ("query", "count"),
    [
        ("åsa öberg", 2),
        ("ÅSA ÖBERG", 2),
        ("åsa östra", 1),
        ("Öberg, Östra skolan", 1),
        ('åsa "östra skolan"', 1),
        ("öberg ängen", 1),
        ("öberg sandbox:2", 1),
        ("bo östra", 1),
        ("bo ängen", 0),
        ("%", 0),
    ],
)
def test_each_word_may_match_the_name_or_the_school(
    schoolsoft, admin_client, settings, query, count
):
    settings.SCHOOLSOFT_SCHOOLS = {"sandbox": "sandbox", "sandbox:2": "Ängen"}
    add_accounts(1, "Åsa", school_name="Östra skolan")
    add_accounts(1, "Åsa", org_id=2)
    User.objects.filter(first_name="Åsa").update(last_name="Öberg")
    add_accounts(1, "Bo", school_name="Östra skolan")
    assert len(names(admin_client, q=query)) == count


@pytest.mark.parametrize("grant_case", ["oauth2"], indirect=True)
def test_a_connection_is_found_by_name_and_provider(grant_case, admin_client):
    User.objects.filter(pk=grant_case.user.pk).update(first_name="Åsa")
    assert names(admin_client, page_of(grant_case), q="åsa loopwise") == ["Åsa Student"]
    assert names(admin_client, page_of(grant_case), q="åsa other") == []


@pytest.mark.parametrize("expired", [2, 101])
@pytest.mark.parametrize("status", [{}, {"status": "disconnected"}])
def test_the_counts_keep_the_search_and_the_filters(schoolsoft, admin_client, expired, status):
    add_accounts(expired, "Anna")
    add_accounts(1, "Anna", state="disconnected")
    add_accounts(1, "Anna", org_id=2)
    add_accounts(1, "Bo")
    page = admin_client.get(PAGE, {"q": "anna", "school": "sandbox:1", "p": 1, **status})
    links = re.findall(r'href="(.*?)" class="schoolsoft-[^>]*>[^<]*<b>(\d+)', page.text)
    assert [int(count) for _, count in links] == [expired, 1]
    for link, count in links:
        assert "p=" not in link
        assert admin_client.get(PAGE + html.unescape(link)).context["cl"].result_count == int(count)


@pytest.mark.parametrize("words", [1, 2, 60])
def test_a_search_keeps_a_subclasss_counts(schoolsoft, rf, words):
    [account] = add_accounts(1, "Åsa")
    account.user.groups.set([Group.objects.create(name=name) for name in "abc"])
    counted = SchoolSoftAccount.objects.annotate(groups=Count("user__groups"))
    model_admin = SchoolSoftAccountAdmin(SchoolSoftAccount, admin.site)
    found, _ = model_admin.get_search_results(rf.get(PAGE), counted, "åsa " * words)
    assert [each.groups for each in found] == [3]


@pytest.mark.parametrize(("term", "count"), [("red", 1), ("re", 0), ("åsa", 2)])
def test_a_subclass_can_add_search_fields(schoolsoft, rf, term, count):
    class GroupAdmin(SchoolSoftAccountAdmin):
        def get_search_fields(self, request):
            return [*super().get_search_fields(request), "=user__groups__name"]

    add_accounts(2, "Åsa")[0].user.groups.create(name="Red")
    model_admin = GroupAdmin(SchoolSoftAccount, admin.site)
    found, _ = model_admin.get_search_results(rf.get(PAGE), SchoolSoftAccount.objects.all(), term)
    assert found.count() == count


@pytest.mark.parametrize(("term", "count"), [("red", 1), ("åsa", 0), ("sandbox", 2)])
def test_a_subclass_can_set_search_fields(schoolsoft, rf, term, count):
    class GroupAdmin(SchoolSoftAccountAdmin):
        search_fields = ("=user__groups__name",)

    add_accounts(2, "Åsa")[0].user.groups.create(name="Red")
    model_admin = GroupAdmin(SchoolSoftAccount, admin.site)
    found, _ = model_admin.get_search_results(rf.get(PAGE), SchoolSoftAccount.objects.all(), term)
    assert found.count() == count


def test_autocomplete_fields_can_point_at_a_grant(grant_case, admin_user, rf, monkeypatch):
    with isolate_apps("schoolsoft_auth") as apps:

        class Note(models.Model):
            grant = models.ForeignKey(grant_case.model, models.DO_NOTHING, related_name="+")

            class Meta:
                app_label = "schoolsoft_auth"

    class NoteAdmin(admin.ModelAdmin):
        autocomplete_fields = ("grant",)

    assert NoteAdmin(Note, admin.site).check() == []
    monkeypatch.setattr("django.contrib.admin.views.autocomplete.apps", apps)
    source = {"app_label": "schoolsoft_auth", "model_name": "note", "field_name": "grant"}
    for term, expected in [("sample student", [str(grant_case.grant().pk)]), ("nobody", [])]:
        request = rf.get("/admin/autocomplete/", {"term": term, **source})
        request.user = admin_user
        results = json.loads(admin.site.autocomplete_view(request).content)["results"]
        assert [each["id"] for each in results] == expected


@pytest.mark.parametrize("grant_case", ["oauth2"], indirect=True)
def test_a_connection_is_found_by_the_id_beside_its_name(grant_case, admin_client):
    user = User.objects.create(pk=987654, username="other", first_name="Åsa")
    grant_case.grant().row.update(user=user)
    page = page_of(grant_case)
    assert [strip_tags(cell) for cell in cells(admin_client.get(page), "person")] == ["Åsa 987654"]
    for query in ("987654", "Åsa 987654"):
        assert names(admin_client, page, q=query) == ["Åsa"]
    for query in ("98765", "9" * 30, "²"):
        assert names(admin_client, page, q=query) == []


def test_the_list_sorts_by_name_across_pages(schoolsoft, admin_client):
    for first_name, count in [("Bo", 100), ("Cilla", 1), ("Anna", 1)]:
        add_accounts(count, first_name)
    ascending = names(admin_client) + names(admin_client, p=2)
    assert (ascending, len(set(ascending))) == (sorted(ascending), 102)
    assert names(admin_client, o="-1") == ascending[::-1][:100]


def test_the_heading_names_the_person_but_the_history_does_not(grant_case, admin_client):
    page = admin_client.get(f"{page_of(grant_case)}{grant_case.grant().pk}/change/")
    assert "<h2>Sample Student</h2>" in page.text
    grant_case.server.fail(times=1)
    press(admin_client, page, "refresh_now")
    entry = LogEntry.objects.get()
    assert "Student" not in entry.object_repr + entry.change_message


def test_no_link_on_the_detail_page_is_forbidden(grant_case):
    browser = staff_client(f"view_{grant_case.model._meta.model_name}")
    page = browser.get(f"{page_of(grant_case)}{grant_case.grant().pk}/change/")
    links = re.findall(r'href="(/admin/.*?)"', page.text)
    assert {browser.get(link).status_code for link in links} == {200}


def test_a_subclass_that_hides_a_tenant_hides_its_problems(schoolsoft, admin_user, rf, settings):
    class OneTenant(SchoolSoftAccountAdmin):
        def get_queryset(self, request):
            return super().get_queryset(request).filter(school="other")

    settings.SCHOOLSOFT_SCHOOLS = ["sandbox"]
    open_circuit_breaker(schoolsoft, settings)
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "other"]
    for school in ("sandbox", "other"):
        add_accounts(3, school=school, last_error="TimedOut", last_error_at=timezone.now())
    request = rf.get(PAGE)
    request.user = admin_user
    model_admin = OneTenant(SchoolSoftAccount, admin.site)
    text = model_admin.changelist_view(request).render().text
    assert ("At other" in text, "sandbox" in text) == (True, False)
    SchoolSoftAccount.objects.update(last_error_at=None)
    assert "sandbox" not in model_admin.changelist_view(request).render().text


def test_a_user_model_without_an_admin_gets_no_link(student, admin_client, request):
    user_admin = type(admin.site.get_model_admin(User))
    url = f"{PAGE}{student.schoolsoft_account.pk}/change/"
    link = f"/admin/auth/user/{student.pk}/"
    assert link in admin_client.get(url).text
    admin.site.unregister(User)
    request.addfinalizer(lambda: admin.site.register(User, user_admin))
    page = admin_client.get(url)
    assert (page.status_code, link in page.text) == (200, False)
